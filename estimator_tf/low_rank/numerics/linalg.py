"""Small dense algebra that the fit needs between its passes over the data."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import strmm
from scipy.linalg.lapack import dtrtri

from hcil_sim.core.console import log
from hcil_sim.core.scales import floored


def matrix_function(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of (..., k, k) symmetric matrices."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular R with R Rᵗ = 1/matrix.

    Where single-precision sums have left it a negative eigenvalue, the diagonal grows by twice that.
    """
    try:
        return dtrtri(cholesky(matrix, check_finite=False), overwrite_c=True)[0]
    except np.linalg.LinAlgError:
        diagonal = floored(np.abs(np.diag(matrix)))
        lift = 2 * max(-np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0], 1e-12)
        log.info(
            f"Rounding left a matrix of the fit indefinite, so its diagonal was raised by {lift:.1g} of itself."
        )
        return dtrtri(cholesky(matrix + lift * np.diag(diagonal), check_finite=False), overwrite_c=True)[0]


def times_triangle(values: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(..., k) values in single precision times an upper triangular matrix, at half the work."""
    flat = strmm(1.0, upper.astype(np.float32), values.reshape(-1, len(upper)).T, trans_a=True)
    return np.asarray(flat.T.reshape(values.shape))


def total(a: np.ndarray, b: np.ndarray) -> float:
    """The sum of the products of two (T, k) tables in single precision."""
    return float(np.einsum("tk,tk->t", a, b).sum(dtype=float))
