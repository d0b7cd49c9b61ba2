"""What the fit minimises.

    J = Σ_pixels w Σ_frames ⟨−log p(y | μ)⟩ / χ²  −  Σ log prior

⟨⟩ averages over the field's uncertainty P. A pixel's weight w, and the dispersion χ², are 1 unless the
residuals are too large for the detector's noise. They, P and the priors' variances are learned between the
steps, and a step holds them fixed.
"""

import numpy as np

from estimator_tf.low_rank.field import drift, offset, own_walk, slow_drift
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.terms.term import Problem


def objective(state: State, problem: Problem, dispersion: float = 1.0) -> float:
    """J, less a constant. A step needs only `data_cost`, since it carries a bound on the priors' part."""
    costs = problem.passes.measure(state).sums.cost
    return data_cost(costs, state.weights, dispersion) - log_prior(state, problem)


def data_cost(costs: np.ndarray, weights: np.ndarray, dispersion: float) -> float:
    """J's first sum, from each pixel's sum over the frames."""
    return float(weights @ costs) / dispersion


def log_prior(state: State, problem: Problem) -> float:
    """β and the overall gain have none."""
    observation = problem.observation
    parts = [
        problem.static_basis.log_prior(state.static),
        drift.log_prior(observation, state.drift),
        slow_drift.log_prior(state.drift.slow),
        own_walk.log_prior(observation, state.drift.own_walk),
        *(term.log_prior(state) for term in problem.terms),
    ]
    if observation.on_reference.any():
        parts.append(offset.log_prior(state.drift.offset))
    return sum(parts)
