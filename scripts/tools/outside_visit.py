"""A dig and two rolls on another simulator's linear model, without a planet, under the paper's loop.

Usage: outside_visit MODEL.npz SCENARIO.toml BANDWIDTH HISTORY.h5

The file is as for `outside_model`, with the Jacobian as `jacobian_left @ jacobian_right`, and with
`pixels_per_lambda_over_d` and `star_center`. The scenario gives the schedule, the dig and the incoherent light.
A bandwidth of 0 takes the middle wavelength, and any other takes all.
"""

import sys
from pathlib import Path

import numpy as np

from hcil_sim import MaintenanceController
from hcil_sim.control.dither import WhiteDither
from hcil_sim.core.history_writer import Header, write_history
from hcil_sim.core.sky import Sky
from hcil_sim.scenario_file import load_scenario
from hcil_sim.schedule import plan
from tools.outside_model import drift_covariance, scaled_fields


def main(model: Path, scenario_file: Path, broadband: bool, history: Path) -> None:
    scenario, generator = load_scenario(scenario_file), np.random.default_rng(0)
    with np.load(model) as file:
        wavelengths, left, modes, field = scaled_fields(file, "jacobian_left", broadband)
        right, center = file["jacobian_right"], tuple(file["star_center"])
        sky = Sky(file["mask"], float(file["pixels_per_lambda_over_d"]), center)
    left, now = left.astype(np.complex64), plan(scenario, len(wavelengths), generator)
    jacobian, dark, zodi = left @ right, scenario.scene.dark_current, scenario.scene.zodi
    loop = MaintenanceController(jacobian, dark, drift_covariance(modes), 0.2 * np.eye(2), seed=1)
    probe, commands, counts = WhiteDither(jacobian, scenario.dig.probe_intensity).scale, [np.zeros(0)], []
    for frame, interval in enumerate(np.diff(now.time, prepend=now.time[0])):
        field = field + np.sqrt(interval) * modes @ generator.standard_normal(modes.shape[-1])
        if digging := now.reference[frame]:
            commands.append(-commands[-1] if frame % 2 else probe * generator.standard_normal(right.shape[1]))
        else:
            commands.append(loop.command())
        speckles = now.passband[frame] @ np.abs(field + left @ (right @ commands[-1].astype("f4"))) ** 2
        mean = now.exposure[frame] * (now.flux[frame] * speckles + dark + zodi * (not digging))
        counts.append(generator.poisson(mean))
        if not digging:
            loop.update(counts[-1])
    datasets = {"jacobian": jacobian if broadband else jacobian[0], "dark_current": dark}
    datasets |= {"truth/incoherent": np.full(len(mean), dark + zodi), "truth/planet": 0 * mean}
    frames = {"counts": np.array(counts, "f4"), "commands": np.array(commands[1:], "f4")}
    write_history(
        history,
        Header(datasets | ({"wavelengths": wavelengths} if broadband else {}), sky),
        frames | {name: getattr(now, name) for name in now.in_use},
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]) > 0, Path(sys.argv[4]))
