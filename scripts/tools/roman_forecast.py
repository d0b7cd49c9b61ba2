"""The open loop's forecast against fits of Roman's scenario. Usage: roman_forecast FOLDER RESULT.h5...

FOLDER is what `roman_model` wrote, and each result's name begins RUN_PLAN-SEED.
"""

import logging
import sys
from pathlib import Path

import numpy as np

import estimator_tf
from hcil_sim.planning.setting import Setting
from hcil_sim.planning.strategies import as_planned
from hcil_sim.simulation.models import open_model
from hcil_sim.simulation.scenario_file import scenario_of
from tools.roman_model import model_of
from tools.tables import markdown

_SEPARATIONS = np.array([4.5, 5.5, 6.5, 7.5])
"""The middles of the rings from 4 to 8 λ/D."""


def row(folder: Path, path: Path) -> dict[str, object]:
    name = path.name.partition("-")[0]
    scenario = scenario_of(folder / f"{name}.toml", {})
    setting = Setting(scenario, open_model(folder / model_of(name.rpartition("_")[2]), scenario))
    camera = setting.camera
    strategy = as_planned(setting, camera.ring(_SEPARATIONS.mean()))
    variances = [strategy.variances(camera.ring(each), 1.0).mean() for each in _SEPARATIONS]
    expected = np.sqrt(np.average(variances, weights=_SEPARATIONS))

    places = camera.places[np.abs(np.abs(camera.places) - _SEPARATIONS.mean()) < len(_SEPARATIONS) / 2]
    measured = estimator_tf.load(path).photometry(places.real, places.imag)
    true, stated = np.sqrt(np.mean(np.square(measured), axis=1))
    return {
        "Run": name,
        "Forecast": f"{expected:.4f}",
        "True error": f"{true:.4f}",
        "Forecast over the true": f"{expected / true:.2f}",
        "Over the stated": f"{expected / stated:.2f}",
    }


if __name__ == "__main__":
    logging.getLogger("hcil").setLevel(logging.ERROR)
    print(markdown([row(Path(sys.argv[1]), Path(name)) for name in sys.argv[2:]]), end="")
