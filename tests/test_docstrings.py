"""Every public function and record describes its arguments, and shows a call that works."""

import functools
import inspect
import re
import textwrap

import numpy as np
import pytest

import estimator_tf
import hcil_sim
from hcil_sim import MaintenanceController, Plan, forecast
from synthetic import DARK, observe

_PLUMBING = {"InputError", "__version__", "on"}


def public():
    for package in (estimator_tf, hcil_sim):
        for name in sorted(set(package.__all__) - _PLUMBING):
            yield name, (whole := getattr(package, name))
            for part in sorted(set(vars(whole)) - _PLUMBING) if inspect.isclass(whole) else ():
                if not part.startswith("_") and inspect.isfunction(getattr(whole, part)):
                    yield f"{name}.{part}", getattr(whole, part)


PUBLIC = dict(public())


@functools.cache
def names():
    """What the examples take as given."""
    camera = {"pixels_per_lambda_over_d": 2.0, "star_center": (4, 5)}
    camera |= {"plate_scale": 0.02, "position_angle": np.zeros(640), "mjd": 61000 + np.arange(640) / 1000}
    history = observe() | camera
    jacobian = np.exp(2j * np.pi * np.outer(np.arange(8, 20, 0.25), np.arange(64) / 64)) / 8
    generator, modes = np.random.default_rng(0), 0.05 * jacobian[:, :3]
    probes = generator.standard_normal((20, 64))

    def expose(command):
        return generator.poisson(np.abs(0.3 + jacobian @ command) ** 2 + DARK)

    given = {"field": 0.05, "result": (result := estimator_tf.fit(history)), "first": result}
    given |= {"second": estimator_tf.fit(observe(1) | camera)}
    given |= {"expected": forecast(jacobian, modes, 0.05, 0.2), "dig_counts": [expose(each) for each in probes]}
    given |= {"history": history, "jacobian": jacobian, "modes": modes, "probes": probes, "expose": expose}
    return given | {
        "np": np,
        "estimator_tf": estimator_tf,
        "hcil_sim": hcil_sim,
        "Plan": Plan,
        "forecast": forecast,
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch, small_scenario):
    monkeypatch.chdir(tmp_path)
    given = names() | {"MaintenanceController": MaintenanceController, "scenario": small_scenario}
    given["controller"] = MaintenanceController(given["jacobian"], DARK, 0.002 * np.eye(2), 0.2 * np.eye(2))
    given["target"] = hcil_sim.Target(
        6, 1e-7, 0.27, diameter=2.4, throughput=0.05, wavelength=635, bandwidth=0.1
    )
    if name.startswith("HoursForecast"):
        given["in_hours"] = hcil_sim.forecast_hours(given["target"], scenario=small_scenario)
    given["controller"].save("controller.h5")
    given["result"].save("result.h5")
    _, heading, example = inspect.getdoc(PUBLIC[name]).partition("\nExample:\n")
    assert heading and example.strip()
    exec(textwrap.dedent(example), given)


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - {"Result", "Forecast", "HoursForecast"}))
def test_each_argument_is_described(name):
    heads = re.findall(r"^    ([\w, ]+):", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    assert set(inspect.signature(PUBLIC[name]).parameters) - {"self"} <= set(", ".join(heads).split(", "))
