"""Solving with a covariance that is a block for each pixel plus a part of low rank."""

from copy import copy

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

_DENSE = 0.03


class Precision:
    """Its inverse, by Woodbury's identity. Vectors run over V values of N pixels, the pixel slowest."""

    def __init__(self, blocks: np.ndarray, root: np.ndarray) -> None:
        """From the blocks' (N, V, V) inverses, which may be singular, and the (N V, k) root of the rest."""
        self.blocks = block_diagonal(blocks)
        self._shared = self.blocks @ root.astype(float)
        self.log_determinant = 0.0
        """Of the covariance, over that of its blocks."""
        if root.size:
            values, vectors = np.linalg.eigh(blocks)
            whitened = block_diagonal(np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2)) @ root
            upper = cholesky(np.eye(root.shape[1]) + whitened.T @ whitened, check_finite=False)
            self._shared = dtrmm(1.0, dtrtri(upper)[0], self._shared.T, trans_a=True, overwrite_b=True).T
            self.log_determinant = float(2 * np.log(np.diag(upper)).sum())
        self.diagonal = np.maximum(
            self.blocks.diagonal() - np.einsum("ik,ik->i", self._shared, self._shared), 0
        )

    def beside(self, shapes: np.ndarray | sparse.csr_array) -> "Precision":
        """With further errors: (m, N V) shapes, each times a unit normal."""
        if not shapes.shape[0]:
            return self
        if isinstance(shapes, np.ndarray):
            weighted = self.weigh(shapes)
            information = shapes @ weighted.T
        else:
            weighted = (shapes @ self.blocks).toarray() - times(shapes, self._shared) @ self._shared.T
            information = times(shapes, weighted.T)
        upper = cholesky(np.eye(len(weighted)) + information, check_finite=False)
        added = solve_triangular(upper, weighted, trans="T", overwrite_b=True, check_finite=False).T
        other = copy(self)
        other._shared = np.hstack([self._shared, added])
        other.diagonal = np.maximum(self.diagonal - np.einsum("ik,ik->i", added, added), 0)
        other.log_determinant += float(2 * np.log(np.diag(upper)).sum())
        return other

    def information(self, shapes: sparse.csr_array) -> np.ndarray:
        """(m, m) on the amounts of (m, N V) shapes."""
        shared = times(shapes, self._shared)
        return np.asarray((shapes @ self.blocks @ shapes.T).toarray() - shared @ shared.T)

    def along(self, contrast: np.ndarray) -> np.ndarray:
        """(N,) the information on light in one pixel, which enters its values in (V,) amounts."""
        pixels = len(self.diagonal) // len(contrast)
        shapes = sparse.kron(sparse.eye_array(pixels), contrast[None], format="csr")
        return self.power(sparse.csr_array(shapes))

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Of (..., N V) values."""
        return (self.blocks @ values.T).T - self._along_shared(values) @ self._shared.T

    def _along_shared(self, values: np.ndarray) -> np.ndarray:
        """A source's image is zero in most values, whose rows need not be read."""
        lit = np.flatnonzero(values.reshape(-1, values.shape[-1]).any(axis=0))
        if 3 * len(lit) > values.shape[-1]:
            return np.asarray(values @ self._shared)
        return np.asarray(values[..., lit] @ self._shared[lit])

    def products(self, rows: np.ndarray) -> np.ndarray:
        """(m, m) of (m, N V) rows with each other, through the inverse covariance, for half `weigh`'s work."""
        shared = self._along_shared(rows)
        return np.asarray(rows @ (self.blocks @ rows.T) - shared @ shared.T)

    def dense_power(self, shapes: np.ndarray) -> np.ndarray:
        """`power`, for shapes that are mostly not zero."""
        shared = shapes @ self._shared
        own = np.einsum("im,mi->m", self.blocks @ shapes.T, shapes)
        return np.asarray(own - np.einsum("mk,mk->m", shared, shared))

    def power(self, shapes: sparse.csr_array) -> np.ndarray:
        """(m,) the information on the amount of each of (m, N V) shapes."""
        shared = times(shapes, self._shared)
        if self.blocks.nnz <= len(self.diagonal):
            own = (
                sparse.csr_array((shapes.data**2, shapes.indices, shapes.indptr), shapes.shape)
                @ self.blocks.diagonal()
            )
        else:
            own = (shapes @ self.blocks).multiply(shapes).sum(axis=1)
        return np.asarray(np.maximum(own - np.einsum("ik,ik->i", shared, shared), 0))


def times(rows: sparse.csr_array, matrix: np.ndarray) -> np.ndarray:
    """Their product. Unless the rows are nearly empty, it is faster with their zeros written out."""
    if rows.nnz < _DENSE * rows.shape[0] * rows.shape[1] or matrix.shape[1] < 16:
        return np.asarray(rows @ matrix)
    return np.concatenate([rows[at : at + 512].toarray() @ matrix for at in range(0, rows.shape[0], 512)])


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def likeliest_variance(information: np.ndarray, pull: np.ndarray, most: float = np.inf) -> tuple[float, float]:
    """Twice the log of the largest evidence for k more functions with one prior variance, and that variance.

    Takes the (k, k) information on their amounts, and the (k,) weighted data along them. The variance is
    at `most` that.
    """
    strengths, axes = np.linalg.eigh(information)
    if not (len(strengths) and strengths[-1] > 0):
        return 0.0, 0.0
    variances = np.minimum(np.r_[0, np.geomspace(0.1, 1e10, 56)][:, None] / strengths[-1], most)
    signal = variances * np.maximum(strengths, 0)
    gains = np.sum(variances * (pull @ axes) ** 2 / (1 + signal) - np.log1p(signal), axis=1)
    return float(gains.max()), float(variances[gains.argmax(), 0])
