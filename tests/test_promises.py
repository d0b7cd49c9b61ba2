"""Stored files keep opening. The fixtures are never made again."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import estimator_tf
from hcil_sim import MaintenanceController
from hcil_sim.core.history import History
from synthetic import hcil_estimate, read

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def test_history_format_1_opens_whole(tmp_path):
    stored = read(FIXTURES / "history-1.h5")
    assert "48 frames" in hcil_estimate("check", FIXTURES / "history-1.h5")
    hcil_estimate("run", FIXTURES / "history-1.h5", "-o", tmp_path / "r.h5", "--method", "ekf", "--save-field")
    for name in ("mask", "psf", "photons_per_contrast"):
        np.testing.assert_array_equal(read(tmp_path / "r.h5")[name], stored[name])
    np.testing.assert_array_equal(read(tmp_path / "r.h5")["field"], stored["ekf/field"])


def test_history_format_2_opens_whole():
    stored = read(FIXTURES / "history-2.h5")
    with History(FIXTURES / "history-2.h5") as history:
        found = {
            name: getattr(history.conditions, name)
            for name in ("exposure", "flux", "reference", "roll", "jitter")
        }
        found |= {"wavelengths": history.wavelengths, "jacobian": history.jacobian()}
        found |= {
            "actuator_mask": history.actuator_mask,
            "detector/excess_noise": history.detector.excess_noise,
        }
        found["detector/saturation"] = history.detector.saturation[0]
    for name, values in found.items():
        np.testing.assert_array_equal(np.squeeze(values), np.squeeze(stored[name]), err_msg=name)


def test_history_format_3_opens_whole():
    stored = read(FIXTURES / "history-3.h5")
    with History(FIXTURES / "history-3.h5") as history:
        assert history.unread == [] and history.sky.north_up
        np.testing.assert_array_equal(history.conditions.roll, -stored["position_angle"])
        np.testing.assert_array_equal(history.conditions.time, stored["time"])
        np.testing.assert_array_equal(history.conditions.passband, stored["passband"])
        np.testing.assert_array_equal(history.response, stored["flat"] * stored["detector/efficiency"])
        np.testing.assert_array_equal(history.sky.throughput, stored["throughput"])
        assert history.sky.plate_scale == stored["plate_scale"]


def test_a_result_with_views_opens_whole(tmp_path):
    result = estimator_tf.load(FIXTURES / "result-1-views.h5")
    result.save(tmp_path / "copy.h5")
    np.testing.assert_equal(read(tmp_path / "copy.h5"), read(FIXTURES / "result-1-views.h5"))
    assert len(result.views.roll) == 3 and np.isfinite(result.image()).any()


def test_controller_format_2_opens_whole():
    stored = read(FIXTURES / "controller-2.h5")
    controller = MaintenanceController.load(FIXTURES / "controller-2.h5")
    np.testing.assert_array_equal(controller.command(), stored["pending"])
    np.testing.assert_array_equal(controller.incoherent, stored["filter/level"])
    np.testing.assert_allclose(controller.field, np.load(FIXTURES / "controller-2-field.npy"), atol=1e-4)


def test_result_format_1_opens_whole(tmp_path):
    stored = read(FIXTURES / "result-1.h5")
    hcil_estimate(
        "report", FIXTURES / "result-1.h5", "-o", tmp_path / "r.png", "--history", FIXTURES / "history-1.h5"
    )
    hcil_estimate("export", FIXTURES / "result-1.h5", "-o", tmp_path / "r.fits")
    for name, dataset in (("ESTIMATE", "incoherent"), ("SIGMA", "sigma")):
        np.testing.assert_allclose(
            fits.getdata(tmp_path / "r.fits", name)[stored["mask"]], stored[dataset], rtol=1e-6
        )


def test_controller_format_1_opens_whole():
    stored = read(FIXTURES / "controller-1.h5")
    controller = MaintenanceController.load(FIXTURES / "controller-1.h5")
    np.testing.assert_array_equal(controller.command(), stored["pending"])
    np.testing.assert_allclose(controller.field, stored["filter/x"] + 1j * stored["filter/y"], rtol=1e-6)


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_a_stored_controller_gives_the_commands_that_its_release_gave(tmp_path, version):
    MaintenanceController.load(FIXTURES / f"controller-{version}.h5").save(tmp_path / "again.h5")
    controller, commands = MaintenanceController.load(tmp_path / "again.h5"), []
    for frame in range(120):
        commands.append(controller.command())
        controller.update((frame + np.arange(len(controller.incoherent))) % 3)
    np.testing.assert_allclose(
        commands[::10], np.load(FIXTURES / "controller-commands.npz")[version], atol=2e-3
    )


def test_controller_format_3_opens_whole(tmp_path):
    MaintenanceController.load(FIXTURES / "controller-3.h5").save(tmp_path / "again.h5")
    stored, again = read(FIXTURES / "controller-3.h5"), read(tmp_path / "again.h5")
    assert stored["time"] == 100 and stored["filter/dig"][0] == 12 and stored["filter/dither_plan"][0] > 0
    np.testing.assert_equal(
        {name: again[name] for name in stored if "version" not in name},
        {name: values for name, values in stored.items() if "version" not in name},
    )
