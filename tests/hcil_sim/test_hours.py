"""The forecast in hours and of open loops, against closed forms and against the fit."""

import re

import numpy as np
import pytest
from astropy import constants, units
from slit import SAMPLING, model_arrays

import estimator_tf
import hcil_sim
from hcil_sim import InputError, Target, forecast_hours
from hcil_sim.planning.open_loop import found_shares
from synthetic import hcil_sim as command

TELESCOPE = {"diameter": 2.4, "throughput": 0.05, "wavelength": 600.0, "bandwidth": 0.1}
LAMBDA_OVER_D = (600 * units.nm / (2.4 * units.m) * units.rad).to_value("arcsec")
SEPARATION = 3.3 * LAMBDA_OVER_D
PSF = model_arrays()["psf"]


def electrons_per_second(magnitude):
    density = (magnitude * units.ABmag).to("Jy") / constants.h
    return (density * 0.1 * np.pi * (1.2 * units.m) ** 2 * 0.05).to_value("1/s")


PHOTONS_PER_FLUX_RATIO = 100 * electrons_per_second(5) / PSF.sum()
"""In a frame of the default length, from a star of magnitude 5."""


def target(flux_ratio=1e-8, magnitude=5.0, **changes):
    return Target(magnitude, flux_ratio, **{"separation": SEPARATION} | TELESCOPE | changes)


@pytest.fixture
def model(tmp_path):
    def saved(bands=1, speckles=0.3, **changes):
        arrays = model_arrays(bands, speckles) | {"photons_per_contrast": PHOTONS_PER_FLUX_RATIO} | changes
        np.savez(tmp_path / "model.npz", **{name: each for name, each in arrays.items() if each is not None})
        return tmp_path / "model.npz"

    return saved


DARK = {"drift.zernike_step_nm": 0, "control.controller": "joint", "scene.dark_current": 0.05}


@pytest.mark.parametrize(
    "flux_ratio, magnitude, detector",
    [(2e-11, 5, {}), (1e-9, 7, {"detector.read_noise": 1.0}), (2e-11, 4, {"detector.excess_noise": 2.0})],
)
def test_without_starlight_the_hours_are_the_textbooks(model, flux_ratio, magnitude, detector):
    """t = S/N² (P + n B) / P², for a planet's rate P, a pixel's B, and n noise-equivalent pixels."""
    planet = flux_ratio * electrons_per_second(magnitude)
    zodi = electrons_per_second(22) * (LAMBDA_OVER_D / SAMPLING) ** 2
    excess = detector.get("detector.excess_noise", 1)
    background = excess * (zodi + 0.05 / 100) + detector.get("detector.read_noise", 0) ** 2 / 100
    seconds = 7**2 * (excess * planet + PSF.sum() ** 2 / np.sum(PSF**2) * background) / planet**2
    expected = forecast_hours(target(flux_ratio, magnitude, zodi=22), model(speckles=0), set=DARK | detector)
    assert expected.hours_to(7) == pytest.approx(seconds / 3600, rel=0.1)


def test_a_bright_planet_is_limited_by_its_own_photons(model):
    expected = forecast_hours(target(1e-3), model(speckles=0), set=DARK | {"scene.dark_current": 1e-3})
    assert expected.hours_to(1e4) == pytest.approx(1e8 / (1e-3 * electrons_per_second(5)) / 3600, rel=0.12)


def test_the_curve_is_the_flux_ratio_that_takes_those_hours(model):
    keys = {"control.controller": "open-loop", "control.open_loop_dither": 0.5}
    separations, limits = forecast_hours(target(), model(), set=keys).contrast_curve(hours=20, snr=6)
    assert 1 < separations[0] / LAMBDA_OVER_D < 2 and 6 < separations[-1] / LAMBDA_OVER_D < 7
    at_the_limit = target(limits[2], separation=separations[2])
    assert forecast_hours(at_the_limit, model(), set=keys).hours_to(6) == pytest.approx(20, rel=0.02)


def test_steady_speckles_set_the_post_processing_factor_and_a_floor(model):
    """Hidden speckles a tenth as bright as the others stay in one view, and a roll removes them."""
    generator = np.random.default_rng(5)
    jacobian = model_arrays()["jacobian"]
    hidden = 0.03 * np.abs(jacobian @ generator.standard_normal(jacobian.shape[1])) ** 2
    keys = {"control.controller": "joint", "observation.frames": 50_000}
    alone = forecast_hours(target(0.01 / PHOTONS_PER_FLUX_RATIO), model(hidden_images=hidden), set=keys)
    assert 7 < alone.post_processing_factor < 25 and alone.hours_to(5) == np.inf
    rolled = forecast_hours(alone._target, model(hidden_images=hidden), set=keys | {"schedule.roll_deg": 13})
    assert rolled.post_processing_factor > 3 * alone.post_processing_factor and rolled.hours_to(5) < 1e4


