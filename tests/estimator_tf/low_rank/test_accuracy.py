from dataclasses import replace

import numpy as np
import pytest

import estimator_tf
from estimator_tf.compute.checkpoints import Checkpoints
from estimator_tf.low_rank.field import drift
from estimator_tf.products.detection.starlight import Kind
from synthetic import PIXELS, estimate, hcil_estimate, median_error, observe, oracle_error, slow


def scores(result, data):
    return (result["incoherent"] - data["truth/incoherent"]) / result["sigma"]


@pytest.mark.parametrize(
    "kind, most", [("walk", 1.2), ("thermal", 1.2), ("actuators", 1.3), ("independent", 1.5)]
)
def test_error_is_near_the_oracles_and_sigma_is_honest(tmp_path, kind, most):
    runs = [(estimate(tmp_path, data, "low-rank"), data) for data in (observe(seed, kind) for seed in range(3))]
    z = np.concatenate([scores(*run) for run in runs])
    assert 0.7 < np.mean([median_error(r["incoherent"], data) / oracle_error(data) for r, data in runs]) < most
    assert 0.92 < np.mean(np.abs(z) < 1.96) < 0.98
    assert abs(np.median(z)) < 0.3
    if kind == "walk":
        assert not any(result["warnings"] for result, _ in runs)
        assert [result["rank"] for result, _ in runs] == [5, 5, 5]


@pytest.mark.parametrize("error", [0.9, 1.1])
def test_the_jacobians_gain_is_fitted(tmp_path, error):
    data = observe()
    result = estimate(tmp_path, {**data, "jacobian": error * data["jacobian"]}, "low-rank")
    assert result["jacobian_gain"] == pytest.approx(1 / error, abs=0.015)
    assert abs(np.median(scores(result, data))) < 0.3


def test_dither_that_the_jacobian_misses_is_not_taken_for_a_glow(tmp_path):
    data = observe()
    wrong = data["jacobian"] + 0.3 * np.roll(data["jacobian"], (1, 1), axis=(0, 1))
    result = estimate(tmp_path, {**data, "jacobian": wrong}, "low-rank")
    assert result["unexplained_intensity"] > 0.02
    assert abs(np.median(result["incoherent"] - data["truth/incoherent"])) < 0.015
    assert abs(result["jacobian_gain"] - 1 / np.hypot(1, 0.3)) < 2 * result["jacobian_gain_sigma"]


def test_actuator_gains_are_found_with_honest_errors(tmp_path):
    data, gains = observe(), 1 + 0.3 * np.random.default_rng(0).standard_normal(52).clip(-2, 2)
    result = estimate(tmp_path, {**data, "jacobian": data["jacobian"] / gains}, "low-rank")
    errors = result["calibration/actuator_gain"] - gains
    assert errors.std() < 0.05 and 0.7 < np.std(errors / result["calibration/actuator_gain_sigma"]) < 1.4
    assert median_error(result["incoherent"], data) < 1.25 * oracle_error(data)


def test_the_estimate_is_not_clipped_at_the_dark_current(tmp_path):
    result = estimate(tmp_path, {**observe(), "dark_current": 0.35}, "low-rank")
    assert 0.35 < np.mean(result["incoherent"] < 0.35) < 0.6


@pytest.mark.slow
def test_weak_dither_breeds_no_false_modes_and_is_reported(tmp_path):
    runs = [
        (estimate(tmp_path, data, "low-rank"), data) for data in (observe(s, dither=0.04) for s in range(3))
    ]
    assert all(3 <= result["rank"] <= 5 for result, _ in runs)
    assert abs(np.median([scores(*run) for run in runs])) < 0.5
    # Here σ is under 1.5 times the photon noise, and true. Any weaker, and the report says so.
    assert 0.8 < np.std([scores(*run) for run in runs]) < 1.25
    estimate(tmp_path, observe(dither=0.03), "low-rank")
    assert "too little dither" in hcil_estimate("report", tmp_path / "result.h5", "-o", tmp_path / "report.png")


def test_without_dither_sigma_owns_up(tmp_path):
    data = observe(dither=0.0)
    result = estimate(tmp_path, data, "low-rank")
    assert "too little dither" in result["output"]
    assert np.isfinite(result["incoherent"]).all()
    assert np.median(result["sigma"]) > np.median(estimate(tmp_path, observe(), "low-rank")["sigma"])


