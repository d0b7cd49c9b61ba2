"""The calibration's derivatives against finite differences, and its algebra against dense solutions."""

import numpy as np
import pytest

from estimator_tf.low_rank.inference.iterate import iterate
from estimator_tf.low_rank.terms import Mirrors, Phases, PixelGains, pieces
from estimator_tf.low_rank.terms.mirrors import MirrorErrors
from tiny import cost, dark_hole, posed, term


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_FRAMES", (8, 8))


@pytest.mark.parametrize("unknowns", [slice(9), slice(9, None)], ids=["gains", "registration"])
def test_the_mirrors_derivative_is_the_costs_along_the_fast_commands(unknowns):
    with posed(1) as (problem, at):
        mirrors, values = term(problem, Mirrors), np.random.default_rng(0).normal(0, 0.05, 21)
        state = mirrors.holding(at.state, MirrorErrors(values))
        gradient = problem.passes.measure(state, moving=True).moving.by_drift
        slope, _ = mirrors.evidence(problem, state, gradient, np.eye(gradient.shape[1]))
        fast, change = np.concatenate([rows for _, rows in problem.fast_commands]), np.zeros(21)
        change[unknowns] = 2e-3 * np.sign(slope[unknowns])

        def changed(by):
            response = problem.response(mirrors.holding(state, MirrorErrors(values + by)))
            return cost(problem, state.moved(control=fast @ (response - problem.response(state)).T))

        assert (changed(change) - changed(-change)) / 2 == pytest.approx(slope @ change, rel=0.01)


def test_the_phases_derivative_is_the_costs(short_pieces):
    with posed(1) as (problem, at):
        phases, response = term(problem, Phases), problem.response(at.state)
        start = np.random.default_rng(0).normal(0, 0.1, (5, 9))
        state = at.state.moved(control=phases.field(response, start))
        gradient = problem.passes.measure(state, moving=True).moving.by_drift
        slope = phases.slope(start, phases.evidence(response, gradient, np.eye(18, dtype="f4")))
        change = 3e-3 * np.sign(slope)
        up, down = (
            cost(problem, at.state.moved(control=phases.field(response, start + by)))
            for by in (change, -change)
        )
        assert (up - down) / 2 == pytest.approx(np.vdot(slope, change), rel=0.01)


def test_the_smooth_phases_step_and_error_are_the_dense_ones(short_pieces):
    with posed(1) as (problem, _):
        phases, generator = term(problem, Phases), np.random.default_rng(0)
        modes, functions = phases.modes, phases.pieces.functions
        fast = np.concatenate(phases.pieces.each(lambda _, commands: commands)).astype(float)
        response = problem.observation.span.response[: phases.size]
        weighed = fast * np.sqrt(problem.observation.frame_weights[:, None])
        fields = np.array([((weighed * mode) @ response.T).ravel() for mode in modes])
        whole = np.sum(weighed**2 * np.sum(response**2, axis=0))
        known = generator.uniform(1, 900, (len(functions), 1)) * np.ones(9)
        design = np.kron(functions * np.sqrt(known.sum(axis=1, keepdims=True) / whole), fields.T)
        amounts, slope = generator.normal(0, 0.1, (5, len(modes) + 9)), generator.normal(0, 300, (5, 9))
        steps, precisions = phases.newton_step(amounts, slope, known)
        step, precision, values = (each[:, : len(modes)].ravel() for each in (steps, precisions, amounts))
        hessian = design.T @ design + np.diag(precision)
        np.testing.assert_allclose(hessian @ step, -(slope @ modes.T).ravel() - precision * values, rtol=0.01)
        root, _ = phases.mean_error_roots(precisions, known)
        mean_phase = np.kron(functions.mean(axis=0), modes.T)
        np.testing.assert_allclose(
            root @ root.T, mean_phase @ np.linalg.solve(hessian, mean_phase.T), rtol=0.01
        )


@pytest.mark.parametrize("factor", [1, 1j], ids=["gains", "phases"])
def test_the_dithers_light_moves_with_an_actuator_as_stated(factor):
    with posed() as (problem, _):
        span = problem.observation.span
        fast = np.concatenate([rows for _, rows in problem.fast_commands])
        columns = span.response[::2] + 1j * span.response[1::2]

        def as_response(values):
            return np.stack([values.real, values.imag], axis=1).reshape(span.response.shape)

        def intensity(amounts):
            field = span.fields @ as_response(columns * (1 + factor * amounts)) @ fast.T
            return np.mean(np.sum(field**2, axis=1), axis=1)

        slopes = problem.fast_commands.intensity_slopes(span.response, as_response(factor * columns))
        differences = [(intensity(0.01 * unit) - intensity(-0.01 * unit)) / 0.02 for unit in np.eye(9)]
        np.testing.assert_allclose(slopes, np.transpose(differences), atol=2e-3)


@pytest.mark.parametrize("scatter", [0, 0.2])
@pytest.mark.parametrize("begins_on", [False, True])
def test_pixel_gains_end_in_use_only_if_the_response_scatters(scatter, begins_on):
    given = dark_hole(frames=400, pixels=60)
    generator = np.random.default_rng(1)
    given["counts"] = generator.binomial(
        given["counts"], 0.6 * np.exp(scatter * generator.uniform(-1.7, 1.7, 60))
    )
    with posed(wavelengths=None, actuator_mask=None, **given) as (problem, at):
        gains = at.state.gains._replace(pixel_variance=0.01 * begins_on)
        at = at._replace(state=at.state._replace(gains=gains))
        while not at.state.progress.settled and at.state.progress.rounds < 40:
            at = iterate(problem, at)
        assert term(problem, PixelGains).in_use(at.state) == (bool(scatter),)
        assert 2 * at.state.gains.by_pixel.std() == pytest.approx(scatter, rel=0.3)
