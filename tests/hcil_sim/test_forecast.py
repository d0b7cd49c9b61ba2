"""The forecast, against closed forms and against the fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import exp1

import estimator_tf
from hcil_sim import InputError, Plan, forecast
from hcil_sim.planning.command import scenario_forecast
from hcil_sim.planning.loop import hold, steady_variance
from hcil_sim.planning.strategies import scenario_plan
from hcil_sim.simulation.scenario_file import changed, load_scenario
from synthetic import complex_normal, hcil_sim, slow

GENERATOR = np.random.default_rng(0)
AXIS = np.linspace(-0.5, 0.5, 64, endpoint=False)
JACOBIAN = np.exp(2j * np.pi * np.outer(np.arange(8, 29, 0.1), AXIS)) / 8
"""A slit's mirror, seen at ten pixels per λ/D."""
MODES = 0.01 * JACOBIAN @ GENERATOR.standard_normal((64, 4))
FIELD = 0.2 * JACOBIAN @ complex_normal(GENERATOR, 64)


@pytest.fixture(scope="module")
def usual():
    return forecast(JACOBIAN, MODES, FIELD, 0.2, 0.1)


@pytest.mark.parametrize("dither, excess", [(0.1, 1), (1.0, 2)])
def test_without_speckles_the_error_is_that_of_the_weighted_photons(dither, excess):
    plan = Plan(frames=10**5, dither=dither, whitening=1e3)
    expected = forecast(JACOBIAN, 0 * MODES, 0 * FIELD, 0.2, 0.1, plan, pixel=105, excess_noise=excess)
    # The dither's intensity is exponential, and the planet's image a squared sinc.
    weight, image = np.exp(0.3 / dither) * exp1(0.3 / dither) / dither, np.sinc(np.arange(-105, 105) / 10) ** 2
    assert expected.error == pytest.approx((1e5 * weight / excess * 210 * image.var()) ** -0.5, rel=0.04)


def test_the_filters_steady_state_is_the_riccati_equations():
    variance = 1.0
    for _ in range(500):
        variance = 1 / (1 / variance + 0.01) + 1
    assert steady_variance(np.array(0.01), 10**9) == pytest.approx(variance)


@pytest.mark.parametrize("frames", [2, 200])
def test_the_loop_leaves_the_field_that_its_filter_has_not_found(frames):
    plan = Plan(frames=frames, dither=0.3, whitening=1e3, regularization=1e-9, recalibrate_every=0)
    bench = forecast(JACOBIAN, 0 * MODES, FIELD, 0.2, 0.1, plan)._bench
    left = hold(bench, plan).left(bench.optics, bench.field[:, None])
    # Each of a pixel's two components gets 2⟨d/(0.3 + d)⟩ from a frame, with d exponential about 0.3.
    information, whole = frames * (1 - np.e * exp1(1)), bench.field @ bench.field
    assert np.sum(left**2) == pytest.approx(
        whole / (1 + information * whole / len(bench.optics.strengths)), rel=0.3
    )


def test_the_chosen_dither_is_the_best_and_keeps_within_the_stroke(usual):
    for factor in (0.4, 2.5):
        assert usual.of(replace(usual.plan, dither=factor * usual.plan.dither)).error > usual.error
    tight = forecast(JACOBIAN, MODES, FIELD, 0.2, 0.1, stroke=0.2 * usual.stroke)
    assert tight.stroke < 0.21 * usual.stroke and usual.error < tight.error < 1.5 * usual.error


def test_strong_probes_in_a_few_frames_gain_nothing(usual):
    assert 0.97 * usual.error < usual.of(Plan(dithered_share=0.25)).error < 1.3 * usual.error


def test_rolls_alone_double_the_photons_time_and_a_dig_wins_some_back(usual):
    rolled, dug = (usual.of(replace(usual.plan, roll_shift=4, dig_frames=frames)) for frames in (0, 200))
    assert rolled.relative_time == pytest.approx(2 * usual.relative_time * usual.shares["photons"], rel=0.2)
    assert dug.error < 0.9 * rolled.error


def test_the_time_to_a_signal_to_noise_follows_the_curve(usual):
    assert usual.frames_to(5, 5 * usual.error) == pytest.approx(2000, rel=1e-3)
    assert usual.frames_to(10, 5 * usual.error) == pytest.approx(8000, rel=0.3)
    assert usual.frames_to(5, 1e-9) == np.inf


def test_a_plan_that_cannot_hold_lock_says_so(usual):
    weak = usual.of(Plan(method="pixel", dither=0.003))
    assert usual.holds_lock and not weak.holds_lock and weak.error == weak.frames_to(5, 1) == np.inf


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"control__controller": "joint"},
        slow({"instrument__bandwidth": 0.1, "instrument__wavelength_samples": 3, "dig__frames": 60}),
    ],
)
def test_it_foretells_the_fits_error(simulated, small_scenario, keys):
    scenario = changed(
        load_scenario(small_scenario),
        {"observation.frames": 800, "scene.zodi": 0.15} | {key.replace("__", "."): keys[key] for key in keys},
    )
    error = estimator_tf.fit(simulated(**keys)).photometry([5.2, -5.2], 0)[1].mean()
    assert scenario_forecast(scenario, scenario_plan(scenario)).error == pytest.approx(error, rel=0.25)


def test_the_command_compares_plans_on_a_model_of_ones_own(tmp_path, usual):
    np.savez(tmp_path / "model.npz", jacobian=JACOBIAN, drift_modes=MODES, field=FIELD)
    given = ["--model", tmp_path / "model.npz", "--set", "scene.dark_current=0.2", "--set", "scene.zodi=0.1"]
    said = hcil_sim(
        "forecast", *given, "--plan", "method=joint", "--plan", "dither=0.003", "-o", tmp_path / "f.png"
    )
    assert f"Error {usual.error:.2g}" in said and "Mostly photons" in said and "cannot hold lock" in said
    assert (tmp_path / "f.png").stat().st_size > 10_000
    assert "dig_frames" in hcil_sim("forecast", *given, "--plan", "digframes=3", fails=True)


@pytest.mark.parametrize(
    "name, value", [("field", FIELD[:5]), ("dark_current", -1), ("pixel", 999), ("stroke", 0), ("plan", {})]
)
def test_a_wrong_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        forecast(**{"jacobian": JACOBIAN, "drift_modes": MODES, "field": 0.1, "dark_current": 0.2, name: value})


@pytest.mark.parametrize(
    "name, value", [("frames", 2.5), ("dither", 0), ("filtered_share", 2), ("method", "ekf")]
)
def test_a_wrong_plan_is_named(name, value):
    with pytest.raises(InputError, match=name):
        Plan(**{name: value})
