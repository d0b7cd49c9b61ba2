"""The drift's mean on the reference star, less that on the target: the jump across a slew.

It trades against the static field, which a bright star's frames pin down, and so is stepped with the pixels.
Its prior is what the walks predict from the frames on either side. A change of star may move the field in ways
that no mode has shown, so the variance outside the modes has a learned factor.
"""

import numpy as np
from scipy.linalg import solve_triangular

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import OffsetPrior, ReferenceOffset, State
from estimator_tf.low_rank.numerics.linalg import lower_root
from estimator_tf.low_rank.numerics.smoother import DriftPosterior

_LARGEST_CHANGE = 10.0
_DRAWS = 32


def first_offset(observation: Observation) -> ReferenceOffset:
    """It may be as bright as the speckles, until they are known."""
    sizes = observation.drift_span.sizes
    no_root = np.zeros((len(sizes), 0), np.float32)
    root = no_root
    if observation.on_reference.any():
        root = np.diag(sizes * np.sqrt(observation.survey.levels[:, 0].sum() / (sizes @ sizes)))
    return ReferenceOffset(np.zeros(len(sizes)), OffsetPrior(root.astype(np.float32), no_root, 1.0))


def prior_root(prior: OffsetPrior) -> np.ndarray:
    """(K′, K′) lower triangular, of the prior's covariance."""
    covariance = prior.shape_root @ prior.shape_root.T
    covariance *= prior.factor
    covariance += prior.walk_root @ prior.walk_root.T
    return lower_root(covariance).astype(np.float32)


def log_prior(offset: ReferenceOffset) -> float:
    """Less a constant."""
    amounts = solve_triangular(prior_root(offset.prior), offset.deviation, lower=True)
    return -float(amounts @ amounts) / 2


def learned_prior(prior: OffsetPrior, root: np.ndarray, amounts: np.ndarray, errors: np.ndarray) -> OffsetPrior:
    """With the factor moved by MacKay's fixed point.

    Takes the `prior_root`, the estimated amounts of its columns, and a root of their posterior covariance.
    """
    if not prior.shape_root.any():
        return prior
    shape_root = np.float32(np.sqrt(prior.factor)) * prior.shape_root
    shape_amounts = solve_triangular(root, amounts.astype(np.float32), lower=True, trans="T") @ shape_root
    # The freedom is a trace, which draws of the shapes' part measure.
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (shape_root.shape[1], _DRAWS))
    draws = solve_triangular(root, shape_root @ signs, lower=True)
    freedom = (np.sum(draws**2, dtype=float) - np.sum((draws.T @ errors) ** 2, dtype=float)) / _DRAWS
    squares = np.sum(shape_amounts**2, dtype=float)
    change = np.clip((squares + 1) / (max(freedom, 0) + 1), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return prior._replace(factor=max(prior.factor * float(change), 1.0))


def predicted_anew(state: State, posterior: DriftPosterior) -> ReferenceOffset:
    """The same jump, against what this round's walks predict."""
    predicted = posterior.offset
    jump = predicted.readout @ state.drift.coefficients
    prior = OffsetPrior(predicted.walk_root, predicted.shape_root, state.drift.offset.prior.factor)
    return ReferenceOffset((jump - predicted.mean).astype(float), prior)
