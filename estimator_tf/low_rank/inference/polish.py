"""The last steps of a settled fit, in which the slow drift moves together with the pixels."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.field import slow_drift
from estimator_tf.low_rank.field.pixels import PixelPosterior
from estimator_tf.low_rank.inference.steps import pixel_posterior, pixel_step, take
from estimator_tf.low_rank.model.state import Products, State
from estimator_tf.low_rank.numerics.kept import Kept
from estimator_tf.low_rank.terms.term import Problem

_MOST_STEPS = 4
_LINEAR = 0.15
"""Of the photon noise. A step that moves nine pixels in ten by less needs no other after it."""


class Polished(NamedTuple):
    posterior: PixelPosterior
    """That of the last step."""
    state: State
    """To which it led."""


def with_slow_drift(problem: Problem, state: State) -> tuple[Problem, State]:
    """The same problem and state, with the slow drift among the pixels' unknowns."""
    observation = problem.observation
    passes = problem.passes.along(slow_drift.slow_functions(observation))
    freed = state._replace(drift=slow_drift.freed(observation, state.drift), products=Products())
    return problem._replace(passes=passes), freed


def polish(problem: Problem, state: State) -> Polished:
    problem, state = with_slow_drift(problem, state)
    star = problem.observation.carriers.star
    at = problem.passes.measure(state)
    steps_left = _MOST_STEPS
    while True:
        posterior = pixel_posterior(problem, at)
        step = pixel_step(problem, posterior)
        moves = (step.target.incoherent(star) - at.state.incoherent(star))[:, 0]
        sizes = np.abs(moves) / np.sqrt(posterior.photon_variance)
        if np.quantile(sizes[problem.observation.survey.usable], 0.9) < _LINEAR:
            return _without_products(posterior, step.target)
        at, length, _ = take(at, step, problem.passes.measure)
        steps_left -= 1
        if not (length and steps_left):
            return _without_products(posterior, at.state)
        del posterior  # Its factor is large.


def _without_products(posterior: PixelPosterior, state: State) -> Polished:
    """They are the largest arrays of a fit, and nothing needs them any more."""
    at = posterior.at._replace(state=posterior.at.state._replace(products=Products()))
    return Polished(posterior._replace(at=at, gram=Kept()), state._replace(products=Products()))
