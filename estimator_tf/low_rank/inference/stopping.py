"""When the fit has stopped moving. Moves are those of each pixel's incoherent light, in standard errors."""

import numpy as np

from estimator_tf.low_rank.model.state import Progress, State
from estimator_tf.low_rank.numerics.schur import Schur
from estimator_tf.low_rank.terms.term import Problem
from hcil_sim.core.scales import ratio

_STEADY = 2.0
"""Until nine moves in ten are smaller, the residuals show the start's faults."""
_STEADY_TO_SETTLE = 3
"""Rounds, so that each optional term has had its test."""
_SETTLED_MEDIAN, _SETTLED_MOST, SETTLED_PIXEL = 0.015, 0.1, 0.3


def judged(
    problem: Problem, state: State, pixels: Schur, in_use: list[tuple[bool, ...]] | None = None
) -> Progress:
    """Settled if β no longer moves and the model has taken on nothing new.

    `in_use` is what the round began with, once it has ended.
    """
    (light, errors), last = _rough_estimate(problem, state, pixels), state.progress
    moves, steady = ratio(light - last.estimate, errors), last.steady_rounds
    seen = moves[problem.observation.survey.usable]
    if in_use:
        steady = (
            steady + bool(np.quantile(np.abs(seen), 0.9) < _STEADY) if in_use == problem.in_use(state) else 1
        )
    # What the rest of a shortened step would do must be small too.
    seen = seen * max(1, (1 - last.taken) / last.taken)
    small = abs(np.median(seen)) < _SETTLED_MEDIAN and np.quantile(np.abs(seen), 0.98) < _SETTLED_MOST
    settled = bool(steady >= _STEADY_TO_SETTLE and small)
    return last._replace(
        estimate=light, steady_rounds=steady, settled=settled, converged=np.abs(moves) < SETTLED_PIXEL
    )


def _rough_estimate(problem: Problem, state: State, pixels: Schur) -> tuple[np.ndarray, np.ndarray]:
    """The (N,) light over all views and its error, from a few draws of the static field."""
    exposures, carriers = problem.observation.survey.exposures, problem.observation.carriers
    shares, views = ratio(exposures, exposures.sum(axis=1, keepdims=True)), carriers.views
    static, shared = pixels.draws(16, np.random.default_rng(0))
    squares = (shares @ carriers.flux[:views])[:, None] * np.sum(
        static[:, : state.values["static"].shape[1]] ** 2, axis=1
    )
    shared = np.einsum("nv,nvs->ns", shares, shared[:, :views]) + squares - squares.mean(axis=1, keepdims=True)
    own = np.einsum("nv,nvw,nw->n", shares, pixels.free_covariance[:, :views, :views], shares)
    estimate = np.sum(shares * problem.passes.light(state)[:, :views], axis=1) - squares.mean(axis=1)
    return estimate, np.sqrt(own + np.mean(shared**2, axis=1))


def negligible(sizes: np.ndarray) -> bool:
    """Whether moves of these sizes, all in one direction, would leave the fit and each pixel settled."""
    return bool(sizes.mean() < _SETTLED_MEDIAN and sizes.max() < SETTLED_PIXEL)
