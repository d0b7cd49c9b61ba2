"""When the fit has stopped moving. Moves are those of each pixel's incoherent light, in standard errors."""

import numpy as np

from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.static import StaticPosterior

_CALM = 2.0
_SETTLED_MEDIAN, _SETTLED_MOST, SETTLED_PIXEL = 0.015, 0.1, 0.3


def rough_estimate(
    observation: Observation, posterior: StaticPosterior, light: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (N,) light over all views and its error, from (N, J) β and a few draws of the static field."""
    views = observation.terms.views
    shares = observation.exposures / (observation.exposures.sum(axis=1, keepdims=True) + 1e-30)
    static, shared = posterior.errors(16, np.random.default_rng(0))
    squares, flux = np.sum(static**2, axis=1), shares @ observation.terms.flux[:views]
    shared = (
        np.einsum("nv,nvs->ns", shares, shared[:, :views])
        + flux[:, None] * (squares.T - squares.mean(axis=1)).T
    )
    own = np.einsum("nv,nvw,nw->n", shares, posterior.light_covariance[:, :views, :views], shares)
    estimate = np.sum(shares * light[:, :views], axis=1) - flux * squares.mean(axis=1)
    return estimate, np.sqrt(own + np.mean(shared**2, axis=1) + 1e-30)


def calm(moves: np.ndarray) -> bool:
    """Until a round is, the residuals show the start's faults."""
    return bool(np.quantile(np.abs(moves), 0.9) < _CALM)


def still(moves: np.ndarray, taken: float) -> bool:
    """The moves follow a step of which the share `taken` stood. What the rest would do must be small too."""
    moves = moves * max(1, (1 - taken) / taken)
    return bool(abs(np.median(moves)) < _SETTLED_MEDIAN and np.quantile(np.abs(moves), 0.98) < _SETTLED_MOST)


def negligible(sizes: np.ndarray) -> bool:
    """Whether moves of these sizes, all in one direction, would leave the fit and each pixel settled."""
    return bool(sizes.mean() < _SETTLED_MEDIAN and sizes.max() < SETTLED_PIXEL)
