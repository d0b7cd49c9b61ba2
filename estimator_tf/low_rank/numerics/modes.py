"""The drift's modes: the principal components of its slow spectrum that stand out of the noise.

The input is that of `process_noise`.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.floor import Floor
from hcil_sim.core.significance import singular_threshold

_DEPTHS = (32, 64, 128, 256, 1024)
"""Rows in which modes are sought. A slow mode stands out best in the first few, a fast one in many."""
_INFORMATIVE = 1e-4
"""Of the largest information. Weaker coordinates would add only noise to the search."""
_FALSE_MODES = 0.01
"""The chance of one in a search. It would move the field by no more than the noise."""


class Modes(NamedTuple):
    shapes: np.ndarray
    """(K, r) orthonormal."""
    series: np.ndarray
    """(depth, r) orthonormal."""
    shape_variance: np.ndarray
    """(r, K) of the error of each mode's shape, along a function of time of unit norm."""
    energies: np.ndarray
    """(r,)."""


class _Search(NamedTuple):
    """In the table's first rows."""

    whitened: np.ndarray
    row_variances: np.ndarray
    """(depth, 1) by which it was whitened."""
    gram: np.ndarray
    """The smaller of its two."""
    margins: np.ndarray
    """By how much each singular value passes what unit noise in the rest of the table gives."""

    @property
    def found(self) -> int:
        return int(np.argmin(np.append(self.margins, 0) > 0))


def find_modes(
    table: np.ndarray, information: np.ndarray, omega: np.ndarray, floor: Floor, fixed: tuple[int, int] | None
) -> Modes:
    """Their shapes are shrunk toward those of actuators' steps. `fixed` is their number and depth."""
    informative = ~(information < _INFORMATIVE * information.max())

    def search(depth: int) -> _Search:
        return _search(table[:depth, informative], floor.variance(omega[:depth], information[informative]))

    if fixed:
        best = search(fixed[1])
        count = min(fixed[0], len(best.margins))
    else:
        searches = map(search, sorted({min(depth, len(table)) for depth in _DEPTHS}))
        best = max(searches, key=lambda each: (each.found, each.margins[each.found - 1]))
        count = best.found
    series = _left_vectors(best, count)
    rows = best.row_variances
    omega = omega[: len(series)]

    loadings = series.T @ (table[: len(series)] / np.sqrt(rows))
    noise = series.T**2 @ (floor.variance(omega, information) / rows)
    excess = np.sum(loadings[:, informative] ** 2 - noise[:, informative], axis=1)
    strengths = np.maximum(excess, 1) / information.sum()
    signal = np.outer(strengths, information)
    shrinkage = signal / (signal + noise)
    unabsorbed = (1 + np.outer(floor.diffuse / omega, information)) ** -2
    return Modes(
        shapes=np.linalg.qr((shrinkage * loadings).T)[0],
        series=series,
        shape_variance=shrinkage * noise * (series.T**2 @ (rows * unabsorbed)),
        energies=strengths * (series.T**2 @ rows)[:, 0],
    )


def _search(table: np.ndarray, variance: np.ndarray) -> _Search:
    columns = np.ones(table.shape[1])
    for _ in range(3):  # Rows and columns of equal variance give noise its usual largest singular value.
        rows = variance @ (1 / columns) / len(columns)
        columns = (1 / rows) @ variance / len(rows)
    whitened = table / np.sqrt(rows)[:, None] / np.sqrt(columns)
    height, width = table.shape
    gram = whitened @ whitened.T if height <= width else whitened.T @ whitened
    values = np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[::-1], 0))
    before = np.arange(len(values))
    limits = singular_threshold(_FALSE_MODES, height - before, width - before, len(_DEPTHS))
    return _Search(whitened, rows[:, None], gram, values - limits)


def _left_vectors(search: _Search, count: int) -> np.ndarray:
    squares, vectors = np.linalg.eigh(search.gram)
    squares = squares[::-1][:count]
    vectors = vectors[:, ::-1][:, :count]
    if len(search.gram) == len(search.whitened):
        return vectors
    return np.asarray(search.whitened @ vectors / np.sqrt(np.maximum(squares, 1e-12)))
