"""A whole fit: iterate until it settles, leave out what it cannot explain, and go on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator_tf.compute.checkpoints import restored
from estimator_tf.compute.sweeps import Sweeper
from estimator_tf.low_rank.data.fast_commands import FastCommands
from estimator_tf.low_rank.data.observation import Excluded, Observation
from estimator_tf.low_rank.field.pixels import PixelPosterior
from estimator_tf.low_rank.field.static import StaticBasis
from estimator_tf.low_rank.inference.iterate import iterate
from estimator_tf.low_rank.inference.memory import Memory
from estimator_tf.low_rank.inference.screening import bursts, screened, without_frames
from estimator_tf.low_rank.inference.start import first_state, measured
from estimator_tf.low_rank.inference.steps import pixel_posterior
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.passes import Passes
from estimator_tf.low_rank.model.residuals import Residuals, gather_residuals
from estimator_tf.low_rank.model.state import Progress, State
from estimator_tf.low_rank.terms import TERMS
from estimator_tf.low_rank.terms.term import Problem
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log, progress

MOST_ROUNDS = 60
"""After the last screening."""
_USUAL_ROUNDS = 12
_MOST_SCREENINGS = 3
_STEADY_TO_SCREEN = 3
"""Rounds since the model or the data changed. Before that, a frame may fit badly only for the moment."""
_LONG_STRETCH = 0.01
"""Of the frames. So many bad ones have bent the drift's modes, which only a fresh start forgets."""


class Fit(NamedTuple):
    problem: Problem
    posterior: PixelPosterior
    """At the last state."""
    residuals: Residuals


def pose(observation: Observation, sweeper: Sweeper) -> Problem:
    terms = tuple(term(observation) for term in TERMS)
    return Problem(
        observation, Passes(observation, sweeper), StaticBasis(observation), FastCommands(observation), terms
    )


def run(
    observation: Observation,
    sweeper: Sweeper,
    stored: Bundle | None,
    keep: Callable[[State], None],
    memory: Memory | None = None,
) -> Fit:
    """`keep` is given each round's state. A later call goes on from the arrays of a `stored` one.

    Failing that, it starts from what the `memory` holds of the history's earlier frames.
    """
    problem = pose(observation, sweeper)
    state = first_state(problem)
    resumed = restored(state, stored) if stored else None
    if resumed:
        log.info(f"Resumed after round {resumed.progress.rounds}.")
        problem = pose(observation.without(resumed.excluded), sweeper)
        state = resumed
    elif memory:
        state = memory.recalled(problem, state)
    while True:
        at, excluded = _settle(problem, state, keep)
        state = at.state
        screenings = state.progress.screenings
        if excluded is None:
            posterior = pixel_posterior(problem, at)
            residuals = gather_residuals(problem.observation, problem.passes, at, posterior.schur)
            if screenings < _MOST_SCREENINGS:
                excluded = screened(problem.observation, residuals)
            if excluded is None:
                if memory:
                    memory.remember(problem, state)
                return Fit(problem, posterior, residuals)
            screenings += 1
            del posterior
        del at, problem
        problem = pose(observation.without(excluded), sweeper)
        state = _going_on(problem, state, screenings)


def _going_on(problem: Problem, state: State, screenings: int) -> State:
    """The state from which to fit a problem that leaves out more."""
    excluded = problem.observation.excluded
    if _ended(state.progress) and np.mean(excluded.frames & ~state.excluded.frames) > _LONG_STRETCH:
        state = first_state(problem)
    going = state.progress._replace(
        near=False, settled=False, stalled=False, screenings=screenings, screened_at=state.progress.rounds
    )
    return state._replace(excluded=excluded, progress=going)


def _ended(status: Progress) -> bool:
    return status.settled or status.stalled or status.rounds - status.screened_at >= MOST_ROUNDS


def _settle(problem: Problem, state: State, keep: Callable[[State], None]) -> tuple[Measured, Excluded | None]:
    """Iterate to the end, or until bursts show. Then also return what to leave out."""
    at = measured(problem, state)
    with progress("Fitting", _USUAL_ROUNDS) as advance:
        while not _ended(at.state.progress):
            status = at.state.progress
            if min(status.steady_rounds, status.rounds - status.screened_at) >= _STEADY_TO_SCREEN:
                excluded = without_frames(problem.observation, bursts(problem.observation, at))
                if excluded is not None:
                    return at, excluded
            at = iterate(problem, at)
            keep(at.state)
            if status.rounds - status.screened_at < _USUAL_ROUNDS - 1:
                advance(1)
        advance(_USUAL_ROUNDS)
    return at, None
