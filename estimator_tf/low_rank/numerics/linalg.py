"""Small dense algebra that the fit needs between its passes over the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.linalg.blas import strmm

from hcil_sim.core.console import log
from hcil_sim.core.jacobian import covariance_of
from hcil_sim.core.scales import floored

_PIXELS_AT_ONCE = 256


def between(start: Any, end: Any, length: float) -> Any:
    """The point at that share of the way from `start` to `end`."""
    return start + length * (end - start)


def matrix_function(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of (..., k, k) symmetric matrices."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """An R with R Rᵗ equal to each (..., k, k) matrix. Negative eigenvalues are taken as rounding."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """(N, k) of (N, k, k) matrices."""
    return np.diagonal(matrices, axis1=1, axis2=2)


def traces(matrices: np.ndarray) -> np.ndarray:
    """(N,) of (N, k, k) matrices."""
    return np.trace(matrices, axis1=1, axis2=2)


def quadratic_forms(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(N,) vᵗ M v of (N, k, k) matrices and (N, k) vectors."""
    return np.asarray(np.einsum("nj,njk,nk->n", vectors, matrices, vectors))


def row_squares(rows: np.ndarray) -> np.ndarray:
    """Sums of the squares along the last axis."""
    return np.asarray(np.einsum("...k,...k->...", rows, rows))


def exact_inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular R with R Rᵗ = 1/matrix, in its precision. LinAlgError if there is none."""
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    # The transpose is the same matrix, in the order in which LAPACK stores it.
    upper, failed_at = factorise(matrix.T)
    if failed_at or not np.isfinite(np.diag(upper)).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return np.asarray(invert(upper, overwrite_c=True)[0])


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """`exact_inverse_root`, also of a matrix that rounding has left indefinite."""
    try:
        return exact_inverse_root(matrix)
    except np.linalg.LinAlgError:
        return exact_inverse_root(_mended(matrix))


def _mended(matrix: np.ndarray) -> np.ndarray:
    """With its diagonal raised by twice its most negative eigenvalue."""
    diagonal = floored(np.abs(np.diag(matrix)))
    lowest = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0]
    lift = 2 * max(-lowest, 1e-12)
    log.info(
        f"Rounding left a matrix of the fit indefinite, so its diagonal was raised by {lift:.1g} of itself."
    )
    return np.asarray(matrix + lift * np.diag(diagonal))


def lower_root(covariance: np.ndarray) -> np.ndarray:
    """The lower triangular L with L Lᵗ = covariance, which may be singular or rounded to single precision."""
    variances = floored(np.diag(covariance).astype(float), 1e-20)
    lift = max(4 * np.sqrt(len(variances)) * np.finfo(covariance.dtype).eps, 1e-10)
    try:
        return np.linalg.cholesky(covariance + np.diag(lift * variances))
    except np.linalg.LinAlgError:
        return np.linalg.cholesky(_mended(covariance + np.diag(lift * variances)))


def field_root(fields: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(N, d, k) of the covariance of (N, d, k) fields whose amounts have that (k, k) covariance."""
    return times_triangle(fields, _upper_root(covariance))


def field_covariances(fields: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(N, d, d) that covariance within each pixel."""
    upper = _upper_root(covariance)
    parts = np.array_split(fields, -(-len(fields) // _PIXELS_AT_ONCE))
    return np.concatenate([covariance_of(times_triangle(part, upper)) for part in parts])


def _upper_root(covariance: np.ndarray) -> np.ndarray:
    if not covariance.any():
        return np.zeros(covariance.shape, np.float32)
    return lower_root(covariance[::-1, ::-1])[::-1, ::-1].astype(np.float32, order="F")


def times_triangle(values: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(..., k) values in single precision times an upper triangular matrix, at half the work."""
    rows = values.reshape(-1, len(upper))
    product = strmm(1.0, upper.astype(np.float32, copy=False), rows.T, trans_a=True)
    return np.asarray(product.T.reshape(values.shape))


def total(a: np.ndarray, b: np.ndarray) -> float:
    """The sum of the products of two (T, k) tables in single precision."""
    return float(np.einsum("tk,tk->t", a, b).sum(dtype=float))


def conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    tolerance: float,
    most_steps: int,
) -> np.ndarray:
    """Solve H x = right, where `apply` multiplies by H and `precondition` by roughly its inverse.

    It stops when ½ xᵗ H x − xᵗ right can fall by no more than `tolerance`.
    """
    solution = np.zeros_like(right)
    residual = right
    direction = precondition(residual)
    energy = residual @ direction
    for _ in range(most_steps):
        bent = apply(direction)
        curvature = direction @ bent
        if not curvature > 0:
            break
        length = energy / curvature
        solution = solution + length * direction
        residual = residual - length * bent
        eased = precondition(residual)
        energy_left = residual @ eased
        if energy_left / 2 < tolerance:
            break
        direction = eased + energy_left / energy * direction
        energy = energy_left
    return solution
