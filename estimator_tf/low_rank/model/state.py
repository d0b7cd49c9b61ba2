"""Where a fit stands. A state never changes: a step makes the next one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Excluded
from estimator_tf.low_rank.model.objective import MovingSums, PixelSums


class Spread(NamedTuple):
    """The uncertainty of the moving field, which a step holds fixed and learns for the next."""

    covariance: np.ndarray
    """(N, 2L, 2L) P."""
    scale: np.ndarray
    """(T,) κ, with a mean of 1."""
    walk_share: float
    """The share of P that is the walks' rather than their shapes'. A gain on the field scales that share."""

    @property
    def intensity(self) -> np.ndarray:
        """(N,) tr P."""
        return np.trace(self.covariance, axis1=1, axis2=2)

    def toward(self, other: "Spread", length: float) -> "Spread":
        return Spread._make(now + length * (new - now) for now, new in zip(self, other))  # type: ignore[operator]


class Progress(NamedTuple):
    estimate: np.ndarray
    """(N,) of the incoherent light, by which the next round's change is judged."""
    converged: np.ndarray
    """(N,) whether the pixel's last change was small."""
    rounds: int = 0
    steady_rounds: int = 0
    """Since the estimate came within its errors of the minimum, or the model took on a term."""
    settled: bool = False
    stalled: bool = False
    """Whether no step of the last round stood."""
    length: float = 1.0
    """The share of the next moving step to try first."""
    taken: float = 1.0
    """The share of the last one that stood."""
    screenings: int = 0
    """How often data were left out."""
    screened_at: int = 0
    """The round after which that last happened."""


class State(NamedTuple):
    values: Mapping[str, np.ndarray]
    """Each term's unknowns, and the five sums of them that the model reads:

    `coefficients` (T, K) c; `local` (N, 2L, R) ρ; `pixel_gain` (N,) log γ; `static` (N, 2L) s; and `intensity`
    (N, J), which is β + |s|² + tr P. The counts fix that sum, so it stays as it is while s and P change.
    """
    priors: Mapping[str, Any]
    """Each term's learned scales, by its name."""
    spread: Spread
    weights: np.ndarray
    """(N,) w."""
    excluded: Excluded
    progress: Progress


class Measured(NamedTuple):
    """A state, with what a pass over the data finds there."""

    state: State
    sums: PixelSums
    moving: MovingSums | None

    @property
    def dispersion(self) -> float:
        """χ²: the residuals' variance over the detector's, and at least 1."""
        return max(float(self.sums.misfit.sum() / self.sums.samples.sum()), 1.0)
