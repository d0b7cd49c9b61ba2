"""Each term's derivative against finite differences, and each step against the dense objective."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from estimator_tf.low_rank.inference import iterate as rounds
from estimator_tf.low_rank.model.state import Spread
from estimator_tf.low_rank.numerics.walks import stiffness
from estimator_tf.low_rank.terms import phases
from estimator_tf.low_rank.terms.term import pixel_gradient
from tiny import cost, posed, term


def test_the_gains_derivative_includes_the_walks_uncertainty():
    with posed(2) as (problem, at):
        state, static = at.state, at.state.values["static"]
        # With an even κ, β takes up all the light that a larger P adds. The rest would be noise.
        state = state._replace(spread=Spread(state.spread.covariance + 0.2 * np.eye(4), np.ones(64, "f4"), 1.0))

        def scaled(gain):
            """At the same β."""
            spread = state.spread._replace(covariance=gain**2 * state.spread.covariance)
            intensity = state.values["intensity"] + (spread.intensity - state.spread.intensity)[:, None]
            return cost(
                problem,
                state._replace(spread=spread),
                coefficients=gain * state.values["coefficients"],
                intensity=intensity,
            )

        at = problem.passes.measure(state, False)
        gradient = pixel_gradient(at) * at.dispersion
        # The light that a larger P adds is left to β, which the state holds only in sum with tr P.
        slope = gradient[:, 1 + static.shape[1]].sum() + 2 * state.spread.intensity @ gradient[:, 0]
        assert (scaled(1.01) - scaled(0.99)) / 0.02 == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("unknowns", [slice(9), slice(9, None)], ids=["gains", "registration"])
def test_the_calibrations_derivative_is_the_costs_along_the_fast_commands(unknowns):
    with posed(1) as (problem, at):
        calibration, values = term(problem, "calibration"), np.random.default_rng(0).normal(0, 0.05, 21)
        state = at.state._replace(values={**at.state.values, "calibration": values})
        gradient = problem.passes.measure(state, True).moving.by_coefficients
        slope, _ = calibration.evidence(state, gradient, np.eye(gradient.shape[1]))
        fast, change = np.concatenate([rows for _, rows in problem.observation.fast_commands()]), np.zeros(21)
        change[unknowns] = 2e-3 * np.sign(slope[unknowns])

        def changed(by):
            response = problem.response(state._replace(values={**state.values, "calibration": values + by}))
            return cost(
                problem,
                state,
                coefficients=state.values["coefficients"] + fast @ (response - problem.response(state)).T,
            )

        assert (changed(change) - changed(-change)) / 2 == pytest.approx(slope @ change, rel=0.01)


def test_the_phases_derivative_is_the_costs(monkeypatch):
    monkeypatch.setattr(phases, "_PIECE_FRAMES", (8, 8))
    with posed(1) as (problem, at):
        own, response = term(problem, "phases"), problem.response(at.state)
        start = np.random.default_rng(0).normal(0, 0.1, (5, 9))
        coefficients = at.state.values["coefficients"]
        state = at.state._replace(
            values={**at.state.values, "coefficients": coefficients + own.field(response, start)}
        )
        pulls, _ = own._evidence(
            response, problem.passes.measure(state, True).moving.by_coefficients, np.eye(18, dtype="f4")
        )
        slope = own.slope(start, pulls)
        change = 3e-3 * np.sign(slope)
        up, down = (
            cost(problem, state, coefficients=coefficients + own.field(response, start + by))
            for by in (change, -change)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(slope, change), rel=0.01)


def static_prior(problem, state):
    (rows,) = term(problem, "static").rows(state)
    fields = rows.shared.fields.reshape(rows.values.size, -1).astype(float)
    covariance = fields * rows.shared.variances @ fields.T + block_diag(*rows.own)
    return rows.values.ravel() @ np.linalg.solve(covariance, rows.values.ravel()) / 2


@pytest.mark.parametrize("done", [0, 2, 5])
@pytest.mark.parametrize("stretch", [1, 20])
def test_no_step_of_the_pixels_raises_the_objective(done, stretch):
    with posed(done) as (problem, at):
        step = rounds.pixel_step(rounds.pixel_posterior(problem, at))._replace(priors={})
        new, length, fall = rounds.take(problem, at, step, stretch, False, at.state.weights)
        before, after = (
            cost(problem, each.state) / at.dispersion + static_prior(problem, each.state) for each in (at, new)
        )
        assert length and after < before + 1
        assert after < before - 10 if not done else length < stretch or abs(after - before) < 10


@pytest.mark.parametrize("stretch", [1, 20])
def test_no_step_of_the_walks_raises_the_objective(stretch):
    with posed(1) as (problem, at):
        state = at.state._replace(
            priors={**at.state.priors, "pixel_walk": 1e-3}, progress=at.state.progress._replace(steady_rounds=1)
        )
        now = replace(rounds.pixel_posterior(problem, at), at=problem.passes.measure(state, True))
        step = rounds.moving_step(now)
        new, length, _ = rounds.take(problem, now.at, step, stretch, False, state.weights)

        def objective(values):
            walks = np.diff(values["drift"] @ now.walks.readout, axis=0) ** 2 / now.walks.steps
            local = (
                values["local"] ** 2 * stiffness(64)[: values["local"].shape[-1]] / step.priors["pixel_walk"]
            )
            return cost(problem, state, **values) / now.at.dispersion + (walks.sum() + local.sum()) / 2

        assert length and new.state.values["local"].any() and len(now.walks.steps)
        assert objective(new.state.values) < objective(state.values) + 1


def test_a_round_leaves_its_state_as_it_was():
    with posed(2) as (problem, at):
        kept = {name: values.copy() for name, values in at.state.values.items()}
        first, second = (rounds.iterate(problem, at).state.values for _ in range(2))
        np.testing.assert_equal(dict(at.state.values), kept)
        np.testing.assert_allclose(first["intensity"], second["intensity"], rtol=1e-4)


def test_the_smooth_phases_step_is_the_dense_one(monkeypatch):
    monkeypatch.setattr(phases, "_PIECE_FRAMES", (8, 8))
    with posed(1) as (problem, _):
        own, generator = term(problem, "phases"), np.random.default_rng(0)
        modes, functions = own._smooth[0], own._functions
        fast = np.concatenate([own._fast(piece) for piece in own._pieces]).astype(float)
        response = problem.observation.span.response[: own.size]
        weighed = fast * np.sqrt(problem.observation.weights[:, None])
        fields = np.array([((weighed * mode) @ response.T).ravel() for mode in modes])
        whole = np.sum(weighed**2 * np.sum(response**2, axis=0))
        known = generator.uniform(1, 900, (len(functions), 1)) * np.ones(9)
        design = np.kron(functions * np.sqrt(known.sum(axis=1, keepdims=True) / whole), fields.T)
        values, slope = generator.normal(0, 0.1, (5, len(modes) + 9)), generator.normal(0, 300, (5, 9))
        steps, precision = (each[:, : len(modes)].ravel() for each in own._steps(values, slope, known))
        gradient = (slope @ modes.T).ravel() + precision * values[:, : len(modes)].ravel()
        np.testing.assert_allclose((design.T @ design + np.diag(precision)) @ steps, -gradient, rtol=0.01)
