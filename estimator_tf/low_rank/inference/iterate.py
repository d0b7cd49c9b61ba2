"""One round of the fit: a step of each pixel's unknowns, and then one of all that moves."""

from functools import partial

import numpy as np

from estimator_tf.low_rank.field.pixels import PixelPosterior
from estimator_tf.low_rank.inference.excursions import with_excursions
from estimator_tf.low_rank.inference.steps import (
    Taken,
    moving_step,
    pixel_posterior,
    pixel_step,
    smoothed,
    take,
)
from estimator_tf.low_rank.inference.stopping import judged, unsettled
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.state import Progress, State
from estimator_tf.low_rank.model.weights import pixel_weights
from estimator_tf.low_rank.terms.term import Problem
from hcil_sim.core.scales import ratio

_SWING = 0.6
"""Of the last move. A swing that undoes less dies away by itself in a few rounds."""
_DAMPED_IN_VAIN = 1 / 16
"""Of the moving step. A swing that outlasts four halvings of that step is the pixels' own."""
_COOLING = 3.0
"""Of the temperature in a round, which is about how fast the errors' squares fall."""


def iterate(problem: Problem, at: Measured) -> Measured:
    """The last round may end after the pixels' step, since the moving step reaches β only in the next."""
    before = at.state.progress
    in_use = problem.in_use(at.state)
    posterior = pixel_posterior(problem, at)
    first = _step_pixels(problem, posterior)
    if before.rounds > before.screened_at:
        progress = judged(problem, first.at.state, posterior)
        if progress.settled:
            return _ended(problem, first.at, progress)

    now = smoothed(problem, first.at, posterior)
    step = moving_step(now)
    earlier = None if step.target.spread is now.state.spread else now.state.spread
    second = take(now.at, step, partial(problem.passes.measure, earlier=earlier), before.length)
    progress = judged(problem, second.at.state, posterior, in_use)
    progress = progress._replace(
        stalled=not (first.length or second.length),
        length=min(_next_length(second, now.drift.curvature), _against_a_swing(before, progress)),
        taken=second.length or 1.0,
    )
    state = with_excursions(problem, second.at)
    if state is second.at.state:
        return _ended(problem, second.at, progress)
    return _ended(problem, problem.passes.measure(state), progress._replace(settled=False, stalled=False))


def _step_pixels(problem: Problem, posterior: PixelPosterior) -> Taken:
    """The pixels get new weights on the way. Once the fit is steady, the Fisher matrix stays as it is."""
    at = posterior.at
    weights = pixel_weights(problem.observation, at)
    fisher = at.reweighed(weights).fisher if at.state.progress.steady_rounds else None

    def measure(state: State) -> Measured:
        return problem.passes.measure(state._replace(weights=weights), moving=True, fisher=fisher)

    swings = at.state.progress.length < _DAMPED_IN_VAIN
    return take(at, pixel_step(problem, posterior), measure, 0.5 if swings else 1.0)


def _next_length(taken: Taken, curvature: float) -> float:
    """The parabola through the bound's slope and its fall says how long the step should have been."""
    promise = taken.length * curvature
    if not taken.length or promise <= taken.fall:
        return 1.0
    best = taken.length * promise / (2 * (promise - taken.fall))
    return float(np.clip(best, taken.length / 2, 1))


def _against_a_swing(before: Progress, after: Progress) -> float:
    """The length that ends a swing in which each round undoes the last; 1 if there is none.

    The priors are learned anew in each round, so no bound on the objective can show such a swing.
    """
    undone = -ratio(after.moves @ before.moves, before.moves @ before.moves)
    if undone < _SWING or not before.steady_rounds:
        return 1.0
    return float(before.taken / (1 + min(undone, 1)))


def _ended(problem: Problem, at: Measured, progress: Progress) -> Measured:
    """With the round counted. Near the minimum the terms review what they have in use."""
    progress = progress._replace(
        rounds=progress.rounds + 1, temperature=max(progress.temperature / _COOLING, 1.0)
    )
    at = at._replace(state=at.state._replace(progress=progress))
    if not (progress.near or progress.stalled):
        return at
    for term in problem.terms:
        state = term.review(problem, at)
        if state is not at.state:
            at = problem.passes.measure(state._replace(progress=unsettled(progress)))
    return at
