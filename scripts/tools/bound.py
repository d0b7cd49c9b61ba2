"""The least speckles that any loop can hold, and how near ours come. Usage: bound FRAMES OUTPUT.json OUTPUT.png

The bound is that of Pogorelyuk et al. 2021 (arXiv:2108.03269).
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hcil_sim.core.jacobian import as_real
from hcil_sim.simulation.dark_hole import prepare_dark_hole
from hcil_sim.simulation.observation import Simulation
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.scenario_file import changed
from hcil_sim.simulation.starlight import Starlight

_STEPS = (0.03, 0.1, 0.3)
_DARK: dict[str, Any] = {"control.controller": "joint", "control.aim": "darkness"}
_LOOPS: dict[str, Any] = {
    "the paper's loop": {},
    "joint": _DARK,
    "joint, modes given": _DARK | {"control.known_modes": True},
}


def residual_intensity(modes: np.ndarray, static: np.ndarray, incoherent: float, rounds: int = 600) -> float:
    """The mean intensity that (N, 2L, r) modes, each with a unit step, leave on top of the (N, 2L)
    static field.
    """
    generator, size = np.random.default_rng(0), modes.shape[-1]
    covariance, step, powers = np.eye(size), np.eye(size), []
    for _ in range(rounds):
        field = static + modes @ generator.multivariate_normal(
            np.zeros(size), covariance + step, method="cholesky"
        )
        slopes = 2 * np.einsum("nl,nlr->nr", field, modes)
        information = slopes.T / (np.sum(field**2, axis=1) + incoherent) @ slopes
        covariance = np.linalg.inv(np.linalg.inv(covariance + step / 2) + information)
        powers.append(np.sum(modes @ (covariance + step) * modes) / len(modes))
    return float(np.mean(powers[rounds // 2 :]))


def bound(scenario: Scenario) -> float:
    """A loop may keep any static field, which informs it but is speckle too. This is the least of the sums."""
    modes = as_real(Starlight(scenario, prepare_dark_hole(scenario.instrument)).drift_modes()).astype(float)
    modes, light = modes[..., modes.any(axis=(0, 1))], scenario.scene.dark_current + scenario.scene.zodi
    shape = modes @ np.random.default_rng(1).standard_normal(modes.shape[-1])
    shape /= np.sqrt(np.sum(shape**2) / len(shape))
    return min(
        level + residual_intensity(modes, np.sqrt(level) * shape, light) for level in (0, 0.003, 0.01, 0.03)
    )


def main(frames: int, table: Path, picture: Path) -> None:
    rows = []
    for step in _STEPS:
        changes = {"drift.zernike_step_nm": step, "observation.frames": frames, "observation.optics": "linear"}
        row = {"Drift, nm per frame": step, "the bound": bound(scenario := changed(Scenario(), changes))}
        for name, loop in _LOOPS.items():
            batches = [
                batch["truth/mean_speckle_intensity"] for batch in Simulation(changed(scenario, loop)).batches()
            ]
            row[name] = float(np.concatenate(batches)[frames // 2 :].mean())
        rows.append(row)
    axes = Figure((6, 4), layout="constrained").subplots()
    for name in (*_LOOPS, "the bound"):
        axes.loglog(_STEPS, [row[name] for row in rows], "k--" if name == "the bound" else "o-", label=name)
    axes.set(
        xlabel="drift (nm per frame on each Zernike)", ylabel="speckles and dither (photons / pixel / frame)"
    )
    axes.set_xticks(_STEPS, map(str, _STEPS))
    axes.set_xticks([], minor=True)
    axes.legend()
    axes.figure.savefig(picture)  # type: ignore[union-attr]
    table.write_text(
        json.dumps([r | {n: f"{r[n]:.2f} ({r[n] / r['the bound']:.0f}×)" for n in _LOOPS} for r in rows])
    )


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), Path(sys.argv[3]))