@pytest.mark.parametrize("pixels", [slice(5, 6), slice(None)])
def test_one_pixel_and_no_mask(tmp_path, pixels):
    data = observe()
    given = {
        "counts": data["counts"][:, pixels],
        "jacobian": data["jacobian"][pixels],
        "commands": data["commands"],
    }
    result = estimate(tmp_path, given | {"dark_current": 0.2}, "low-rank", "--save-field")
    assert np.mean(np.abs(result["incoherent"] - data["truth/incoherent"][pixels]) < 3 * result["sigma"]) > 0.97
    assert np.median(result["sigma"]) < 0.1
    assert np.median(np.abs(result["field"][1:] - data["truth/field"][:, pixels]) ** 2) < 0.05


def test_a_lone_speckle_outside_the_span_is_no_planet(tmp_path):
    data, generator = observe(), np.random.default_rng(0)
    data["counts"] = generator.poisson(
        np.abs(data["commands"] @ data["jacobian"].T + 3 * (np.arange(PIXELS) == 99)) ** 2 + 0.35
    )
    result = estimate(tmp_path, data, "low-rank")
    assert abs(result["incoherent"][99] - 0.35) < 3 * result["sigma"][99] < 6


@pytest.mark.slow
def test_a_step_that_is_far_too_long_is_shortened(tmp_path, monkeypatch):
    data, smooth = observe(), drift.smooth_coefficients

    def overlong(*arguments):
        step = smooth(*arguments)
        return replace(
            step,
            stride=step.stride.shortened(30),
            prior_rise=30 * step.prior_rise,
            curvature=30 * step.curvature,
        )

    monkeypatch.setattr(drift, "smooth_coefficients", overlong)
    assert median_error(estimate(tmp_path, data, "low-rank")["incoherent"], data) < 1.3 * oracle_error(data)


def test_with_no_commands_at_all_the_estimate_stays_near_the_counts(tmp_path):
    data = observe()
    result = estimate(tmp_path, {**data, "commands": 0 * data["commands"]}, "low-rank")
    assert np.abs(result["incoherent"]).max() < 5 * data["counts"].mean(axis=0).max()
    assert np.all(result["sigma"] > 0.1)


@pytest.mark.parametrize("frames, hits", [(640, 1), slow(8000, 0)])
def test_a_wild_sample_is_left_out_only_if_it_moves_its_pixel(tmp_path, frames, hits):
    data = observe(frames=frames)
    data["counts"][np.argmin(data["truth/speckle_intensity"][:, 7]), 7] = 14
    result = estimate(tmp_path, data, "low-rank")
    assert result["cosmic_rays"][7] == hits


def test_light_shaped_like_the_drifts_steps_is_marked_down_and_counted():
    """The pattern is five times its error, which the test for it cannot miss."""
    data = observe()
    steps = np.trace(data["prior/drift_covariance"], axis1=1, axis2=2)
    pattern = steps / steps.mean() - 1
    added = np.random.default_rng(0).poisson(0.03 * (pattern + 1), data["counts"].shape)
    plain, lit = map(estimator_tf.fit, (data, data | {"counts": data["counts"] + added}))
    in_view, in_map = (
        each @ pattern / (pattern @ pattern)
        for each in (lit.views.incoherent[0] - plain.views.incoherent[0], lit.incoherent - plain.incoherent)
    )
    assert in_view == pytest.approx(0.03, abs=0.003) and in_map < 0.6 * in_view
    assert lit._detection.scene.images.visits[0].noise.starlight.variances[Kind.FITTED].any()


@pytest.mark.parametrize("light", [1e2, 1e4])
def test_bright_light_settles_on_the_true_modes_without_a_warning(light):
    data = observe(frames=400)
    truth = light * data["truth/incoherent"]
    counts = np.random.default_rng(0).poisson(light * data["truth/speckle_intensity"] + truth)
    given = {"counts": counts, "commands": data["commands"], "dark_current": 0.2 * light}
    result = estimator_tf.fit(given | {"jacobian": np.sqrt(light) * data["jacobian"]})
    assert result.warnings == [] and result.attributes["rounds"] < 25 and 5 <= result.attributes["rank"] <= 7
    assert 0.8 < np.std((result.incoherent - truth) / result.sigma) < 1.2


def test_a_burst_goes_before_the_fit_settles(tmp_path, monkeypatch):
    data, saved, generator = observe(), [], np.random.default_rng(0)
    data["counts"][300:305] += generator.poisson(generator.exponential(1.0, (5, PIXELS)))
    monkeypatch.setattr(Checkpoints, "save", lambda self, key, arrays: saved.append(arrays))
    result = estimate(tmp_path, data, "low-rank")
    first = next(index for index, arrays in enumerate(saved) if arrays["excluded.frames"].any())
    assert not any(arrays["progress.settled"] for arrays in saved[:first])
    assert np.flatnonzero(result["residuals/left_out"]).tolist() == [300, 301, 302, 303, 304]
