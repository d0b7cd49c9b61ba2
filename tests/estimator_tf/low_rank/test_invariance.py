"""What must not change the answer: units, the pixels' order, and being interrupted."""

import logging

import numpy as np
import pytest

import estimator_tf
from estimator_tf.compute.checkpoints import Checkpoints
from synthetic import PIXELS, estimate, observe, slow


def miscalibrated(frames=640):
    data = observe(frames=frames)
    return data | {"jacobian": data["jacobian"] * np.linspace(0.7, 1.3, 52, dtype="f4"), "mask": None}


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_commands_unit_does_not_matter(unit):
    data = miscalibrated()
    plain = estimator_tf.fit(data)
    scaled = estimator_tf.fit(data | {"commands": unit * data["commands"], "jacobian": data["jacobian"] / unit})
    assert np.abs((scaled.incoherent - plain.incoherent) / plain.sigma).max() < 0.1
    np.testing.assert_allclose(
        *(each.datasets["calibration/actuator_gain"] for each in (plain, scaled)), atol=2e-3
    )
    assert scaled.warnings == plain.warnings


def test_the_pixels_order_does_not_matter():
    data, order = miscalibrated(), np.random.default_rng(0).permutation(PIXELS)
    plain = estimator_tf.fit(data)
    shuffled = estimator_tf.fit(
        data | {"counts": data["counts"][:, order], "jacobian": data["jacobian"][order]}
    )
    assert np.abs((shuffled.incoherent - plain.incoherent[order]) / plain.sigma[order]).max() < 0.1


@pytest.mark.parametrize("frames", [1, slow(4)])
@pytest.mark.slow
def test_a_fit_that_drops_frames_resumes_from_any_round(tmp_path, monkeypatch, frames):
    data, saved = miscalibrated(200), []
    data["counts"][100 : 100 + frames] += 2
    monkeypatch.setattr(Checkpoints, "save", lambda self, key, arrays: saved.append(arrays))
    whole = estimate(tmp_path, data, "low-rank")
    assert not saved[0]["excluded.frames"].any() and saved[-1]["excluded.frames"].sum() >= frames
    for arrays in saved[:]:
        monkeypatch.setattr(Checkpoints, "load", lambda self, key, arrays=arrays: arrays)
        resumed = estimate(tmp_path, data, "low-rank")
        assert "Resumed" in resumed["output"] and resumed["rounds"] == whole["rounds"]
        assert np.abs((resumed["incoherent"] - whole["incoherent"]) / whole["sigma"]).max() < 0.01
        assert resumed["warnings"] == whole["warnings"]


def test_an_unused_reference_image_is_mentioned(caplog):
    with caplog.at_level(logging.INFO, "hcil"):
        estimator_tf.fit(observe() | {"reference_intensity": np.ones(PIXELS)})
    assert "does not use reference_intensity" in caplog.text
