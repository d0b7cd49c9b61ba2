"""The low-rank root of a sum of kernels, by Cholesky's factorisation with pivots drawn at random."""

from collections.abc import Sequence

import numpy as np

from estimator_tf.low_rank.numerics.kernels import Kernel
from estimator_tf.low_rank.numerics.linalg import diagonals, matrix_function, row_squares
from hcil_sim.core.jacobian import covariance_of

_NEGLIGIBLE = 0.03
"""Of the noise's variance. A pattern this small is counted in each pixel alone."""
_PIVOTS = 96
"""Drawn at once."""
_MOST_RANK = 1536
_MOST_VALUES = 2**25
_SPARE_DRAWS = 4
"""Pivots that repeat each other add less than their number to the rank."""


def low_rank_root(
    kernels: Sequence[Kernel], noise: np.ndarray, outputs: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """For the first j outputs, the (N, j, k) root of what matters beside (N, J) noise variances.

    Also returns the (N, j, j) rest within each pixel.
    """
    noise = noise[:, :outputs]
    blocks = np.zeros((*noise.shape, outputs))
    variances = np.zeros(noise.size)
    shared = []
    for kernel in kernels:
        own = kernel.blocks()[:, :outputs, :outputs]
        blocks += own
        relative = (diagonals(own) / noise).ravel().clip(0)
        if not _negligible(relative):
            variances += relative
            shared.append(kernel)
    scale = (noise.ravel() ** -0.5).astype(np.float32)
    root = _pivoted_root(shared, outputs, scale, variances)

    strengths, axes = np.linalg.eigh((root.T @ root).astype(float))
    axes = axes[:, strengths > _NEGLIGIBLE].astype(np.float32)
    root = (root @ axes / scale[:, None]).reshape(*noise.shape, axes.shape[1])
    return root, matrix_function(blocks - covariance_of(root), lambda values: np.maximum(values, 0))


def _negligible(variances: np.ndarray) -> bool:
    """Relative to the noise. A pattern spreads over some ten pixels."""
    return bool(variances.mean() < _NEGLIGIBLE / 10 and variances.max() < _NEGLIGIBLE)


def _pivoted_root(kernels: Sequence[Kernel], outputs: int, scale: np.ndarray, left: np.ndarray) -> np.ndarray:
    """(N j, k), in units of the noise. Each row is drawn by the variance that it has `left`."""
    generator = np.random.default_rng(0)
    most = min(_MOST_RANK, _MOST_VALUES // len(left))
    root = np.empty((most + _PIVOTS, len(left)), np.float32).T
    rank = 0
    for _ in range(-(-most // _PIVOTS) + _SPARE_DRAWS):
        if rank >= most or _negligible(left):
            break
        count = min(_PIVOTS, int(np.count_nonzero(left)))
        chosen = generator.choice(len(left), count, replace=False, p=left / left.sum())
        columns = np.zeros((len(left), count), np.float32)
        for kernel in kernels:
            columns += kernel.columns(*np.divmod(chosen, outputs))[:, :outputs].reshape(columns.shape)
        columns *= scale[:, None] * scale[chosen]
        rounding = 1e-5 * np.abs(columns[chosen]).max()
        columns -= root[:, :rank] @ root[chosen, :rank].T

        values, vectors = np.linalg.eigh(columns[chosen].astype(float))
        distinct = values > max(rounding, 1e-4 * values[-1])
        if not distinct.any():
            break
        new = columns @ (vectors[:, distinct] / np.sqrt(values[distinct])).astype(np.float32)
        root[:, rank : rank + new.shape[1]] = new
        rank += new.shape[1]
        left = np.maximum(left - row_squares(new), 0)
    return root[:, :rank]
