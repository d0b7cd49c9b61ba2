"""Covariances between the J outputs of N pixels, which are too large to write out, and their low-rank roots."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hcil_sim.core.jacobian import covariance_of

_NEGLIGIBLE = 0.03
"""Of the noise's variance. A pattern this small is counted in each pixel alone."""
_PIVOTS, _MOST_RANK, _MOST_VALUES = 96, 1536, 2**25
_KEPT = 0.95
"""Of a kernel's variance, when the axes of each pixel's field are cut down."""


class Kernel(Protocol):
    def blocks(self) -> np.ndarray:
        """(N, J, J) within each pixel."""

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """(N, J, m) with m outputs of some pixels."""


class Linear(NamedTuple):
    """Of `root` times unit normals."""

    root: np.ndarray
    """(N, J, k)."""

    def blocks(self) -> np.ndarray:
        return covariance_of(self.root)

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return (self.root.reshape(-1, self.root.shape[-1]) @ self.root[pixels, outputs].T).reshape(
            *self.root.shape[:2], -1
        )


class Beats(NamedTuple):
    """Of Σ_r aᵣ · eᵣ, for known patterns a and R independent fields e, each `root` times unit normals."""

    root: np.ndarray
    """(N, d, k)."""
    patterns: np.ndarray
    """(N, J, d, R)."""

    def blocks(self) -> np.ndarray:
        covaried = covariance_of(self.root)[:, None] @ self.patterns
        return covaried.reshape(*covaried.shape[:2], -1) @ self.patterns.reshape(
            *covaried.shape[:2], -1
        ).swapaxes(1, 2)

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        fields = _cross(self.root, self.root[pixels])
        chosen = self.patterns[pixels, outputs]
        return np.stack(
            [np.einsum("nabm,nabm->nm", fields, _cross(own, chosen)) for own in self.patterns.swapaxes(0, 1)],
            axis=1,
        )


class Squares(NamedTuple):
    """Of quadratic forms of a field that is `root` times unit normals. The outputs mix the forms."""

    root: np.ndarray
    """(N, d, k)."""
    forms: np.ndarray
    """(N, F, d, d)."""
    mixing: np.ndarray
    """(J, F)."""

    def means(self) -> np.ndarray:
        """(N, J) of the outputs."""
        return np.einsum("nfab,nab->nf", self.forms, covariance_of(self.root)) @ self.mixing.T

    def blocks(self) -> np.ndarray:
        return square_covariance(covariance_of(self.root), self.forms, self.mixing)

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        sizes, axes = np.linalg.eigh(np.einsum("mf,mfab->mab", self.mixing[outputs], self.forms[pixels]))
        cross = _cross(self.root, axes.swapaxes(1, 2).astype(np.float32) @ self.root[pixels])
        scaled = (cross * (2 * sizes.T).astype(np.float32)).reshape(*cross.shape[:2], -1)
        formed = ((form @ scaled).reshape(cross.shape) for form in self.forms.swapaxes(0, 1))
        return self.mixing @ np.stack([np.einsum("nabm,nabm->nm", cross, each) for each in formed], axis=1)


def square_covariance(covariance: np.ndarray, forms: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """(N, J, J) 2 tr(W C W' C), for a normal field of (N, d, d) covariance C."""
    products = forms @ covariance[:, None]
    return mixing @ (2 * np.einsum("nfab,ngba->nfg", products, products)) @ mixing.T


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(N, d, d, m) products over the last axis of (N, d, k) and (m, d, k)."""
    products = a.reshape(-1, a.shape[-1]) @ b.swapaxes(0, 1).reshape(-1, a.shape[-1]).T
    return products.reshape(*a.shape[:2], a.shape[1], -1)


def main_axes(weights: np.ndarray, power: int = 1) -> np.ndarray:
    """(N, d', d) the leading eigenvectors of (N, d, d) matrices; enough for most of that power of the
    eigenvalues.
    """
    values, vectors = np.linalg.eigh(weights)
    held = np.cumsum(np.sum(np.maximum(values[:, ::-1], 0) ** power, axis=0))
    return vectors[..., ::-1][..., : 1 + int(np.sum(held < _KEPT * held[-1]))].swapaxes(1, 2).astype(np.float32)


def low_rank_root(
    kernels: Sequence[Kernel], noise: np.ndarray, outputs: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The (N, j, k) root of what matters in their sum beside (N, J) noise variances, and the (N, j, j) rest,
    for the first j outputs. This is Cholesky's factorisation with pivots drawn by the variance that they still
    have.
    """
    noise, generator = noise[:, :outputs], np.random.default_rng(0)
    blocks = sum((each.blocks()[:, :outputs, :outputs] for each in kernels), np.zeros((*noise.shape, outputs)))
    scale = (noise.ravel() ** -0.5).astype(np.float32)
    left = (np.diagonal(blocks, 0, 1, 2) / noise).ravel().clip(0)
    root, most = np.zeros((noise.size, 0), np.float32), min(_MOST_RANK, _MOST_VALUES // noise.size)
    for _ in range(-(-most // _PIVOTS) + 4):
        if root.shape[1] >= most or (left.mean() < _NEGLIGIBLE / 10 and left.max() < _NEGLIGIBLE):
            break
        chosen = generator.choice(len(left), min(_PIVOTS, int(np.sum(left > 0))), False, left / left.sum())
        columns = np.sum(
            [each.columns(*np.divmod(chosen, outputs))[:, :outputs] for each in kernels],
            axis=0,
            dtype=np.float32,
        )
        columns = columns.reshape(len(left), -1) * scale[:, None] * scale[chosen]
        rounding = 1e-5 * np.abs(columns[chosen]).max()
        columns -= root @ root[chosen].T
        values, vectors = np.linalg.eigh(columns[chosen].astype(float))
        if not (kept := values > max(rounding, 1e-4 * values[-1])).any():
            break
        new = columns @ (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)
        root, left = np.hstack([root, new]), np.maximum(left - np.einsum("ik,ik->i", new, new), 0)
    strengths, axes = np.linalg.eigh((root.T @ root).astype(float))
    root = (root @ axes[:, strengths > _NEGLIGIBLE].astype(np.float32) / scale[:, None]).reshape(
        *noise.shape, int(np.sum(strengths > _NEGLIGIBLE))
    )
    values, vectors = np.linalg.eigh(blocks - covariance_of(root))
    return root, vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
