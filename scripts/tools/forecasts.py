"""The forecast against the errors of simulated runs, on a small instrument. Usage: forecasts SEEDS"""

import logging
import sys
from dataclasses import replace
from itertools import product

import numpy as np

import estimator_tf
from hcil_sim.planning.command import scenario_forecast
from hcil_sim.planning.strategies import scenario_plan
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.scenario_file import changed
from tools.planet import inside_places
from tools.small import Data, observe
from tools.tables import Rows, markdown

_SMALL: Data = {
    **{"instrument.pupil_samples": 48, "instrument.actuators_across": 18, "instrument.actuator_pitch_mm": 0.55},
    **{"instrument.pixels_per_lambda_over_d": 2.3, "instrument.inner_angle": 3.5, "instrument.outer_angle": 7},
    **{"instrument.wavelength_samples": 3, "instrument.target_contrast": 1e-7, "scene.planet_x": 5},
    **{"scene.planet_peak": 0, "observation.frames": 600, "observation.optics": "linear"},
}


def _squares(result: estimator_tf.Result) -> np.ndarray:
    """The mean squares of the flux and of its error, over the places that a forecast is for."""
    places = inside_places(result)[0]
    return np.asarray(np.mean(np.square(result.photometry(places.real, places.imag)), axis=1))


def rows(seeds: int) -> Rows:
    for band, light, dig, loop in product((0, 0.1), (0.3, 10), (0, 60), ("ekf", "joint")):
        keys = _SMALL | {"instrument.bandwidth": band, "dig.frames": dig}
        keys |= {"scene.photons_per_contrast": 5e6 * light, "scene.dark_current": 0.3 * light}
        keys |= {"scene.zodi": 0.15 * light, "control.dither": 0.5 * light, "dig.probe_intensity": 2.0 * light}
        keys |= {"control.controller": loop, "control.joint_dither": 0.3 * light}
        scenario = changed(Scenario(), keys)
        expected = scenario_forecast(
            scenario, replace(scenario_plan(scenario), whitening=0.12 if loop == "joint" else None)
        )
        fits = (estimator_tf.fit(observe(seed, keys)) for seed in range(seeds))
        true, stated = np.sqrt(np.mean([_squares(each) for each in fits], axis=0))
        yield {
            "Band": band,
            "Light": light,
            "Dig's frames": dig,
            "Loop": loop,
            "Forecast": expected.error,
            "Over the true error": f"{expected.error / true:.2f}",
            "Over the stated": f"{expected.error / stated:.2f}",
        }


if __name__ == "__main__":
    logging.getLogger("hcil").setLevel(logging.ERROR)
    print(markdown(list(rows(int(sys.argv[1])))), end="")
