"""Where a fit stands, and what that means for the model's inputs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimator_tf.low_rank.observation import Observation

_FOLLOWING_FRAMES = 8
"""About how long a loop takes to follow the drift."""


class State(NamedTuple):
    """The unknowns."""

    coefficients: np.ndarray
    """(T, K) c: the commands' field plus the drift."""
    drift: np.ndarray
    """(T, K') its part of the leading coefficients."""
    wander: np.ndarray
    """(N, 2L, R) ρ."""
    gain: np.ndarray
    """() the true field over the Jacobian's."""
    calibration: np.ndarray
    """The errors of the actuators and mirrors; see `calibration`."""
    static: np.ndarray
    """(N, 2L) s."""
    intensity: np.ndarray
    """(N, J) β + |s|² + tr P. The counts fix this sum, so it stays still while s and P change."""
    phases: np.ndarray = np.zeros((0, 0))
    """Those of the actuators; see `phases`. Empty until they show."""
    turned: np.ndarray = np.zeros((0, 0), np.float32)
    """(T, K") their part of the leading coefficients."""

    def moved(self, step: Mapping[str, np.ndarray], length: float) -> "State":
        """`step` names the unknowns that change."""
        return self._replace(**{name: getattr(self, name) + length * change for name, change in step.items()})


class Uncertainty(NamedTuple):
    """What a step holds fixed, and learns for the next."""

    covariance: np.ndarray
    """(N, 2L, 2L) P."""
    scale: np.ndarray
    """(T,) κ, with a mean of 1."""
    walking: float
    """The share of P that is the walks' rather than their shapes'. A gain on the drift scales that share."""
    trust: np.ndarray
    """(N,)."""

    def toward(self, other: "Uncertainty", length: float) -> "Uncertainty":
        return Uncertainty(
            self.covariance + length * (other.covariance - self.covariance),
            self.scale + length * (other.scale - self.scale),
            self.walking + length * (other.walking - self.walking),
            other.trust,
        )


def slow_part(series: np.ndarray, weights: np.ndarray, frames: float) -> np.ndarray:
    """(T, k) series smoothed over that many frames under (T,) weights, less their mean."""
    column = weights[:, None].astype(np.float32)
    slow = gaussian_filter1d(series * column, frames, axis=0, truncate=3)
    slow /= gaussian_filter1d(column, frames, axis=0, truncate=3)
    return slow - column.T @ slow / column.sum()


def first_state(observation: Observation, calibration: int) -> State:
    """The loop cancels the drift, so the commands' slow part is minus the drift."""
    pixels, depth, size = observation.drift_span.fields.shape
    drift = -slow_part(observation.control[:, :size], observation.weights, _FOLLOWING_FRAMES)
    coefficients = observation.control.copy()
    coefficients[:, :size] += drift
    intensity = np.zeros((pixels, observation.terms.values.shape[1]))
    intensity[:, : observation.terms.views] = observation.levels / 2
    wander = np.zeros((pixels, depth, observation.cosines.shape[1]), np.float32)
    return State(
        coefficients, drift, wander, np.ones(()), np.zeros(calibration), np.zeros((pixels, depth)), intensity
    )
