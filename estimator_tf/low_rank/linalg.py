"""Small dense algebra that the fit needs between its passes over the data."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

_OVERSAMPLING = 10


def leading_vectors(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first left singular vectors and values, by subspace iteration from a fixed start."""
    width = min(count + _OVERSAMPLING, *matrix.shape)
    data = tf.constant(matrix, tf.float32)
    right = np.random.default_rng(0).standard_normal((matrix.shape[1], width), np.float32)
    for _ in range(2):
        basis = np.linalg.qr(tf.matmul(data, right).numpy())[0]
        right = tf.matmul(data, basis, transpose_a=True).numpy()
    squares, rotation = np.linalg.eigh(right.T.astype(float) @ right)
    return (basis @ rotation)[:, ::-1][:, :count], np.sqrt(np.maximum(squares[::-1][:count], 0))


def matrix_function(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function to the eigenvalues of (..., k, k) symmetric matrices."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def weighted_gram(loadings: np.ndarray, fisher: np.ndarray) -> np.ndarray:
    """(k, k) Σ_pixels Lᵗ F L, for (k, 2, N) loadings and (3, N) symmetric F."""
    weighted = fisher[:2] * loadings[:, :1] + fisher[1:] * loadings[:, 1:]
    return np.tensordot(loadings.astype(float), weighted.astype(float), ([1, 2], [1, 2]))
