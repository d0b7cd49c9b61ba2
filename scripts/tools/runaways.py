"""Count the runs in which the loop runs away.

Usage: runaways MODEL DITHER guarded|unguarded|joint SEEDS OUTPUT.json. MODEL is `hcil`, for the linear HCIL,
or an npz file as `lyot_model` takes it.
The joint loop chooses its dither, and its runs differ in drift, in the Jacobian's error and in their band.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcil_sim import MaintenanceController
from hcil_sim.optics.linear import LinearModel
from hcil_sim.simulation.observation import Simulation
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.scenario_file import changed
from tools.lyot_model import SCENE, write_model
from tools.small import COARSE

FRAMES, JOINT_FRAMES, WINDOW = 3000, 1200, 50
RUNAWAY = 5.0
"""Photons per pixel of speckles, averaged over WINDOW frames: five times a held dark hole's."""


class Trial(NamedTuple):
    seed: int
    dither: float | None
    """None leaves it to the joint loop."""
    guard: bool = True
    drift: float = 1.0
    """Over the usual step."""
    gain: float = 1.0
    scatter: float = 0.0
    broadband: bool = False
    known_modes: bool = False


def joint_trial(seed: int) -> Trial:
    """The periods share no factor, so that all combinations come up."""
    gain, scatter = ((1, 0), (0.8, 0), (1.2, 0), (1, 0.2), (1, 0.1))[seed % 5]
    drift = (0.3, 1, 3, 1, 0.3, 3, 1)[seed % 7]
    return Trial(seed, None, True, drift, gain, scatter, seed % 3 == 2, seed % 2 == 0)


def _less_dither(batch: Any, controller: MaintenanceController, trial: Trial) -> tuple[np.ndarray, int]:
    """A dither that the joint loop has planned may be bright, and is no runaway."""
    planned = getattr(controller._loop.dither, "planned", [0])[0] / trial.gain**2
    return np.maximum(batch["truth/mean_speckle_intensity"] - planned, 0), controller.recoveries.sum()


def batches(source: str, trial: Trial) -> Iterator[tuple[np.ndarray, int]]:
    """Batches of the mean speckle intensity, each with the recoveries so far."""
    changes: dict[str, Any] = {"control.dither": trial.dither}
    if trial.dither is None:
        changes = {**COARSE, "control.controller": "joint", "control.known_modes": trial.known_modes}
    changes |= {
        "control.guard": trial.guard,
        "control.jacobian_gain": trial.gain,
        "control.jacobian_scatter": trial.scatter,
        "drift.zernike_step_nm": 0.1 * trial.drift,
        "instrument.bandwidth": 0.1 * trial.broadband,
        "observation.frames": FRAMES if trial.dither else JOINT_FRAMES,
        "observation.seed": trial.seed,
        "observation.optics": "linear",
    }
    model = None
    if source != "hcil":
        changes |= SCENE
        with tempfile.TemporaryDirectory() as folder:
            write_model(Path(source), Path(folder, "model.npz"), trial.broadband)
            model = LinearModel(Path(folder, "model.npz"))
    simulation = Simulation(changed(Scenario(), changes), model)
    for batch in simulation.batches():
        yield _less_dither(batch, simulation.controller, trial)


def run(model: str, trial: Trial) -> tuple[float, float, int]:
    """The worst window's speckles, those of the last 500 frames, and the recoveries. A runaway ends the run."""
    speckles, worst, recoveries = np.zeros(0), 0.0, 0
    for batch, so_far in batches(model, trial):
        speckles, recoveries = np.append(speckles, batch), so_far
        if not (worst := speckles.reshape(-1, WINDOW).mean(axis=1).max()) < RUNAWAY:
            print(f"Ran away by frame {len(speckles)}: {trial}", flush=True)
            return np.inf, np.inf, recoveries
    return worst, speckles[-500:].mean(), recoveries


def main(model: str, dither: str, loop: str, seeds: str, output: str) -> None:
    trials = [
        joint_trial(2000 + s) if loop == "joint" else Trial(s, float(dither), loop == "guarded")
        for s in range(int(seeds))
    ]
    runs = np.array([run(model, trial) for trial in trials])
    held = runs[np.isfinite(runs[:, 0])]
    summary = {
        "model": "linear HCIL" if model == "hcil" else Path(model).parent.name,
        "dither": dither,
        "loop": loop,
        "runaways": f"{len(runs) - len(held)} of {len(runs)}",
        "worst 50-frame speckles of the others": float(held[:, 0].max()) if len(held) else "",
        "late speckles, median": float(np.median(held[:, 1])) if len(held) else "",
        "recoveries per run": float(held[:, 2].mean()) if len(held) else "",
    }
    Path(output).write_text(json.dumps(summary))


if __name__ == "__main__":
    main(*sys.argv[1:])
