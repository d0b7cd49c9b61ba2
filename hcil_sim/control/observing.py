"""The loop of a night: command, expose, update, record. It serves the simulator and a real bench alike."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.core.errors import InputError
from hcil_sim.core.frame_rows import Rows
from hcil_sim.core.recorder import Recorder
from hcil_sim.core.units import DAY_SECONDS

Bench = Callable[[np.ndarray], Any]
"""From a command to its frame: the counts, or a dict of them and the frame's conditions."""


def observe(bench: Bench, controller: MaintenanceController, recorder: Recorder, frames: int) -> None:
    """Hold the dark hole and record it, until the history has that many frames.

    The controller first takes in the history's frames that it has not seen. So the same program, started again
    after a crash, goes on with the filter that it had.

    Args:
        bench: your function that applies a command and takes a frame. It returns the counts, or a dict of the
            `counts` and the conditions that `Recorder.append` takes. If the mirrors got another command, such
            as a rounded one, the dict holds that `command` too.
        controller: new, or loaded from a file that was saved during this history.
        recorder: of the history. A dig's frames that the controller has started from come first in it.
        frames: in the whole history.

    Example:
        with hcil_sim.Recorder("night.h5", jacobian=jacobian, dark_current=0.2) as night:
            hcil_sim.observe(expose, controller, night, frames=100)
    """
    if not isinstance(frames, int | np.integer):
        raise InputError(f"frames is {frames!r}. Give a whole number.")
    _catch_up(controller, recorder)
    while recorder.frames < frames:
        take_frame(bench, controller, recorder._checked, recorder._rules.efficiency, recorder._extend)


def take_frame(
    bench: Bench,
    controller: MaintenanceController,
    as_rows: Callable[..., Rows],
    efficiency: float,
    record: Callable[[Rows], None],
) -> None:
    """`as_rows` takes what `Recorder.append` does. A frame that the controller refuses is still recorded."""
    asked = controller.command()
    answer = bench(asked.copy())
    frame = dict(answer) if isinstance(answer, Mapping) else {"counts": answer}
    if "counts" not in frame:
        raise InputError(f"The bench returned a dict of {', '.join(frame) or 'nothing'}. Give it 'counts'.")
    changed = "command" in frame
    rows = as_rows(**{"command": asked, **frame})
    try:
        _update(controller, rows, efficiency, changed)
    finally:
        record(rows)


def _update(controller: MaintenanceController, rows: Rows, efficiency: float, changed: bool) -> None:
    """With the one frame of those rows. It is told the command if that has `changed`."""
    frame = {name: values[0] for name, values in rows.items()}
    time = frame.get("time")
    if "mjd" in frame and controller._settings.frame_seconds:
        time = frame["mjd"] * DAY_SECONDS
    passband = frame.get("passband", np.ones(1))
    controller.update(
        frame["counts"],
        frame.get("exposure", 1.0) * efficiency,
        frame.get("flux", 1.0),
        time=time,
        passband=None if (passband == 1).all() else passband,
        command=frame["commands"] if changed and np.isfinite(frame["commands"]).all() else None,
    )


def _catch_up(controller: MaintenanceController, recorder: Recorder) -> None:
    """Its dither is drawn again too, so that the random numbers go on where they stood."""
    seen = controller._loop.frames + min(controller._dig_frames, recorder._leading_reference_frames())
    for rows in recorder._frames_from(seen):
        controller.command()
        _update(controller, rows, recorder._rules.efficiency, changed=True)
