"""Learning the process noise: a few modes that stand out of the noise, and a diffuse walk of all the rest.

The input is a table of K columns from `Timeline.spectrum`, in coordinates where the noise is 1. Coordinate
i has the information m[i] on a unit step of the actuators, and so a walk of them all has variance q m/ω there.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.linalg import matrix_function
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_EXTEND, singular_threshold, threshold

_DEPTHS = (32, 64, 128, 256, 1024)
"""Rows in which modes are sought. A slow mode stands out best in the first few, a fast one in many."""
_INFORMATIVE = 1e-4
"""Of the largest m. Weaker coordinates would add only noise to the search."""
_FALSE_MODES = 0.01
"""The chance of one in a search. It would move the field by no more than the noise."""
_LEARNING_ROUNDS, _LARGEST_CHANGE = 8, 10.0
_BANDS = 40
_SIZE_ROWS, _INERTIA = 24, 4.0
"""The slowest rows show the sizes. A group's ratio to the one before is backed by that many degrees of freedom.
"""
_LOOKS = 3
"""For a diffuse walk. Successive rounds see nearly the same table."""


class Floor(NamedTuple):
    """What every coordinate holds beside the modes, per unit of m."""

    diffuse: float = 0.0
    """q."""
    white: float = 0.0
    """Field errors that are new in every frame, such as the dither's through a wrong Jacobian."""

    def variance(self, omega: np.ndarray, information: np.ndarray) -> np.ndarray:
        return 1 + np.outer(self.white + self.diffuse / omega, information)


class NoiseModel(NamedTuple):
    """What one round's learning hands to the next."""

    floor: Floor = Floor()
    rank: int = 0
    """How many modes there are."""
    depth: int = 0
    """In how many rows they were found; 0 before the first search."""


class ProcessNoise(NamedTuple):
    directions: np.ndarray
    """(K, k) orthonormal directions of independent walks."""
    steps: np.ndarray
    """(k,) their variances per frame."""
    modes: int
    """How many of the first walks are modes."""
    shape_variance: np.ndarray
    """(r, K) of the error of each mode's shape, along a function of time of unit norm."""
    sizes: np.ndarray
    """(r,) each mode's energy."""
    model: NoiseModel


class _Modes(NamedTuple):
    shapes: np.ndarray
    """(K, r) orthonormal."""
    series: np.ndarray
    """(depth, r) orthonormal."""
    shape_variance: np.ndarray
    sizes: np.ndarray


