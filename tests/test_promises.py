"""Stored files keep opening, and the packages keep apart. The fixtures are never made again."""

import ast
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from hcil_sim import MaintenanceController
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
    stored, controller = (
        read(FIXTURES / "controller-1.h5"),
        MaintenanceController.load(FIXTURES / "controller-1.h5"),
    )
    np.testing.assert_array_equal(controller.command(), stored["pending"])
    np.testing.assert_allclose(controller.field, stored["filter/x"] + 1j * stored["filter/y"], rtol=1e-6)


@pytest.mark.parametrize(
    "folder, forbidden, allowed",
    [
        ("hcil_sim", ("tensorflow", "keras", "estimator_tf"), ()),
        ("hcil_sim/control", ("hcil_sim",), ("hcil_sim.control", "hcil_sim.io")),
        ("estimator_tf", ("hcil_sim",), ("hcil_sim.io", "hcil_sim.control.ekf", "hcil_sim._version")),
    ],
)
def test_imports_flow_one_way(folder, forbidden, allowed):
    nodes = [node for path in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert "numpy" in modules
    assert [name for name in modules if name.startswith(forbidden) and not name.startswith(allowed)] == []
