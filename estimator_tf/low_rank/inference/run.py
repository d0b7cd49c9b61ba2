"""A whole fit: iterate until it settles, leave out what it cannot explain, and go on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator_tf.compute.checkpoints import restored
from estimator_tf.compute.sweeps import Sweeper
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.inference.iterate import iterate, pixel_posterior
from estimator_tf.low_rank.inference.screening import screened
from estimator_tf.low_rank.inference.start import first_state, measured
from estimator_tf.low_rank.model.passes import Passes
from estimator_tf.low_rank.model.residuals import Residuals, gather_residuals
from estimator_tf.low_rank.model.state import Measured, State
from estimator_tf.low_rank.terms import TERMS
from estimator_tf.low_rank.terms.term import Problem, Round
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log, progress

MOST_ROUNDS, _USUAL_ROUNDS, _MOST_SCREENINGS = 60, 12, 3


class Fit(NamedTuple):
    last: Round
    residuals: Residuals


def pose(observation: Observation, sweeper: Sweeper) -> Problem:
    return Problem(observation, Passes(observation, sweeper), tuple(term(observation) for term in TERMS))


def run(
    observation: Observation, sweeper: Sweeper, stored: Bundle | None, keep: Callable[[State], None]
) -> Fit:
    """`keep` is given each round's state. A later call goes on from the arrays of a `stored` one."""
    problem = pose(observation, sweeper)
    state = first_state(problem)
    if stored and (resumed := restored(state, stored)):
        log.info(f"Resumed after round {resumed.progress.rounds}.")
        problem, state = pose(observation.without(resumed.excluded), sweeper), resumed
    while True:
        last = pixel_posterior(problem, _settle(problem, state, keep))
        state = last.state
        residuals = gather_residuals(problem.observation, problem.passes, last.at, last.pixels)
        if state.progress.screenings == _MOST_SCREENINGS or not (
            excluded := screened(problem.observation, residuals)
        ):
            return Fit(last, residuals)
        del last, problem
        problem, screenings = pose(observation.without(excluded), sweeper), state.progress.screenings + 1
        if np.mean(excluded.frames & ~state.excluded.frames) > 0.01:
            state = first_state(
                problem
            )  # A long stretch has bent the drift's modes, which a fresh start forgets.
        going = state.progress._replace(
            settled=False, stalled=False, screenings=screenings, screened_at=state.progress.rounds
        )
        state = state._replace(excluded=excluded, progress=going)


def _settle(problem: Problem, state: State, keep: Callable[[State], None]) -> Measured:
    at = measured(problem, state)
    with progress("Fitting", _USUAL_ROUNDS) as advance:
        while not (
            (now := at.state.progress).settled or now.stalled or now.rounds - now.screened_at >= MOST_ROUNDS
        ):
            at = iterate(problem, at)
            keep(at.state)
            advance(int(now.rounds - now.screened_at < _USUAL_ROUNDS - 1))
        advance(_USUAL_ROUNDS)
    return at
