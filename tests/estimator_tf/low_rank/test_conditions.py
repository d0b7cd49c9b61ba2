"""Conditions that a history declares, from the simulator to the candidates."""

import numpy as np
import pytest
from astropy.io import fits

import estimator_tf
from estimator_tf.products.detection.matched_filter import detect
from hcil_sim import InputError
from synthetic import BRIGHT, FRAMES, PIXELS, hcil_estimate, observe, pulls, slow, write

CONDITIONS = {
    "wavelengths": {"instrument__bandwidth": 0.1, "instrument__wavelength_samples": 3},
    "exposure": {"schedule__exposure_ratio": 3, "schedule__exposure_frames": 70},
    "flux": {"schedule__flux_variation": 0.5},
    "jitter": {"scene__jitter_glow": 0.4, "schedule__memory_frames": 30},
    "detector/excess_noise": {"detector__excess_noise": 2},
    "detector/counting_reads": {"detector__counting_reads": 6},
    "detector/saturation": {**BRIGHT, "detector__saturation": 220},
}
LONG = ("wavelengths", "exposure", "detector/saturation")


@pytest.mark.parametrize("name", [slow(name) if name in LONG else name for name in CONDITIONS])
def test_a_declared_condition_gives_honest_errors_and_a_hidden_one_those_or_a_warning(simulated, name):
    data = simulated(**CONDITIONS[name])
    result = estimator_tf.fit(data, save_field=True)
    assert data["truth/mean_speckle_intensity"][-200:].mean() < 4 * np.median(
        data["truth/mean_speckle_intensity"][:200]
    )
    # The loop may lose a pixel that saturates, and the user must then be told.
    lost = np.any(np.mean(data["counts"] >= data.get("detector/saturation", np.inf), axis=0) > 0.5)
    assert [line[:26] for line in result.warnings] == ["Most samples are saturated"] * bool(lost)
    assert data["format_version"] == 2
    assert 0.65 < pulls(result, data).std() < 1.25 and abs(np.median(pulls(result, data))) < 0.5
    assert result.datasets["field"].shape == data["ekf/field"].shape
    best = result.candidates()[0]
    assert (best.x, best.y) == pytest.approx((5, 0), abs=0.3)
    assert best.flux == pytest.approx(data["truth/planet"].max(), abs=0.1 * best.flux + 3 * best.flux_error)
    if name == "wavelengths":
        data |= {"jacobian": np.sqrt(3) * data["jacobian"][1], "ekf/field": None}
    flag = "--" + name.rpartition("/")[2].replace("_", "-")
    hidden = estimator_tf.fit(data | {name: None})
    assert flag in " ".join(hidden.warnings) or np.mean(np.abs(pulls(hidden, data)) < 1.96) > 0.88


@pytest.mark.parametrize("share", [slow(0.15), 0.7])
def test_saturation_is_warned_of_only_in_a_pixel_that_it_mostly_blinds(simulated, share):
    data = simulated(**BRIGHT)
    wells = np.quantile(data["counts"], 0.85, axis=0, method="lower")
    wells[50] = np.quantile(data["counts"][:, 50], 1 - share, method="lower")
    result = estimator_tf.fit(
        data | {"counts": np.minimum(data["counts"], wells), "detector/saturation": wells}
    )
    named = [line[:26] for line in result.warnings if "saturat" in line]
    assert named == ["Most samples are saturated"] * (share > 0.5)


@pytest.mark.parametrize(
    "schedule",
    [
        {"schedule__roll_deg": 13, "schedule__roll_frames": 100},
        slow({"schedule__roll_sweep_deg": 40}),
        {"schedule__reference_frames": 100, "schedule__reference_every": 400, "schedule__reference_flux": 4},
    ],
)
def test_the_sky_is_told_from_a_ghost(simulated, tmp_path, schedule):
    data = simulated(scene__ghost_peak=0.6, scene__ghost_y=1, **schedule)
    result = estimator_tf.fit(data)
    (planet,) = [each for each in result.candidates() if each.snr > 5]
    assert (planet.x, planet.y) == pytest.approx((5, 0), abs=0.3)
    assert planet.flux == pytest.approx(0.4, abs=3 * planet.flux_error)
    assert 0.75 < pulls(result, data).std() < 1.3 and result.warnings == []
    assert abs(np.median(pulls(result, data))) < 0.5
    # Taking the instrument's light off costs signal or adds noise, and the limits say so.
    plain = estimator_tf.fit(simulated())
    assert np.median(result.contrast_curve()[1]) > 1.05 * np.median(plain.contrast_curve()[1])
    result.save(tmp_path / "r.h5")
    hcil_estimate("export", tmp_path / "r.h5", "-o", tmp_path / "r.fits")
    ghost = (19, 4)
    assert (
        fits.getdata(tmp_path / "r.fits", "CAMERA")[ghost]
        > 0.8
        > 0.4
        > fits.getdata(tmp_path / "r.fits")[ghost]
    )
    found = detect(result)
    assert (
        0.7 < np.sqrt(np.nanmean(found.snr[found.sky.offsets(*np.nonzero(found.sky.mask))[0] < 0] ** 2)) < 1.4
    )


