"""A state, with what a pass over the data finds there."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.model.layout import Layout
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.model.sums import PixelSums

_LARGEST_SUM = 1e18
"""Single precision must also hold the products that a step takes of the sums."""


class MovingSums(NamedTuple):
    """What a step of the moving field needs."""

    by_drift: np.ndarray
    """(T, K′) the cost's gradient."""
    information: np.ndarray
    """(T,) on the field, summed over pixels."""
    by_own_walk: np.ndarray
    """(N, 2L, R)."""


class Measured(NamedTuple):
    state: State
    layout: Layout
    sums: PixelSums
    frame_misfit: np.ndarray
    """(T,) χ²."""
    fisher: np.ndarray
    """(N, p, p). It changes little in a step, so it may be that of the state before."""
    moving: MovingSums | None

    @property
    def dispersion(self) -> float:
        """χ²: the residuals' variance over the detector's, and at least the temperature."""
        return max(float(self.sums.misfit.sum() / self.sums.samples.sum()), self.state.progress.temperature)

    @property
    def gradient(self) -> np.ndarray:
        """(N, p) by each pixel's unknowns. A gain on the field also scales the walks' share of P."""
        gradient = self.sums.gradient.copy()
        gradient[:, self.layout.gain] += self.state.spread.walk_share * self.sums.by_spread
        return np.asarray(gradient / self.dispersion)

    @property
    def finite(self) -> bool:
        parts = (self.sums.cost, self.sums.gradient, self.fisher, *(self.moving or ()))
        return all(part.min() > -_LARGEST_SUM and part.max() < _LARGEST_SUM for part in parts)

    def reweighed(self, weights: np.ndarray) -> "Measured":
        """Under other (N,) weights, without what cannot be had for those."""
        factors = weights / self.state.weights
        sums = self.sums._replace(
            misfit=factors * self.sums.misfit,
            by_spread=factors * self.sums.by_spread,
            gradient=factors[:, None] * self.sums.gradient,
        )
        fisher = factors[:, None, None] * self.fisher
        return self._replace(state=self.state._replace(weights=weights), sums=sums, fisher=fisher, moving=None)