def learn_process_noise(
    table: np.ndarray, omega: np.ndarray, information: np.ndarray, last: NoiseModel, fixed: bool
) -> ProcessNoise:
    """If `fixed`, the number of modes and the presence of a diffuse walk stay as they were."""
    size = table.shape[1]
    floor, kept = last.floor, last if fixed else None
    if not last.depth:
        floor = _fit_floor(
            table, information, omega, _Modes(np.zeros((size, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
        )
        floor = _fit_floor(table, information, omega, _find_modes(table, information, omega, floor, None))
    modes = _find_modes(table, information, omega, floor, kept)
    floor = _fit_floor(table, information, omega, modes, kept)
    steps, rotation = _learn_steps(table @ modes.shapes.astype(np.float32), omega, len(modes.series))
    directions = modes.shapes @ rotation
    if floor.diffuse:
        others = (np.eye(size) - directions @ directions.T) * np.sqrt(floor.diffuse * information)
        slow, more = np.linalg.eigh(others @ others.T)
        steps, directions = np.append(steps, slow), np.column_stack([directions, more])
    moving = steps > 0.03 * omega[0]  # Slower walks stay under a twentieth of the noise of their mean.
    model = NoiseModel(floor, modes.shapes.shape[1], len(modes.series))
    return ProcessNoise(
        directions[:, moving],
        steps[moving],
        int(moving[: model.rank].sum()),
        modes.shape_variance,
        modes.sizes,
        model,
    )


def learn_sizes(
    table: np.ndarray, information: np.ndarray, rotation: np.ndarray, groups: np.ndarray, white: float
) -> np.ndarray:
    """(K,) factors on the variance that the prior gives each of the coefficients, by MacKay's fixed point.

    `rotation` takes the table's coordinates to the coefficients over their prior sizes. Those come in (K,)
    groups, the strongest first. A group that the data do not decide keeps its ratio to the one before it.
    """
    rows, noise = table[:_SIZE_ROWS].astype(float), 1 + white * information
    amounts = np.maximum(np.sum(rows**2 - noise, axis=1), 1) / information.sum()
    for _ in range(3):
        share = 1 / (1 + noise / np.outer(amounts, information))
        amounts *= np.clip(np.sum(share * (1 - share) * rows**2 / noise, axis=1) / share.sum(axis=1), 0.25, 4)
    share = 1 / (1 + noise / np.outer(amounts, information))
    means = (share * rows / np.sqrt(np.outer(amounts, information))) @ rotation.T
    squares = np.bincount(groups, np.sum(means**2, axis=0))
    freedom = np.bincount(groups, rotation**2 @ share.sum(axis=0))
    return size_factors(squares, freedom)[groups]


def size_factors(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """For each group, from its estimates' squares over their prior variance, and its degrees of freedom."""
    factors = [1.0]
    for square, known in zip(squares, freedom):
        factors.append((square + _INERTIA * factors[-1]) / (max(known, 0) + _INERTIA))
    return np.clip(factors[1:], 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


def _find_modes(
    table: np.ndarray, information: np.ndarray, omega: np.ndarray, floor: Floor, kept: NoiseModel | None
) -> _Modes:
    """Principal components above the noise's, with shapes shrunk toward the prior of a step of the
    actuators.
    """
    informative, found = ~(information < _INFORMATIVE * information.max()), []
    for depth in [kept.depth] if kept else sorted({min(depth, len(table)) for depth in _DEPTHS}):
        variance = floor.variance(omega[:depth], information[informative])
        columns = np.ones(informative.sum())
        for _ in range(3):  # Rows and columns of equal variance give noise its usual largest singular value.
            rows = variance @ (1 / columns) / len(columns)
            columns = (1 / rows) @ variance / len(rows)
        whitened = table[:depth, informative] / np.sqrt(rows)[:, None] / np.sqrt(columns)
        margins = _margins(whitened.shape, gram := _gram(whitened))
        count = min(kept.rank, len(margins)) if kept else int(np.argmin(np.append(margins, 0) > 0))
        found.append(((count, margins[count - 1]), whitened, gram, rows[:, None]))
    (count, _), whitened, gram, rows = max(found, key=lambda each: each[0])
    series, variance = _components(whitened, gram, count), floor.variance(omega[: len(rows)], information)
    loadings, noise = series.T @ (table[: len(series)] / np.sqrt(rows)), series.T**2 @ (variance / rows)
    sizes = (
        np.maximum(np.sum(loadings[:, informative] ** 2 - noise[:, informative], axis=1), 1) / information.sum()
    )
    shrink = np.outer(sizes, information) / (np.outer(sizes, information) + noise)
    unabsorbed = (1 + np.outer(floor.diffuse / omega[: len(series)], information)) ** -2
    shape_variance = shrink * noise * (series.T**2 @ (rows * unabsorbed))
    return _Modes(
        np.linalg.qr((shrink * loadings).T)[0], series, shape_variance, sizes * (series.T**2 @ rows)[:, 0]
    )


def _gram(table: np.ndarray) -> np.ndarray:
    """The smaller of the two."""
    return table @ table.T if len(table) <= table.shape[1] else table.T @ table


def _margins(shape: tuple[int, ...], gram: np.ndarray) -> np.ndarray:
    """By how much each singular value of a table passes what unit noise in the rest of it gives."""
    values = np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[::-1], 0))
    rows, columns = (length - np.arange(len(values)) for length in shape)
    return values - singular_threshold(_FALSE_MODES, rows, columns, len(_DEPTHS))


def _components(table: np.ndarray, gram: np.ndarray, count: int) -> np.ndarray:
    """The first left singular vectors."""
    squares, vectors = (part[..., ::-1][..., :count] for part in np.linalg.eigh(gram))
    return vectors if len(gram) == len(table) else table @ vectors / np.sqrt(np.maximum(squares, 1e-12))


def _fit_floor(
    table: np.ndarray, information: np.ndarray, omega: np.ndarray, modes: _Modes, kept: NoiseModel | None = None
) -> Floor:
    """The likeliest floor under what the modes leave, with a diffuse walk only if that is significant."""
    shapes = modes.shapes.astype(np.float32)
    free = np.ones(len(table))
    free[: len(modes.series)] -= np.sum(modes.series**2, axis=1)
    edges = np.unique(np.geomspace(1, len(table) + 1, _BANDS).astype(int))[:-1] - 1
    power = np.array([_power(rows - rows @ shapes @ shapes.T) for rows in np.split(table, edges[1:])])
    freedom = np.add.reduceat(free, edges) + 1e-9
    count = np.outer(freedom, np.maximum(1 - np.sum(shapes**2, axis=1), 1e-6))
    slowness = np.add.reduceat(free / omega, edges) / freedom
    patterns = np.stack([np.outer(slowness, information), np.outer(np.ones(len(edges)), information)])
    (both, with_walk), (white, without) = (_fit_variances(power, count, p) for p in (patterns, patterns[1:]))
    walks = kept.floor.diffuse if kept else without - with_walk > threshold(TO_EXTEND, _LOOKS) ** 2
    return Floor(*both) if walks else Floor(0.0, white[0])


def _power(rows: np.ndarray) -> np.ndarray:
    return np.einsum("tk,tk->k", rows, rows).astype(float)


def _fit_variances(power: np.ndarray, count: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, float]:
    """The θ ≥ 0 for which `count` normals of variance 1 + θ·patterns likeliest sum to `power`, and the
    deviance.
    """
    patterns, power, count = patterns.reshape(len(patterns), -1), power.ravel(), count.ravel()
    sizes = ratio(max(power.sum() - count.sum(), 1), patterns @ count)
    for _ in range(40):
        variance = 1 + sizes @ patterns
        # Fisher scoring, one size at a time, falling by no more than tenfold in a step.
        relative = patterns / variance
        change = ratio(relative @ (power / variance - count), relative**2 @ count)
        sizes = np.maximum(sizes + change / len(sizes), sizes / 10)
    variance = 1 + sizes @ patterns
    return sizes, float(np.sum(power / variance + count * np.log(variance)))


def _learn_steps(table: np.ndarray, omega: np.ndarray, resolved: int) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest covariance of r walks' steps, as (r,) variances and (r, r) directions.

    `table` is their (T − 1, r) cosine transform in unit noise. MacKay's fixed point scales the covariance
    by the ratio of the smoothed steps' scatter to what it should be, starting from the first `resolved` rows.
    """
    scaled = table * np.sqrt(omega[:, None], dtype=np.float32)
    first = scaled[:resolved].astype(float)
    steps, directions = _eigen(first.T @ first / len(first))
    for _ in range(_LEARNING_ROUNDS):
        share = 1 / (1 + np.outer(omega.astype(np.float32), (1 / steps).astype(np.float32)))
        white = scaled @ directions.astype(np.float32) * share
        white *= ((steps * share.sum(axis=0, dtype=float)) ** -0.5).astype(np.float32)
        root, scatter = directions * np.sqrt(steps), (white.T @ white).astype(float)
        factor = matrix_function(scatter, lambda v: np.clip(v, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        steps, directions = _eigen(root @ factor @ root.T)
    return steps, directions


def _eigen(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(covariance)
    return floored(values), vectors
