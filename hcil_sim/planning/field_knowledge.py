"""How well a white dither measures the static field."""

from functools import cached_property

import numpy as np

from hcil_sim.core.jacobian import Span, covariance_of, expand, octaves, project, weighted_gram
from hcil_sim.core.scales import floored


class FieldKnowledge:
    """The prior is the fit's: one variance for each group of the span's singular values."""

    def __init__(self, span: Span, static: np.ndarray, background: float) -> None:
        """For the (N, 2L) static field, beside that much other light."""
        self._span = span
        self._static = static
        pixels = len(span.fields)
        squares, axes = np.linalg.eigh((span.response @ span.response.T).astype(float))
        self._dither_root = axes * np.sqrt(np.maximum(squares, 0) * pixels / squares.sum())
        self._covariance = covariance_of(expand(span.fields, self._dither_root))
        self._dithers = np.zeros((0, 0, 0), np.float32)
        self._dither_image = np.trace(self._covariance, axis1=1, axis2=2).astype(float)
        """(N,) of a dither whose mean intensity is 1."""
        starlight = np.sum(static**2, axis=1)
        self._weights = 1 / floored(background + starlight + starlight.mean() * self._dither_image)
        """(N,) the shape of the pixels' information, which changes little from plan to plan."""

    def dithers(self, count: int) -> np.ndarray:
        """(N, 2L, count) fields of a dither whose mean intensity is 1. Every plan gets the same."""
        if self._dithers.shape[-1] < count:
            normals = np.random.default_rng(0).standard_normal((2 * count, len(self._dither_root)))
            self._dithers = expand(self._span.fields, self._dither_root @ normals.T)
        return self._dithers[..., :count]

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The (K, K) root of the prior, and the (K,) information on each of its columns."""
        span = self._span
        groups = octaves(span.sizes)
        energies = project(span.fields, self._static).astype(float) ** 2
        sizes = np.sqrt(np.bincount(groups, energies) / np.bincount(groups))[groups]
        gram = weighted_gram(span.fields, 4 * self._weights[:, None, None] * self._covariance)
        information, axes = np.linalg.eigh(gram * np.outer(sizes, sizes))
        return sizes[:, None] * axes, np.maximum(information, 0)

    def errors(self, evidence: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """(N, 2L, count) draws. `evidence` is the (N,) sum over frames of the dither's intensity times
        the information."""
        root, information = self._modes
        shrinkage = (1 + information * evidence.sum() / (self._weights @ self._dither_image)) ** -0.5
        return expand(
            self._span.fields, root @ (shrinkage[:, None] * generator.standard_normal((len(root), count)))
        )
