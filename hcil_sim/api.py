"""Running the simulator from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcil_sim.core.output import require_writable
from hcil_sim.scenario import INTENSITY_KEYS, Scenario
from hcil_sim.scenario_file import changed, load_scenario


class Simulated(NamedTuple):
    """What `simulate` made. It also stands for its path, as in `estimator_tf.fit(simulate(...))`."""

    path: Path
    frames: int
    contrast: float
    """The mean that the dig reached."""
    recoveries: int
    """Restarts of pixels that lost lock."""

    def __fspath__(self) -> str:
        return str(self.path)


class Interrupted(KeyboardInterrupt):
    """The history holds the frames made so far."""


def simulate(
    output: str | os.PathLike[str],
    *,
    scenario: str | os.PathLike[str] | None = None,
    frames: int | None = None,
    seed: int | None = None,
    controller: str | None = None,
    dither: float | None = None,
    recalibrate_every: int | None = None,
    optics: str | None = None,
    bandwidth: float | None = None,
    dig_frames: int | None = None,
    pupil: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Simulated:
    """Observe with the simulated HCIL, as `hcil-sim run` does. A wrong argument raises `InputError`.

    Args:
        output: the history's HDF5 file.
        scenario: a TOML file of settings; by default the paper's. The other arguments override it.
        frames: on the target.
        seed: of the drift, the dither and the photons.
        controller: "ekf", "joint", "probe-ekf" or "open-loop".
        dither: the mean photons per pixel per frame that it adds.
        recalibrate_every: frames between shifts of the nominal setting; 0 for never.
        optics: "full" or "linear".
        bandwidth: over the central wavelength.
        dig_frames: the last of the dig, which come before the target's.
        pupil: a file with the shaped pupil's amplitude.
        set: any scenario keys, as in `{"scene.zodi": 0.15}`.
        force: replace an output that exists.

    Returns:
        The `path`, its `frames`, the mean `contrast` that the dig reached, and the loop's `recoveries`.

    Example:
        made = hcil_sim.simulate("history.h5", scenario=scenario, frames=100, seed=1)
    """
    named = {
        "observation.frames": frames,
        "observation.seed": seed,
        "observation.optics": optics,
        "control.controller": controller,
        "control.recalibrate_every": recalibrate_every,
        "instrument.bandwidth": bandwidth,
        "dig.frames": dig_frames,
        "instrument.pupil": pupil and os.fspath(pupil),
    }
    changes = {**(set or {}), **{key: value for key, value in named.items() if value is not None}}
    settings = changed(load_scenario(Path(scenario)) if scenario else Scenario(), _plain(changes))
    if dither is not None:
        settings = changed(settings, _plain({f"control.{INTENSITY_KEYS[settings.control.controller]}": dither}))
    path, wanted = Path(output), settings.dig.frames + settings.observation.frames
    require_writable(path, force, [Path(name) for name in (scenario, settings.instrument.pupil) if name])

    from hcil_sim.observation import Simulation
    from hcil_sim.recording import record

    simulation = Simulation(settings)
    if (done := record(simulation, wanted, path)) < wanted:
        raise Interrupted(f"Interrupted. {path} holds the first {done} of {wanted} frames.")
    return Simulated(path, done, simulation.contrast, int(simulation.controller.recoveries.sum()))


def _plain(changes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value.item() if isinstance(value, np.generic) else value for key, value in changes.items()}
