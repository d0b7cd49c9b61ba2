"""The last steps of a settled fit, in which the slow drift moves together with the pixels."""

from itertools import count

import numpy as np

from estimator_tf.low_rank.inference.iterate import moved, pixel_posterior, pixel_step, take
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.terms.slow_drift import SlowDrift
from estimator_tf.low_rank.terms.term import Problem, Round

_MOST_STEPS = 4
_LINEAR = 0.15
"""Of the photon noise. A step that moves nine pixels in ten by less needs no other after it."""


def polish(problem: Problem, state: State) -> tuple[Round, State]:
    """The last of these rounds, whose posterior is the widest, and the state to which it leads."""
    slow, (first, second) = SlowDrift(problem.observation), (problem.terms[:2], problem.terms[2:])
    problem = Problem(problem.observation, problem.passes.along(slow.functions), (*first, slow, *second))
    at = problem.passes.measure(
        state._replace(priors={**state.priors, slow.name: slow.start({})[1]}), moving=False
    )
    for steps in count(1):
        step = pixel_step(now := pixel_posterior(problem, at))
        state, noise = moved(at.state, step, 1.0), np.sqrt(now.pixels.free_covariance[:, 0, 0])
        moves = (problem.passes.light(state) - problem.passes.light(at.state))[:, 0] / noise
        if np.quantile(np.abs(moves[problem.observation.survey.usable]), 0.9) < _LINEAR:
            return now, state
        at, length, _ = take(problem, at, step, 1.0, False, at.state.weights)
        if steps == _MOST_STEPS or not length:
            break
    return now, at.state
