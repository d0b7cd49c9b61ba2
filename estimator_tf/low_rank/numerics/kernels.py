"""Covariances between the J outputs of N pixels, which are too large to write out."""

from typing import NamedTuple, Protocol

import numpy as np

from hcil_sim.core.jacobian import covariance_of

_KEPT = 0.95
"""Of a kernel's variance, when the axes of each pixel's field are cut down."""


class Kernel(Protocol):
    def blocks(self) -> np.ndarray:
        """(N, J, J) within each pixel."""

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """(N, J, m) with m outputs of some pixels."""

    def scaled(self, factors: np.ndarray) -> "Kernel":
        """Of each pixel's outputs times its (N,) factor."""


class Linear(NamedTuple):
    """Of `root` times unit normals."""

    root: np.ndarray
    """(N, J, k)."""

    def blocks(self) -> np.ndarray:
        return covariance_of(self.root)

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        rows = self.root.reshape(-1, self.root.shape[-1])
        return np.reshape(rows @ self.root[pixels, outputs].T, (*self.root.shape[:2], -1))

    def scaled(self, factors: np.ndarray) -> "Linear":
        return Linear(_by_pixel(factors, self.root))


class Beats(NamedTuple):
    """Of Σ_r aᵣ · eᵣ, for known patterns a and R independent fields e, each `root` times unit normals."""

    root: np.ndarray
    """(N, d, k)."""
    patterns: np.ndarray
    """(N, J, d, R)."""

    def blocks(self) -> np.ndarray:
        shape = (*self.patterns.shape[:2], -1)
        covaried = covariance_of(self.root)[:, None] @ self.patterns
        return np.asarray(covaried.reshape(shape) @ self.patterns.reshape(shape).swapaxes(1, 2))

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        of_fields = _cross(self.root, self.root[pixels])
        chosen = self.patterns[pixels, outputs]
        by_output = self.patterns.swapaxes(0, 1)
        return np.stack([_contracted(of_fields, _cross(patterns, chosen)) for patterns in by_output], axis=1)

    def scaled(self, factors: np.ndarray) -> "Beats":
        return self._replace(patterns=_by_pixel(factors, self.patterns))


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
        return np.asarray(np.einsum("nfab,nab->nf", self.forms, covariance_of(self.root)) @ self.mixing.T)

    def blocks(self) -> np.ndarray:
        return square_covariance(covariance_of(self.root), self.forms, self.mixing)

    def columns(self, pixels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        chosen_forms = np.einsum("mf,mfab->mab", self.mixing[outputs], self.forms[pixels])
        sizes, axes = np.linalg.eigh(chosen_forms)
        cross = _cross(self.root, axes.swapaxes(1, 2).astype(np.float32) @ self.root[pixels])
        weighted = (cross * (2 * sizes.T).astype(np.float32)).reshape(*cross.shape[:2], -1)
        by_form = [
            _contracted(cross, (form @ weighted).reshape(cross.shape)) for form in self.forms.swapaxes(0, 1)
        ]
        return np.asarray(self.mixing @ np.stack(by_form, axis=1))

    def scaled(self, factors: np.ndarray) -> "Squares":
        return self._replace(forms=_by_pixel(factors, self.forms))


def square_covariance(covariance: np.ndarray, forms: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """(N, J, J) 2 tr(W C W′ C), for a normal field of (N, d, d) covariance C."""
    products = forms @ covariance[:, None]
    return np.asarray(mixing @ (2 * np.einsum("nfab,ngba->nfg", products, products)) @ mixing.T)


def main_axes(matrices: np.ndarray, power: int = 1) -> np.ndarray:
    """(N, d′, d) the eigenvectors of (N, d, d) matrices that hold most of that power of the eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    held = np.cumsum(np.sum(np.maximum(values[:, ::-1], 0) ** power, axis=0))
    count = 1 + int(np.sum(held < _KEPT * held[-1]))
    return vectors[..., ::-1][..., :count].swapaxes(1, 2).astype(np.float32)


def _by_pixel(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.expand_dims(factors, tuple(range(1, values.ndim))).astype(values.dtype) * values)


def _cross(every: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(N, d, d, m) products over the last axis of (N, d, k) and (m, d, k)."""
    count = every.shape[-1]
    products = every.reshape(-1, count) @ chosen.swapaxes(0, 1).reshape(-1, count).T
    return products.reshape(*every.shape[:2], every.shape[1], -1)


def _contracted(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("nabm,nabm->nm", a, b))
