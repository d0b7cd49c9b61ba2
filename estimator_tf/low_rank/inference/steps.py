"""The two steps of a round, and how far each is taken.

A step stands only if a pass over the data shows that their cost fell by more than the priors' can have risen.
It is shortened until it does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.field import pixels
from estimator_tf.low_rank.field.drift import SPREAD_MOVED, drift_step, smooth_drift
from estimator_tf.low_rank.field.gain import with_gain
from estimator_tf.low_rank.field.own_walk import with_own_walk
from estimator_tf.low_rank.field.pixels import PixelPosterior
from estimator_tf.low_rank.inference.objective import data_cost
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.state import State, Step
from estimator_tf.low_rank.terms.term import Problem, Round

_MOST_TRIES = 10
_ROUNDING = 1.0
"""Of the cost's sum in single precision."""


class Taken(NamedTuple):
    at: Measured
    """Where the step led."""
    length: float
    """The share of it that stood; 0 if none did."""
    fall: float
    """How far the objective fell at least."""


def pixel_posterior(problem: Problem, at: Measured) -> PixelPosterior:
    return pixels.pixel_posterior(problem.observation, problem.static_basis, at)


def pixel_step(problem: Problem, posterior: PixelPosterior) -> Step:
    """Of all that is steady in a pixel."""
    solution = pixels.solve_pixels(problem.observation, posterior)
    step = pixels.pixel_step(problem.observation, problem.static_basis, posterior, solution)
    for term in problem.terms:
        step = step.then(term.after_pixels(posterior, step.target))
    return step


def smoothed(problem: Problem, at: Measured, posterior: PixelPosterior) -> Round:
    """The round, with the drift's posterior."""
    if at.moving is None:
        at = problem.passes.measure(at.state, moving=True, fisher=at.fisher)
    drift, information = smooth_drift(problem.observation, at)
    state = at.state._replace(products=at.state.products._replace(drift_information=information))
    return Round(problem, at._replace(state=state), posterior, drift)


def moving_step(now: Round) -> Step:
    """Of all that moves the field in time. Each part steps from what those before it leave."""
    observation = now.problem.observation
    step = drift_step(observation, now.at, now.drift)
    step = with_own_walk(observation, now.at, now.drift, step)
    for term in now.problem.terms:
        step = term.moving_step(now, step)
    step = with_gain(now.at, now.drift, step)
    # The field cannot be less certain than its pixel is bright.
    spread = step.target.spread
    excess = np.maximum(spread.intensity / (observation.survey.level / 2), 1)
    spread = spread._replace(covariance=spread.covariance / excess[:, None, None])
    # One that has hardly moved stays, so that a pass need not find the cost under two.
    if spread.is_near(now.state.spread, SPREAD_MOVED):
        spread = now.state.spread
    return step.then(step.target._replace(spread=spread))


def take(at: Measured, step: Step, measure: Callable[[State], Measured], length: float = 1.0) -> Taken:
    """Try that share of the step, and then half as much. `measure` makes the pass."""
    weights = at.state.weights
    for _ in range(_MOST_TRIES):
        new = measure(at.state.toward(step.target, length))
        fall = (
            data_cost(at.sums.cost - new.sums.earlier_cost, weights, at.dispersion) - length * step.prior_rise
        )
        if fall > -_ROUNDING and new.finite:
            return Taken(new, length, fall)
        length /= 2
    return Taken(at, 0.0, 0.0)