VIEWS = {"schedule.reference_frames": 40, "schedule.reference_every": 200, "schedule.roll_frames": 80}
OPEN = {"control.controller": "open-loop", "scene.planet_peak": 0, "observation.frames": 800}


@pytest.mark.parametrize(
    "step, keys",
    [
        (0.03, VIEWS | {"schedule.roll_deg": 13}),
        (0.03, VIEWS | {"schedule.reference_dither": 0.5}),
        (0.1, {"control.open_loop_dither": 0.5}),
    ],
    ids=["none", "probes", "dither"],
)
@pytest.mark.slow
def test_it_foretells_the_error_of_an_open_loop(model, tmp_path, step, keys):
    np.save(tmp_path / "walk.npy", np.cumsum(np.random.default_rng(0).normal(0, step, (800, 4)), axis=0))
    keys = keys | {
        "drift.zernike_step_nm": 0,
        "drift.table": str(tmp_path / "walk.npy"),
        "drift.table_first_mode": 1,
    }
    expected = forecast_hours(target(), model(), set=OPEN | keys)
    angles = np.exp(1j * np.radians(np.linspace(-40, 40, 5)))
    places = np.outer([2.8, 3.8], angles).ravel()
    measured = []
    for seed in range(6):
        made = hcil_sim.simulate(tmp_path / f"{seed}.h5", model=model(), set=OPEN | keys, seed=seed)
        measured.append(estimator_tf.fit(made).photometry(places.real, places.imag))
    true, stated = np.sqrt(np.mean(np.square(measured), axis=(0, 2))) / PHOTONS_PER_FLUX_RATIO
    assert expected.error == pytest.approx(stated, rel=0.2) and expected.error == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize("step, best", [(0.001, {"probes", "none"}), (1.0, {"closed loop"})])
def test_it_says_whether_to_dither(model, step, best):
    """A steady bench needs no dither on the target. The speckles are where no mirror can cancel them."""
    field = model_arrays()["field"]
    unreached = model_arrays()["jacobian"] @ np.random.default_rng(3).standard_normal((196, 2)) @ [0.4, 0.4j]
    keys = {"drift.zernike_step_nm": step, "control.joint_regularization": 1e3 if step < 0.1 else 0.0}
    ranked = forecast_hours(target(), model(field=field + unreached), set=keys).compare()
    assert ranked[0].way in best and len({(each.way, each.rolls) for each in ranked}) == 8
    assert [each.error for each in ranked] == sorted(each.error for each in ranked)


@pytest.mark.parametrize("strength", [12.0, 30.0, 60.0])
def test_noise_turns_a_pattern_as_far_as_is_foretold(strength):
    tables = np.random.default_rng(0).standard_normal((4, 600, 300))
    tables[:, 0, 0] += strength
    overlaps = np.linalg.svd(tables, full_matrices=False)[2][:, 0, 0] ** 2
    assert found_shares(np.array(strength), 600, 300) == pytest.approx(overlaps.mean(), abs=0.04)


def test_one_view_without_a_dither_never_finds_it(model):
    assert forecast_hours(target(), model(), set=OPEN).hours_to() == np.inf


def test_what_it_leaves_out_is_named(model):
    keys = {
        "detector.counting_reads": 5,
        "control.mirror_lag": 0.2,
        "drift.white_nm": 0.01,
        "detector.efficiency": 0.5,
    }
    closed, opened = (forecast_hours(target(), model(), set=keys | each) for each in ({}, OPEN))
    assert opened.left_out == ("control.mirror_lag", "detector.counting_reads")
    assert closed.left_out == (*opened.left_out, "the shape in time of drift.white_nm")


@pytest.mark.parametrize(
    "wrong", [{"throughput": 5}, {"wavelength": 6e-7}, {"separation": 2.0}, {"diameter": "big"}]
)
def test_a_wrong_target_is_named(model, wrong):
    with pytest.raises(InputError, match=f"{[*wrong][0]} is"):
        forecast_hours(target(**wrong), model())


def test_the_command_gives_hours_a_curve_and_the_best_plan(model, tmp_path):
    given = ["--model", model(3), "--magnitude", 5, "--flux-ratio", 1e-9, "--separation", SEPARATION]
    assert "--diameter, --throughput" in command("forecast", *given, fails=True)
    given += ["--diameter", 2.4, "--throughput", 0.05]
    said = command("forecast", *given, "--compare", "-o", tmp_path / "curve.png")
    hours = forecast_hours(target(1e-9, bandwidth=0.09), model(3)).hours_to(5)
    assert float(re.search(r"S/N 5 in (\S+) hours", said)[1]) == pytest.approx(hours, rel=0.01)
    assert "post-processing factor" in said and "The best is" in said and (tmp_path / "curve.png").exists()
    model(3, photons_per_contrast=None)
    assert "photons_per_contrast" in command("forecast", *given, fails=True)
    assert "The best is" in command("forecast", *given[:2], "--compare")
