"""What all of the drift's coordinates hold beside its modes: a diffuse walk, and a white field.

The input is that of `process_noise`.
"""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

_BANDS = 40
"""Of frequency, in which the table's power is summed."""
_LOOKS = 3
"""For a diffuse walk. Successive rounds see nearly the same table."""
_SCORING_STEPS = 40


class Floor(NamedTuple):
    """Variances per unit of a coordinate's information."""

    diffuse: float = 0.0
    """q, of a walk's step."""
    white: float = 0.0
    """Of field errors that are new in every frame, such as the dither's through a wrong Jacobian."""

    def variance(self, omega: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Of each entry of the table, with its noise."""
        return 1 + np.outer(self.white + self.diffuse / omega, information)


def fit_floor(
    table: np.ndarray,
    information: np.ndarray,
    omega: np.ndarray,
    shapes: np.ndarray,
    series: np.ndarray,
    diffuse: bool | None = None,
) -> Floor:
    """The likeliest floor under what modes of (K, r) `shapes` and (depth, r) `series` leave.

    Unless `diffuse` says so, there is a diffuse walk only if that is significant.
    """
    shapes = shapes.astype(np.float32)
    edges = np.unique(np.geomspace(1, len(table) + 1, _BANDS).astype(int))[:-1] - 1
    power = np.array([_power_beside(shapes, rows) for rows in np.split(table, edges[1:])])

    row_freedom = np.ones(len(table))
    row_freedom[: len(series)] -= np.sum(series**2, axis=1)
    band_freedom = np.add.reduceat(row_freedom, edges) + 1e-9
    column_freedom = np.maximum(1 - np.sum(shapes**2, axis=1), 1e-6)
    count = np.outer(band_freedom, column_freedom)

    slowness = np.add.reduceat(row_freedom / omega, edges) / band_freedom
    patterns = np.stack([np.outer(slowness, information), np.outer(np.ones(len(edges)), information)])
    both, deviance_with_walk = _fit_variances(power, count, patterns)
    white, deviance_without = _fit_variances(power, count, patterns[1:])
    if diffuse is None:
        diffuse = deviance_without - deviance_with_walk > threshold(TO_EXTEND, _LOOKS) ** 2
    return Floor(*both) if diffuse else Floor(0.0, white[0])


def _power_beside(shapes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(K,) the sum of the squares that the shapes leave in each column."""
    rest = rows - rows @ shapes @ shapes.T
    return np.einsum("tk,tk->k", rest, rest).astype(float)


def _fit_variances(power: np.ndarray, count: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest θ ≥ 0, if `count` normals of variance 1 + θ·patterns sum to `power`; and the deviance."""
    patterns = patterns.reshape(len(patterns), -1)
    power = power.ravel()
    count = count.ravel()
    sizes = ratio(max(power.sum() - count.sum(), 1), patterns @ count)
    for _ in range(_SCORING_STEPS):
        inverse = 1 / (1 + sizes @ patterns)
        # Fisher scoring, one size at a time, falling by no more than tenfold in a step.
        relative = patterns * inverse
        change = ratio(relative @ (power * inverse - count), relative**2 @ count)
        sizes = np.maximum(sizes + change / len(sizes), sizes / 10)
    variance = 1 + sizes @ patterns
    return sizes, float(np.sum(power / variance + count * np.log(variance)))
