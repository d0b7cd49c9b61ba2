"""Count the runs in which the loop runs away.

Usage: runaways MODEL DITHER guarded|unguarded|joint SEEDS OUTPUT.json. MODEL is `hcil`, for the linear HCIL,
or an npz file with `jacobian`, drift `modes`, initial `field` and `planet`, in one wavelength or several.
The joint loop chooses its dither, and its runs differ in drift, in the Jacobian's error and in their band.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcil_sim import MaintenanceController
from hcil_sim.io.prior import as_pairs
from hcil_sim.observation import Simulation
from hcil_sim.scenario import Scenario
from hcil_sim.scenario_file import changed
from tools.small import COARSE

FRAMES, WINDOW = 3000, 50
RUNAWAY = 5.0
"""Photons per pixel of speckles, averaged over WINDOW frames: five times a held dark hole's."""


class Trial(NamedTuple):
    seed: int
    dither: float | None
    guard: bool = True
    drift: float = 1.0
    """Over the usual step."""
    gain: float = 1.0
    scatter: float = 0.0
    broadband: bool = False
    known_modes: bool = False


def joint_trial(seed: int) -> Trial:
    """The periods share no factor, so that all combinations come up."""
    gain, scatter = ((1, 0), (0.8, 0), (1.2, 0), (1, 0.2), (1, 0))[seed % 5]
    return Trial(seed, None, True, (0.3, 1, 3)[seed % 3], gain, scatter, seed % 7 == 3, seed % 2 == 0)


def on_hcil(trial: Trial) -> Iterator[tuple[np.ndarray, int]]:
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
        "observation.frames": FRAMES,
        "observation.seed": trial.seed,
        "observation.optics": "linear",
    }
    simulation = Simulation(changed(Scenario(), changes))
    for batch in simulation.batches():
        yield batch["truth/mean_speckle_intensity"], simulation.controller.recoveries.sum()


def on_model(path: str, trial: Trial) -> Iterator[tuple[np.ndarray, int]]:
    """With the scales of the history that comes with the Lyot model."""
    with np.load(path) as model:
        incoherent, wavelengths = 0.35 + 0.25 * model["planet"], model.get("wavelengths", np.ones(1))
        bands = slice(None) if trial.broadband else slice(len(wavelengths) // 2, len(wavelengths) // 2 + 1)
        share = np.sqrt(len(wavelengths) / len(wavelengths[bands]))
        jacobian, modes, field = (
            scale * share * model[name].reshape(len(wavelengths), len(incoherent), -1)[bands]
            for name, scale in (("jacobian", 1), ("modes", 0.08 * trial.drift), ("field", 0.6))
        )
    drift, dithers, photons, errors = np.random.SeedSequence(trial.seed).spawn(4)
    walk = np.cumsum(np.random.default_rng(drift).standard_normal((FRAMES, modes.shape[-1])), axis=0)
    gains = trial.gain * (1 + trial.scatter * np.random.default_rng(errors).standard_normal(jacobian.shape[-1]))
    covariance = np.sum(as_pairs(modes).swapaxes(2, 3) @ as_pairs(modes), axis=0)
    controller = MaintenanceController(
        *(jacobian * gains, 0.2, covariance, 0.2 * np.eye(2), trial.dither, dithers),
        guard=trial.guard,
        method="joint" if trial.dither is None else "pixel",
        wavelengths=wavelengths[bands],
        drift_modes=modes if trial.known_modes else None,
    )
    detector, jacobian = np.random.default_rng(photons), jacobian.astype(np.complex64)
    for window in walk.reshape(-1, WINDOW, walk.shape[1]):
        speckles = []
        for amplitudes in window:
            closed = field[..., 0] + modes @ amplitudes + jacobian @ controller.command().astype(np.complex64)
            speckles.append(np.minimum(np.sum(np.abs(closed) ** 2, axis=0), 1e15))
            controller.update(detector.poisson(speckles[-1] + incoherent))
        yield np.mean(speckles, axis=1), controller.recoveries.sum()


def run(model: str, trial: Trial) -> tuple[float, float, int]:
    """The worst window's speckles, those of the last 500 frames, and the recoveries. A runaway ends the run."""
    speckles, worst, recoveries = np.zeros(0), 0.0, 0
    for batch, so_far in on_hcil(trial) if model == "hcil" else on_model(model, trial):
        speckles, recoveries = np.append(speckles, batch), so_far
        if not (worst := speckles.reshape(-1, WINDOW).mean(axis=1).max()) < RUNAWAY:
            print(f"Ran away by frame {len(speckles)}: {trial}", flush=True)
            return np.inf, np.inf, recoveries
    return worst, speckles[-500:].mean(), recoveries


def main(model: str, dither: str, loop: str, seeds: str, output: str) -> None:
    trials = [
        joint_trial(s) if loop == "joint" else Trial(s, float(dither), loop == "guarded")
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