@pytest.mark.slow
def test_a_mirrors_shift_turn_and_coupling_are_measured(simulated, tmp_path):
    errors = {
        "control__mirror_shift": 0.05,
        "control__mirror_rotation_deg": -0.3,
        "control__mirror_coupling": 0.01,
    }
    data = simulated(**BRIGHT, **errors)
    result = estimator_tf.fit(data)
    for name, truth in (("shift_x", 0.05), ("shift_y", 0), ("rotation", -0.3), ("coupling", 0.01)):
        found, sigma = result.datasets[f"calibration/{name}"], result.datasets[f"calibration/{name}_sigma"]
        assert np.all(np.abs(found - [0, truth]) < 4 * sigma) and np.all(sigma < (abs(truth) or 0.05) / 3), name
    assert pulls(result, data).std() < 1.3
    assert "actuator gains" in [axes.get_title() for axes in result.plot().axes]


@pytest.mark.parametrize("method", [slow("newton"), "ekf"])
def test_the_papers_estimators_use_exposures_and_excess_noise(simulated, method):
    data = simulated(**CONDITIONS["exposure"], detector__excess_noise=2)
    error = (
        estimator_tf.fit(data | {"ekf/field": None, "ekf/incoherent": None}, method).incoherent
        - data["truth/incoherent"]
    )
    # The online filter starts at the dark current, 0.15 below the truth, and forgets that slowly.
    assert abs(np.median(error)) < (0.06 if method == "newton" else 0.1)


@pytest.mark.parametrize("method", ["adam", "newton", "ekf"])
@pytest.mark.parametrize(
    "name", ["wavelengths", "flux", "jitter", "detector/counting_reads", "detector/saturation"]
)
def test_the_papers_estimators_refuse_the_rest_by_name(simulated, method, name):
    with pytest.raises(InputError, match=f"{method} cannot model its {name}. Use --method low-rank"):
        estimator_tf.fit(simulated(**CONDITIONS[name]), method)


@pytest.mark.parametrize(
    "datasets, message",
    [
        ({"exposure": np.arange(FRAMES)}, "'exposure' is 0 in frame 0"),
        ({"flux": np.full(FRAMES, np.nan)}, "'flux' is nan"),
        ({"jitter": -np.ones((FRAMES, 2))}, "not negative"),
        ({"reference": np.ones(FRAMES, bool)}, "every frame is of the reference"),
        ({"reference": np.arange(FRAMES) < FRAMES - 19}, "needs 20 frames of the target, and there are 19"),
        ({"roll": np.arange(FRAMES)}, "rolls but no star centre"),
        ({"detector/counting_reads": 1}, "counting_reads allows 0 to 1"),
        ({"detector/excess_noise": 0.5}, "excess_noise is 0.5"),
        ({"detector/saturation": np.zeros(PIXELS)}, "saturation must be above 0"),
        ({"actuator_mask": np.ones((1, 7, 7))}, "49 true entries for 52"),
        ({"jacobian": np.ones((2, PIXELS, 52), complex)}, "'wavelengths' is missing"),
    ],
)
def test_values_that_cannot_be_are_refused(tmp_path, datasets, message):
    history = write(tmp_path / "history.h5", observe() | datasets, format_version=2)
    assert message in hcil_estimate("run", history, "-o", tmp_path / "r.h5", "--method", "low-rank", fails=True)


def test_format_2s_names_in_a_file_of_format_1_are_not_ignored_in_silence(tmp_path):
    history = write(tmp_path / "history.h5", observe() | {"exposure": np.full(FRAMES, 30.0)})
    assert "Set format_version to 2" in hcil_estimate(
        "run", history, "-o", tmp_path / "r.h5", "--method", "ekf"
    )
