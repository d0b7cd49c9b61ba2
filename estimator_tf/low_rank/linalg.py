"""Small dense algebra that the fit needs between its passes over the data."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri


def matrix_function(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of (..., k, k) symmetric matrices."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular R with R Rᵗ = 1/matrix.

    The diagonal grows as far as single-precision sums make it need to.
    """
    for lift in (1e-4, 1e-2, 1.0):
        try:
            return dtrtri(cholesky(matrix, check_finite=False), overwrite_c=True)[0]
        except np.linalg.LinAlgError:
            matrix = matrix + lift * np.diag(np.abs(np.diag(matrix)))
    return np.diag(np.abs(np.diag(matrix)) ** -0.5)
