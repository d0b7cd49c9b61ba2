"""The information on the unknowns that blocks share, and its triangular factor."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.kept import Kept
from estimator_tf.low_rank.numerics.linalg import exact_inverse_root, inverse_root, row_squares, square_root

_ROWS_AT_ONCE = 4096
"""Of the fields. Enough for a product to run at the machine's rate, and few enough to need little memory."""
_MOST_ROUNDING = 0.1
"""The bound on a variance's relative error, past which the work is done in double precision."""


class Shared(NamedTuple):
    """k unknowns with independent priors of zero mean."""

    rows: slice
    """The d of a block's q unknowns that they reach."""
    fields: np.ndarray
    """(N, d, k)."""
    variances: np.ndarray
    """(k,)."""
    bounds: tuple[float, float] | None = None
    """On a single unknown."""
    mixing: np.ndarray | None = None
    """(k, k), if the unknowns act through these combinations of the fields."""

    def mixed(self, by_field: np.ndarray) -> np.ndarray:
        """(..., k) values for the unknowns, from those for the fields."""
        if self.mixing is None:
            return by_field
        rows = by_field.reshape(-1, len(self.mixing))
        return np.reshape(rows @ self.mixing.astype(rows.dtype, copy=False), by_field.shape)

    def unmixed(self, amounts: np.ndarray) -> np.ndarray:
        """The (k, ...) amounts of the fields, from those of the unknowns."""
        return amounts if self.mixing is None else self.mixing @ amounts.astype(np.float32)


def columns_of(parts: Sequence[Shared]) -> list[slice]:
    """Where each part lies among all shared unknowns."""
    ends = np.cumsum([len(part.variances) for part in parts])
    return [slice(int(end) - len(part.variances), int(end)) for part, end in zip(parts, ends)]


def gram_matrix(parts: Sequence[Shared], information: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Σ_blocks Sᵗ W S, for the parts' fields S and the (N, q, q) information W."""
    columns = columns_of(parts)
    gram: np.ndarray = np.zeros((columns[-1].stop, columns[-1].stop), dtype)
    for part, own in zip(parts, columns):
        gram[own, own] = weighted_squares(part.fields, information[:, part.rows, part.rows], dtype)
    for (first, rows), (second, others) in combinations(zip(parts, columns), 2):
        coupling: np.ndarray = information[:, first.rows, second.rows].astype(dtype)
        gram[rows, others] = _weighted_products(first.fields, coupling, second.fields)
        gram[others, rows] = gram[rows, others].T
    return gram


def weighted_squares(fields: np.ndarray, weights: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """(k, k) Σ_blocks Sᵗ W S, for (N, d, k) fields and (N, d, d) positive semi-definite weights."""
    roots: np.ndarray = square_root(weights).swapaxes(1, 2).astype(dtype)
    squares: np.ndarray = np.zeros((fields.shape[-1], fields.shape[-1]), dtype)
    for blocks in _batches(fields):
        weighted = _as_rows(roots[blocks] @ fields[blocks])
        squares += weighted.T @ weighted
    return squares


def _weighted_products(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_blocks Sᵗ W S′. The product is taken over the fewer rows."""
    if left.shape[1] > right.shape[1]:
        return _weighted_products(right, weights.swapaxes(1, 2), left).T
    products = np.zeros((left.shape[-1], right.shape[-1]), weights.dtype)
    for blocks in _batches(left):
        products += _as_rows(left[blocks]).T @ _as_rows(weights[blocks] @ right[blocks])
    return products


def _batches(fields: np.ndarray) -> list[slice]:
    size = max(_ROWS_AT_ONCE // fields.shape[1], 1)
    return [slice(start, start + size) for start in range(0, len(fields), size)]


def _as_rows(fields: np.ndarray) -> np.ndarray:
    return fields.reshape(-1, fields.shape[-1])


def factored(
    parts: Sequence[Shared], information: np.ndarray, gram: Kept, tolerance: float
) -> tuple[np.ndarray, Kept]:
    """The upper triangular root of the shared unknowns' covariance, and the Gram matrix to keep.

    The kept one serves while the information is within `tolerance` of its own. Single precision serves until
    the data know some combination of the unknowns so much better than others that its rounding would show.
    """
    if gram.product.dtype == np.float32 or not gram.product.size:
        gram, factor = gram.serving(information, partial(gram_matrix, parts), tolerance)
        root = _root_in_single_precision(_hessian(parts, factor * gram.product))
        if root is not None:
            return root, gram
        gram = Kept()
    gram, factor = gram.serving(information, partial(gram_matrix, parts, dtype=np.float64), tolerance)
    return inverse_root(_hessian(parts, factor * gram.product)), gram


def _hessian(parts: Sequence[Shared], gram: np.ndarray) -> np.ndarray:
    """The Schur complement of the shared unknowns. It overwrites the Gram matrix of their fields."""
    for part, own in zip(parts, columns_of(parts)):
        if part.mixing is not None:
            gram[:, own] = part.mixed(gram[:, own])
            corner = part.mixed(gram[own, own].T)
            gram[own] = gram[:, own].T.copy()
            gram[own, own] = corner
    gram[np.diag_indices_from(gram)] += 1 / np.concatenate([part.variances for part in parts])
    return gram


def _root_in_single_precision(hessian: np.ndarray) -> np.ndarray | None:
    """None if rounding could matter. It acts in proportion to the diagonal, and the inverse amplifies that."""
    try:
        root = exact_inverse_root(hessian)
    except np.linalg.LinAlgError:
        return None
    amplification = row_squares(root) @ np.diag(hessian)
    return root if amplification * np.finfo(np.float32).eps < _MOST_ROUNDING else None
