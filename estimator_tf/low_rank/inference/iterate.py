"""One round of the fit: a step of each pixel's unknowns, and then one of all that moves.

A step stands only if a pass over the data shows that their cost fell by more than the priors' can have risen.
It is shortened until it does.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimator_tf.low_rank.inference.start import finite
from estimator_tf.low_rank.inference.stopping import judged
from estimator_tf.low_rank.inference.weights import pixel_weights
from estimator_tf.low_rank.model.state import Measured, State
from estimator_tf.low_rank.numerics.schur import Schur
from estimator_tf.low_rank.terms.term import Problem, Round, Step, pixel_gradient

_SHORTER, _MOST_TRIES = 0.5, 10
_ROUNDING = 1.0
"""Of the cost's sum in single precision."""


def iterate(problem: Problem, at: Measured) -> Measured:
    """The last round may end after the pixels' step, since the moving step reaches β only in the next."""
    before, now = at.state.progress, pixel_posterior(problem, at)
    in_use, pixels = problem.in_use(at.state), now.pixels
    at, pixels_moved, _ = take(problem, at, pixel_step(now), 1.0, True, pixel_weights(problem.observation, at))
    if before.rounds > before.screened_at and (progress := judged(problem, at.state, pixels)).settled:
        return at._replace(state=at.state._replace(progress=progress._replace(rounds=before.rounds + 1)))
    now = replace(now, at=with_moving_sums(problem, at))
    at, taken, fall = take(problem, now.at, moving_step(now), before.length, False, at.state.weights)
    length = 1.0
    if taken:  # The parabola through the bound's slope and its fall says how long the step should have been.
        promise = taken * now.walks.curvature
        length = (
            float(np.clip(taken * promise / (2 * (promise - fall)), taken / 2, 1)) if promise > fall else 1.0
        )
    progress = judged(problem, at.state, pixels, in_use)._replace(
        rounds=before.rounds + 1, stalled=not (pixels_moved or taken), length=length, taken=taken or 1.0
    )
    return at._replace(state=at.state._replace(progress=progress))


def pixel_posterior(problem: Problem, at: Measured) -> Round:
    """The shared unknowns come in the reverse of the terms' order. So the static field's are last, and its
    error needs only the last columns of the triangular root.
    """
    owners, rows = zip(*((term.name, part) for term in problem.terms for part in term.rows(at.state)))
    state, flux, fisher = at.state, problem.observation.carriers.flux, at.sums.fisher / at.dispersion
    # Averaging over P bends the cost in s as a dither of that covariance would.
    starlight = np.einsum("j,njk,k->n", flux, fisher[:, : len(flux), : len(flux)], flux)
    static = slice(len(flux), len(flux) + state.values["static"].shape[1])
    fisher[:, static, static] += 4 * starlight[:, None, None] * state.spread.covariance
    values = np.zeros((len(fisher), fisher.shape[1] - len(flux)))
    owned = [part for part in rows if part.own is not None]
    own = np.zeros((len(fisher), *[max(part.shared.rows.stop for part in owned)] * 2))
    for part in rows:
        values[:, part.shared.rows] += part.values
    for part in owned:
        own[:, part.shared.rows, part.shared.rows] = part.own
    shared = [(name, part.shared) for name, part in zip(owners, rows) if len(part.shared.variances)][::-1]
    return Round(
        problem,
        at,
        Schur(fisher, len(flux), own, [part for _, part in shared]),
        values,
        [name for name, _ in shared],
    )


def pixel_step(now: Round) -> Step:
    solution = now.pixels.solve(now.values, pixel_gradient(now.at))
    step = Step({"intensity": solution.free}, 0.0, {}, now.state.spread)
    for term in now.problem.terms:
        step = term.pixel_step(now, solution, step)
    return step


def with_moving_sums(problem: Problem, at: Measured) -> Measured:
    return at if at.moving else problem.passes.measure(at.state, moving=True)


def moving_steps(now: Round) -> Iterator[Step]:
    """The step so far, after each term that adds to it."""
    step = Step({}, 0.0, {}, now.state.spread)
    for term in now.problem.terms:
        if (longer := term.moving_step(now, step)) is not step:
            yield (step := longer)


def moving_step(now: Round) -> Step:
    (step,) = deque(moving_steps(now), 1)
    # The field cannot be less certain than its pixel is bright.
    excess = np.maximum(step.spread.intensity / (now.problem.observation.survey.level / 2), 1)
    return step._replace(spread=step.spread._replace(covariance=step.spread.covariance / excess[:, None, None]))


def take(
    problem: Problem, at: Measured, step: Step, length: float, moving: bool, weights: np.ndarray
) -> tuple[Measured, float, float]:
    """Where the step led, the length at which it stood or 0, and how far the objective fell at least."""
    for _ in range(_MOST_TRIES):
        new = problem.passes.measure(
            moved(at.state, step, length)._replace(weights=weights), moving, at.state.spread
        )
        fall = (
            at.state.weights @ (at.sums.cost - new.sums.earlier_cost) / at.dispersion - length * step.prior_rise
        )
        if fall > -_ROUNDING and finite(new):
            return new, length, fall
        length *= _SHORTER
    return at, 0.0, 0.0


def moved(state: State, step: Step, length: float) -> State:
    """A value that is still empty starts from zero."""
    values = {
        name: (state.values[name] if state.values[name].size else 0) + length * change
        for name, change in step.changes.items()
    }
    spread = state.spread.toward(step.spread, length)
    return state._replace(
        values={**state.values, **values}, priors={**state.priors, **step.priors}, spread=spread
    )
