"""The objective against a direct sum, each step against the objective, and its gradient at the result."""

import contextlib
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import xlogy

from estimator_tf.compute.checkpoints import flattened
from estimator_tf.low_rank.field import slow_drift
from estimator_tf.low_rank.field.drift import _misfit_curvature, field_information
from estimator_tf.low_rank.inference import steps
from estimator_tf.low_rank.inference.iterate import _step_pixels, iterate
from estimator_tf.low_rank.inference.objective import objective
from estimator_tf.low_rank.inference.polish import with_slow_drift
from estimator_tf.low_rank.numerics.walks import without_levels
from estimator_tf.low_rank.terms import Mirrors
from tiny import dark_hole, dense_counts, dense_static_prior, posed, term

KINDS = pytest.mark.parametrize("kind", [{}, {"bands": 2, "dig": 16}], ids=["one wavelength", "band and dig"])


@contextlib.contextmanager
def after(rounds, kind, **changes):
    with posed(rounds, **{"wavelengths": None, "actuator_mask": None} | dark_hole(**kind) | changes) as found:
        yield found


def with_every_prior(problem, at):
    """The optional unknowns are switched on, whatever the data say."""
    state = at.state
    mirrors = term(problem, Mirrors)
    state = mirrors.holding(state, mirrors.record(state)._replace(gain_variance=1e-3))
    state = state._replace(
        gains=state.gains._replace(pixel_variance=1e-3),
        drift=state.drift._replace(own_walk=state.drift.own_walk._replace(step_variance=1e-3)),
        progress=state.progress._replace(steady_rounds=1, near=False),
    )
    return problem.passes.measure(state)


def direct_sum(problem, state):
    observation, drift = problem.observation, state.drift
    counts = observation.history.counts().T.astype(float)
    mean, variance = dense_counts(observation, state)
    variance += (0.03 * 0.05 * observation.survey.levels @ observation.carriers.values.T) ** 2
    sides = mean + np.sqrt(variance) * np.array([-1, 1])[:, None, None]
    costs = np.mean(sides - counts - xlogy(counts, sides / np.maximum(counts, 1)), axis=0)
    squares = [
        state.static.field.ravel()
        @ np.linalg.solve(dense_static_prior(problem, state), state.static.field.ravel()),
        np.sum(drift.own_walk.amounts**2 * observation.stiffness) / drift.own_walk.step_variance,
        np.sum(state.gains.by_pixel**2) / state.gains.pixel_variance,
        np.sum(state.calibration["mirrors"].values ** 2) / state.calibration["mirrors"].gain_variance,
    ]
    # The step from the reference star to the target is the offset's, and not the walks'.
    within = np.diff(observation.on_reference.astype(int)) == 0
    squares.append(
        np.sum(
            np.diff(drift.coefficients @ drift.process.readout, axis=0)[within] ** 2
            / drift.process.spectra.steps
        )
    )
    if observation.on_reference.any():
        walks, shapes, factor = drift.offset.prior
        covariance = walks @ walks.T + factor * shapes @ shapes.T
        squares.append(drift.offset.deviation @ np.linalg.solve(covariance, drift.offset.deviation))
    assert min(squares) > 0.01
    return state.weights @ costs.sum(axis=1) + sum(squares) / 2


@KINDS
def test_the_objective_is_the_direct_sum(kind):
    with after(3, kind) as (problem, at):
        state = iterate(problem, with_every_prior(problem, at)).state
        state = state._replace(weights=np.linspace(0.5, 1, len(state.weights)))
        assert objective(state, problem) == pytest.approx(direct_sum(problem, state), abs=0.02)


@KINDS
@pytest.mark.parametrize("rounds", [1, 2, 4])
@pytest.mark.parametrize("length", [1, 0.5])
@pytest.mark.parametrize("polishing", [False, True])
def test_each_step_of_the_pixels_lowers_the_objective(kind, rounds, length, polishing):
    with after(rounds, kind) as (problem, at):
        at = with_every_prior(problem, at)
        if polishing:
            problem, state = with_slow_drift(problem, at.state)
            at = problem.passes.measure(state)
        step = steps.pixel_step(problem, steps.pixel_posterior(problem, at))
        taken = steps.take(at, step, problem.passes.measure, length)
        # This step learns its priors afterwards, so it is judged under the old ones.
        end = taken.at.state.toward(at.state.scaled(taken.at.state.gains.overall / at.state.gains.overall), 0)
        before, after_it = (objective(state, problem, at.dispersion) for state in (at.state, end))
        assert taken.length == length and before - after_it > max(taken.fall - 0.1, 0)


