"""Faults that nobody declared are named, and mended where that is plain."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from scipy.stats import chi2

import estimator_tf
from estimator_tf import estimate
from estimator_tf.diagnostics import residual_faults, verdict
from estimator_tf.diagnostics.left_out import left_out
from estimator_tf.diagnostics.verdict import _lone_pixels
from estimator_tf.inputs.wording import percent
from estimator_tf.low_rank.inference.screening import bad_frames
from estimator_tf.low_rank.model.residuals import FrameSums
from estimator_tf.low_rank.model.variation import shared_variation
from synthetic import BRIGHT, as_matlab_walks, complex_normal, hcil_estimate, observe, pulls, slow, write


def fit(data, honest=True):
    result = estimator_tf.fit(data)
    assert not honest or np.mean(np.abs(pulls(result, data)) < 1.96) > 0.88
    return result, " ".join(result.warnings)


@pytest.mark.parametrize("dropped", [True, slow(False)])
def test_a_slipped_frame_is_named_and_the_rest_left_out(simulated, dropped):
    data = simulated()
    data["counts"][555:] = np.roll(data["counts"], -1 if dropped else 1, axis=0)[555:]
    result, said = fit(data)
    assert f"the camera {'dropped' if dropped else 'repeated'}" in said
    assert np.argmax(result.datasets["residuals/left_out"]) == pytest.approx(555, abs=2)


def test_a_bad_stretch_extends_through_adjoining_unlit_frames_only():
    one, fast = np.ones(400), np.zeros(400)
    fast[100:150], fast[300] = -0.9, -0.9  # Too faint a dither for any test to convict these.
    squares = 100 * one
    squares[100] = 1000
    sums = FrameSums(100 * one, squares, 200 * one, 0 * one, 100 * one, fast, one, *[0 * one] * 4)
    assert list(np.flatnonzero(bad_frames(sums, one == 0))) == list(range(100, 150))


@pytest.mark.parametrize("level", [0.0, 0.45, 9.0])
def test_frames_without_the_star_or_flooded_by_it_are_left_out(simulated, level):
    data = simulated()
    data["counts"][300:340] = np.random.default_rng(0).poisson(level, data["counts"][:40].shape)
    result, said = fit(data)
    left_out = np.flatnonzero(result.datasets["residuals/left_out"])
    assert np.isin(range(300, 340), left_out).all() and len(left_out) < 70 and "a lost star" in said
    assert level or "frames 300 to 339" in said
    assert level > 1 or ("shutter" in said and "lock" not in said)
    assert len(left_out) < 45 if level == 0.45 else "frames 300 to 339" in said or "about frames" in said


def test_a_burst_of_the_loop_is_not_blamed_on_the_shutter(simulated):
    data, generator = simulated(), np.random.default_rng(0)
    speckles = np.abs(complex_normal(generator, 20, data["counts"].shape[1])) ** 2
    data["counts"][300:320] += generator.poisson(1.5 * speckles)
    said = fit(data)[1]
    assert "Left out frames" in said and "lost lock" in said and "shutter" not in said


def test_a_loop_that_runs_away_is_named_and_its_good_frames_are_not_called_blank(simulated):
    data, generator = simulated(), np.random.default_rng(0)
    wild = generator.standard_normal(data["commands"][300:].shape) * np.diff(data["commands"], axis=0).std()
    wild *= np.minimum(np.arange(500) / 4, 15)[:, None]
    data["commands"][300:] += wild
    data["counts"][300:] += generator.poisson(np.abs(wild @ data["jacobian"].T) ** 2)
    (said,) = estimator_tf.fit(data, "psf-subtraction").warnings
    assert "loses lock" in said and 288 <= int(said.split()[3]) <= 320


def test_samples_far_below_the_model_are_left_out(simulated):
    data = simulated(**BRIGHT)
    data["counts"][100, 20:30], data["counts"][500, 20:140:12] = -4000, -20
    assert "samples far below the model, in frames 100, 500" in fit(data)[1]


def test_warm_and_flickering_pixels_are_named(simulated):
    data, generator = simulated(), np.random.default_rng(0)
    data["counts"][:, 40] += generator.poisson(1.5, 800)
    data["counts"][:, 100] += 6 * (generator.random(800) < 0.2)
    (result, _) = fit(data)
    (warm, restless) = (str(tuple(np.argwhere(data["mask"])[n].tolist())) for n in (40, 100))
    assert any("warm" in warning and warm in warning for warning in result.warnings)
    assert any(
        "flicker" in warning and restless in warning and "widened" in warning for warning in result.warnings
    )
    assert sum(each.snr > 5 for each in result.candidates()) == 1


@pytest.mark.slow
def test_starlight_that_the_jacobian_misses_is_warned_of(simulated):
    data = simulated(**BRIGHT)
    errors = np.random.default_rng(0).normal(0, 0.15, (*data["jacobian"].shape, 2)) @ [1, 1j]
    said = fit(data | {"jacobian": data["jacobian"] * (1 + errors)}, honest=False)[1]
    assert "outdated" in said and "Jacobian" in said


def test_noise_that_nobody_declared_widens_sigma_and_says_by_how_much(simulated):
    data = simulated(detector__excess_noise=2)
    said = fit(data | {"detector/excess_noise": None}, honest=False)[1]
    assert float(said.partition("σ was widened ")[2].split()[0]) > 1.25


@pytest.mark.parametrize(
    "move, words",
    [
        (lambda m: m[:, ::-1], "flipped top to bottom"),
        (lambda m: m.swapaxes(1, 2), "transposed,"),
        (lambda m: np.rot90(m, 1, (1, 2)), "turned by 90°"),
    ],
)
def test_a_mirror_that_is_mounted_wrongly_is_named(simulated, move, words):
    data = simulated(control__mirror_coupling=1e-9)
    maps = np.zeros((800, *data["actuator_mask"].shape))
    maps[:, data["actuator_mask"]] = data["commands"]
    maps[:, 0] = move(maps[:, 0].copy())
    said = estimator_tf.fit(data | {"commands": maps[:, data["actuator_mask"]]}, "psf-subtraction").warnings
    assert f"Mirror 1 is {words}" in said[0]


def test_a_mask_that_scrambles_the_sky_is_named(simulated):
    data = simulated()
    counts, rows = (as_matlab_walks(values, data["mask"]) for values in (data["counts"], data["jacobian"].T))
    (said,) = estimator_tf.fit(data | {"counts": counts, "jacobian": rows.T}, "psf-subtraction").warnings
    assert "pixel order does not match the mask" in said


def test_strict_sets_the_status_and_the_warning_reaches_fits(tmp_path):
    data, options = observe(), ("--method", "low-rank", "--strict", "--force", "-o", tmp_path / "r.h5")
    hcil_estimate("run", write(tmp_path / "history.h5", data), *options)
    data["counts"][200:230] = 0
    hcil_estimate("run", write(tmp_path / "history.h5", data), *options, fails=True)
    hcil_estimate("export", tmp_path / "r.h5", "-o", tmp_path / "r.fits")
    assert "no starlight in frames 200 to 229" in "".join(fits.getheader(tmp_path / "r.fits")["COMMENT"])
    assert "residuals" in [axes.get_title() for axes in estimator_tf.load(tmp_path / "r.h5").plot().axes]


def test_a_weak_dither_is_not_taken_for_a_nonlinear_detector_and_widens_the_gains_error():
    result, said = fit(observe(dither=0.1))
    assert "brightest samples" not in said
    assert result.attributes["jacobian_gain"] == pytest.approx(
        1, abs=3 * result.attributes["jacobian_gain_sigma"]
    )


def test_a_nonlinear_detector_is_named(simulated):
    data = simulated(**BRIGHT)
    data["counts"] = data["counts"] * (
        1 - 0.2 * np.clip(data["counts"] / np.quantile(data["counts"], 0.99) - 1, 0, 1)
    )
    assert "The brightest samples are" in fit(data, honest=False)[1]


@pytest.mark.parametrize("share, text", [(0.55, "55%"), (0.0099, "1%"), (0.0042, "0.4%"), (0.0003, "0.03%")])
def test_a_small_fault_is_not_given_as_zero_percent(share, text):
    assert percent(share) == text


def test_a_dither_that_leaves_large_errors_is_called_too_weak(monkeypatch):
    outcome_of = estimate.outcome_of
    monkeypatch.setattr(estimate, "outcome_of", lambda found: outcome_of(found)._replace(dither_penalty=1.7))
    (said,) = estimator_tf.fit(observe()).warnings
    assert "too weak" in said and "1.7 times the photon noise" in said


@pytest.mark.parametrize("snr, warned", [(4, False), (6, True), (20, False)])
def test_a_source_that_a_chromatic_speckle_could_make_is_doubted(snr, warned):
    source, sky = SimpleNamespace(snr=snr, row=5.8, column=9.3), SimpleNamespace(center=(5, 9))
    scene = SimpleNamespace(scale=1, images=SimpleNamespace(on_sky=np.array([0, 1, 2, 1j, 1 + 1j, 2 + 1j])))
    detection = SimpleNamespace(scene=scene, candidates=[source], sky=sky)
    for median, there in ((2, 2), (4, 2), (2, 4)):
        penalties = np.array([9, 9, 9, there, 9, 9])
        outcome = SimpleNamespace(dither_penalty=median, penalties=penalties, usable=np.arange(6) > 0)
        said = [
            "may be one of its speckles" in each for each in verdict._chromatic_starlight(outcome, detection)
        ]
        assert said == [True] * (warned and max(median, there) == 4)


@pytest.mark.parametrize(
    "pixels, explained, words",
    [
        ([45, 46, 66], False, "unexplained misfit"),
        ([45, 130, 300], False, "times. Flag flickering pixels"),
        ([45, 130, 300], True, "may follow from the fault above"),
        (list(range(0, 400, 6)), False, "times. Flag flickering pixels"),
    ],
)
def test_the_camera_is_blamed_only_for_lone_pixels_that_nothing_else_explains(pixels, explained, words):
    weights, none = np.where(np.isin(np.arange(400), pixels), 0.1, 1), np.zeros(9, int)
    outcome = SimpleNamespace(weights=weights, dropped=none > 0, low_samples=none, first_frame=0)
    (said,) = left_out(outcome, np.ones((20, 20), bool), explained)
    assert words in said


@pytest.mark.parametrize("shared", [False, True])
def test_a_glow_is_told_from_speckles_that_the_model_misses(shared):
    first, second, common = np.random.default_rng(0).standard_normal((3, 2000))
    halves = np.array([first, second]) * (1 if shared else 1.6) + shared * common
    two = np.full(2000, 2.0)
    size, significance = shared_variation(halves.sum(axis=0), halves[0] - halves[1], two)
    assert (significance > 7) == shared and (size == pytest.approx(1, abs=0.1)) == shared


@pytest.mark.parametrize(("chance", "warns"), [(1e-3, False), (1e-5, True)])
@pytest.mark.parametrize("stretches", [12, 300])
def test_a_faint_glow_is_named_at_the_same_chance_in_a_run_of_any_length(stretches, chance, warns):
    square = chi2.isf(chance, stretches) / stretches
    pull, one = np.repeat(np.resize([1, -1], stretches) * np.sqrt(square / 16), 16), np.ones(16 * stretches)
    frames = FrameSums(one, one, one, pull, one, one, one, *[0 * one] * 4)
    outcome = SimpleNamespace(residuals=SimpleNamespace(frames=frames), relative_error=0.01)
    assert bool(residual_faults._faint_glow(outcome)) == warns and not residual_faults._clear_glow(outcome)


@pytest.mark.parametrize(
    ("dispersion", "white", "words"),
    [(1.4, 0, "--excess-noise"), (2.5, 0, "unexplained starlight"), (1.4, 0.1, "unexplained starlight")],
)
def test_the_detector_is_named_before_missed_starlight_if_it_explains_more(dispersion, white, words):
    outcome = SimpleNamespace(
        missed=0.07,
        white_field=white,
        error=0.03,
        dither=0.5,
        noise_ratio=1.33,
        dispersion=dispersion,
        resampled=False,
        settled=True,
    )
    assert words in residual_faults._wrong_jacobian(outcome)


@pytest.mark.parametrize(
    "starlight, departure, said", [(1, 0.5, "Hot"), (12, 0.5, "The estimate"), (12, 20, "Hot")]
)
def test_a_pixel_is_called_hot_only_where_its_speckle_cannot_have_made_it_stand_out(starlight, departure, said):
    lone = np.arange(50) == 7
    result = SimpleNamespace(
        incoherent=0.3 + departure * lone, dark_current=0.3, sky=SimpleNamespace(mask=None)
    )
    outcome = SimpleNamespace(starlight=np.where(lone, starlight, 0.8), usable=np.ones(50, bool))
    (warning,) = _lone_pixels(np.array([7]), result, outcome)
    assert warning.startswith(said)


def test_the_faint_edge_of_a_speckles_patch_is_not_called_hot():
    mask = np.ones((7, 7), bool)
    mask[0, :3] = False
    starlight, departure = np.full((7, 7), 0.8), np.zeros((7, 7))
    starlight[5, 5] = 12
    departure[[5, 4, 3, 1], [5, 4, 4, 1]] = 0.5  # A chain from the speckle, and a pixel apart.
    departure[5, 6] = 20  # Beside the speckle, but more than its own starlight.
    result = SimpleNamespace(incoherent=0.3 + departure[mask], dark_current=0.3, sky=SimpleNamespace(mask=mask))
    outcome = SimpleNamespace(starlight=starlight[mask], usable=np.ones(mask.sum(), bool))
    hot, speckle = _lone_pixels(np.flatnonzero(departure[mask]), result, outcome)
    assert hot.startswith("Hot, warm or cold: pixels (1, 1), (5, 6), unlike")
    assert speckle.startswith("The estimate stands out in pixels (3, 4), (4, 4), (5, 5), too")
