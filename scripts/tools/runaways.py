"""Count the runs in which the loop runs away.

Usage: runaways MODEL DITHER guarded|unguarded SEEDS OUTPUT.json. MODEL is `hcil`, for the linear HCIL,
or an npz file with `jacobian`, drift `modes`, initial `field` and `planet`.
"""

import json
import sys
from pathlib import Path

import numpy as np

from hcil_sim import MaintenanceController
from hcil_sim.io.prior import as_pairs
from hcil_sim.observation import Simulation
from hcil_sim.scenario import Control, Observation, Scenario

FRAMES, WINDOW = 3000, 50
RUNAWAY = 5.0
"""Photons per pixel of speckles, averaged over WINDOW frames: five times a held dark hole's."""
Run = tuple[np.ndarray, int]


def on_hcil(seed: int, dither: float, guard: bool) -> Run:
    scenario = Scenario(
        control=Control(dither=dither, guard=guard), observation=Observation(FRAMES, seed, "linear")
    )
    simulation = Simulation(scenario)
    speckles = np.concatenate([batch["truth/mean_speckle_intensity"] for batch in simulation.batches()])
    return speckles, simulation.controller.recoveries.sum()


def on_model(path: str, seed: int, dither: float, guard: bool) -> Run:
    """With the scales of the history that comes with the Lyot model."""
    with np.load(path) as model:
        jacobian, modes, field = model["jacobian"], 0.08 * model["modes"], 0.6 * model["field"]
        incoherent = 0.35 + 0.25 * model["planet"]
    drift, dithers, photons = np.random.SeedSequence(seed).spawn(3)
    steps = np.random.default_rng(drift).standard_normal((FRAMES, modes.shape[1]))
    covariance = as_pairs(modes).swapaxes(1, 2) @ as_pairs(modes)
    controller = MaintenanceController(jacobian, 0.2, covariance, 0.2 * np.eye(2), dither, dithers, guard=guard)
    detector, speckles = np.random.default_rng(photons), np.empty(FRAMES)
    for frame, open_loop in enumerate(field + np.cumsum(steps, axis=0) @ modes.T):
        intensity = np.minimum(
            np.abs(open_loop + jacobian @ controller.command().astype(np.float32)) ** 2, 1e15
        )
        controller.update(detector.poisson(intensity + incoherent))
        speckles[frame] = intensity.mean()
    return speckles, controller.recoveries.sum()


def main(model: str, dither: str, filter_name: str, seeds: str, output: str) -> None:
    settings = float(dither), filter_name == "guarded"
    runs = [
        on_hcil(seed, *settings) if model == "hcil" else on_model(model, seed, *settings)
        for seed in range(int(seeds))
    ]
    peaks = np.array([speckles.reshape(-1, WINDOW).mean(axis=1).max() for speckles, _ in runs])
    summary = {
        "model": "linear HCIL" if model == "hcil" else Path(model).parent.name,
        "dither": float(dither),
        "filter": filter_name,
        "runaways": f"{np.sum(~(peaks < RUNAWAY))} of {len(runs)}",
        "worst 50-frame speckles": float(peaks.max()),
        "late speckles, median": float(np.median([speckles[-500:].mean() for speckles, _ in runs])),
        "recoveries per run": float(np.mean([recoveries for _, recoveries in runs])),
    }
    Path(output).write_text(json.dumps(summary))


if __name__ == "__main__":
    main(*sys.argv[1:])