@KINDS
@pytest.mark.parametrize("rounds", [1, 2, 4])
def test_each_step_of_the_moving_field_lowers_the_objective(kind, rounds):
    with after(rounds, kind) as (problem, at):
        at = with_every_prior(problem, at)
        pixels = steps.pixel_posterior(problem, at)
        now = steps.smoothed(problem, at, pixels)
        step = steps.moving_step(now)
        taken = steps.take(now.at, step, partial(problem.passes.measure, earlier=at.state.spread))
        # This step learns its priors first. They forbid a drift beside the new walks, so that goes.
        start = now.state.toward(step.target, 0)
        process, drift = start.drift.process, start.drift.coefficients
        varying = without_levels(drift, problem.observation.frame_weights, problem.observation.on_reference)
        beside = varying - varying @ process.readout @ process.directions.T
        start = start.moved(drift=-beside)
        end = taken.at.state._replace(spread=at.state.spread)
        end = end._replace(drift=end.drift._replace(offset=start.drift.offset))
        assert taken.length and objective(end, problem, at.dispersion) < objective(
            start, problem, at.dispersion
        )
        assert end.drift.own_walk.amounts.any() and len(process.spectra.steps)


def test_the_pixels_own_walks_do_not_follow_a_drift_in_frames_that_were_left_out():
    with after(2, {}) as (problem, at):
        at = with_every_prior(problem, at)
        now = steps.smoothed(problem, at, steps.pixel_posterior(problem, at))
        late = np.arange(96) >= 80
        observation = problem.observation.without(problem.observation.excluded._replace(frames=late))
        step = steps.drift_step(observation, now.at, now.drift)

        def amounts(moved):
            drift = SimpleNamespace(change=now.drift.change + np.float32(5) * moved[:, None])
            return steps.with_own_walk(observation, now.at, drift, step).target.drift.own_walk.amounts

        assert np.array_equal(amounts(late), amounts(late & ~late))
        assert not np.allclose(amounts(late[::-1]), amounts(late))


def test_a_step_that_raises_the_objective_is_shortened():
    with after(1, {}) as (problem, at):
        step = steps.pixel_step(problem, steps.pixel_posterior(problem, at))
        assert steps.take(at, step, problem.passes.measure, 16).length in (1, 2)


@pytest.mark.parametrize("moving, pixels", [(1, 1), (1 / 8, 1), (1 / 32, 0.5)])
def test_the_pixels_step_is_halved_once_a_swing_has_outlasted_the_other_steps_damping(moving, pixels):
    with after(2, {}) as (problem, at):
        at = at._replace(state=at.state._replace(progress=at.state.progress._replace(length=moving)))
        assert _step_pixels(problem, steps.pixel_posterior(problem, at)).length == pixels


def nudges(problem, state):
    """For each kind of unknown, a function from a small number to a state."""
    observation, generator = problem.observation, np.random.default_rng(0)
    drift, process = state.drift, state.drift.process
    light = generator.standard_normal(state.light.shape)
    yield "light", lambda size: state._replace(light=state.light + size * light)

    static = problem.static_basis.fields @ generator.standard_normal(len(state.static.amounts))
    yield (
        "static",
        lambda size: state._replace(static=state.static._replace(field=state.static.field + size * static)),
    )

    def gain(size):
        factor = 1 + size / 30
        return state._replace(
            control=factor * state.control, drift=drift.scaled(factor), spread=state.spread.scaled(factor)
        )

    yield "gain", gain

    change = generator.standard_normal(drift.slow.amounts.shape)
    if change.size:
        series = slow_drift.slow_functions(observation) @ change
        slow = lambda size: drift.slow._replace(amounts=drift.slow.amounts + size * change)  # noqa: E731
        yield (
            "slow",
            lambda size: state._replace(drift=drift._replace(slow=slow(size))).moved(drift=size * series),
        )
    else:
        walks = np.cumsum(
            generator.standard_normal((len(drift.coefficients), len(process.spectra.steps))), axis=0
        )
        for group in (observation.on_reference, ~observation.on_reference):
            walks[group] -= walks[group].mean(axis=0) if group.any() else 0
        yield (
            "walks",
            lambda size: state.moved(
                drift=size * walks * np.sqrt(process.spectra.steps) @ process.directions.T
            ),
        )

    if observation.on_reference.any():
        jump = generator.standard_normal(len(drift.offset.deviation)) / 10

        def offset(size):
            moved = drift._replace(offset=drift.offset._replace(deviation=drift.offset.deviation + size * jump))
            return state._replace(drift=moved).moved(drift=size * np.outer(observation.on_reference, jump))

        yield "offset", offset


