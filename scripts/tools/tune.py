"""Tune figure 7's two controllers for the lowest mean speckle intensity, on a seed that no figure uses.

Usage: tune FOLDER CONTROLLER. Writes the grid to tuning-CONTROLLER.json and the best point to a scenario file.
"""

import itertools
import json
import sys
from pathlib import Path

import numpy as np

from hcil_sim.simulation.observation import Simulation
from hcil_sim.simulation.scenario import Observation, Scenario
from hcil_sim.simulation.scenario_file import changed, to_toml

_GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "ekf": {"dither": (0.05, 0.1, 0.15, 0.2, 0.3, 0.5)},
    "probe-ekf": {"probe_intensity": (0.1, 0.2, 0.3, 0.5), "probe_process_noise": (0.0, 0.01, 0.03, 0.1, 0.3)},
}
_TRIAL, _SETTLING = Observation(frames=900, seed=7, optics="linear"), 300


def _speckles(changes: dict[str, object]) -> float:
    batches = Simulation(changed(Scenario(observation=_TRIAL), changes)).batches()
    return float(
        np.concatenate([batch["truth/mean_speckle_intensity"] for batch in batches])[_SETTLING:].mean()
    )


def main(folder: Path, controller: str) -> None:
    keys = [f"control.{key}" for key in _GRIDS[controller]]
    points = [
        {"control.controller": controller, **dict(zip(keys, values))}
        for values in itertools.product(*_GRIDS[controller].values())
    ]
    scores = [_speckles(point) for point in points]
    (folder / f"tuning-{controller}.json").write_text(json.dumps(list(zip(points, scores))))
    (folder / f"tuned-{controller}.toml").write_text(to_toml(changed(Scenario(), points[np.argmin(scores)])))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