def sigmas_from_the_minimum(problem, at):
    """Along each nudge, by finite differences of about one standard error."""
    found = {}
    middle = objective(at.state, problem, at.dispersion)
    for name, nudged in nudges(problem, at.state):
        size = 0.1
        for _ in range(3):
            up, down = (objective(nudged(sign * size), problem, at.dispersion) for sign in (1, -1))
            curvature = abs(up + down - 2 * middle)
            size /= np.sqrt(curvature)
        found[name] = abs(up - down) / 2 / np.sqrt(curvature)
    return found


@KINDS
def test_the_objectives_gradient_vanishes_at_the_result(kind):
    with after(1, kind) as (problem, at):
        assert max(sigmas_from_the_minimum(problem, at).values()) > 1
        for _ in range(25):
            at = iterate(
                problem, at._replace(state=at.state._replace(progress=at.state.progress._replace(estimate=0)))
            )
        assert max(sigmas_from_the_minimum(problem, at).values()) < 0.1, sigmas_from_the_minimum(problem, at)

        problem, state = with_slow_drift(problem, at.state)
        for _ in range(12):
            prior = state.static.prior
            state = steps.pixel_step(
                problem, steps.pixel_posterior(problem, problem.passes.measure(state))
            ).target
        # A step learns its priors afterwards, so it is judged under those that it had.
        state = state._replace(static=state.static._replace(prior=prior))
        found = sigmas_from_the_minimum(problem, problem.passes.measure(state))
        assert "slow" in found and max(found.values()) < 0.1, found


def test_a_round_leaves_its_state_as_it_was():
    with after(2, {"bands": 2, "dig": 16}) as (problem, at):
        kept = {name: values.copy() for name, values in flattened(at.state).items()}
        first, second = (iterate(problem, at).state for _ in range(2))
        np.testing.assert_equal(flattened(at.state), kept)
        np.testing.assert_allclose(first.light, second.light, rtol=1e-4)


def test_a_pixel_that_fits_badly_has_the_costs_curvature_where_the_dither_sees_least():
    with after(4, {"bands": 2}) as (problem, at):
        observation, measure = problem.observation, problem.passes.measure
        light = at.state.light.copy()
        light[0] += observation.survey.level[0]
        state = at.state._replace(light=light, progress=at.state.progress._replace(rounds=0))
        misfitting = measure(state, moving=True)
        information = misfitting.dispersion * field_information(observation, misfitting)
        curvatures, directions = np.linalg.eigh(information[0])

        def cost(amount):
            field = state.static.field.copy()
            field[0] += amount * directions[:, 0]
            brighter = (field**2 - state.static.field**2) @ observation.carriers.star.T
            moved = state._replace(static=state.static._replace(field=field), light=light + brighter)
            return measure(moved).sums.cost[0] / observation.history.frames

        assert curvatures[0] == pytest.approx((cost(0.2) - 2 * cost(0) + cost(-0.2)) / 0.2**2, rel=0.25)


@pytest.mark.parametrize(("bands", "move", "added"), [(2, 10.0, True), (2, 0.0, False), (1, 10.0, False)])
def test_a_misfits_curvature_is_added_only_in_a_band_and_far_from_the_minimum(bands, move, added):
    with after(4, {"bands": bands}) as (problem, at):
        light = at.state.light.copy()
        light[0] += problem.observation.survey.level[0]
        progress = at.state.progress._replace(moves=np.full_like(at.state.progress.moves, move))
        misfitting = problem.passes.measure(at.state._replace(light=light, progress=progress), moving=True)
        curvature = _misfit_curvature(problem.observation, misfitting, problem.observation.history.frames)
        assert (curvature[0] > 0) == added
