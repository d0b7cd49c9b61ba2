"""Running a simulation into a history file, in a way that an interruption leaves readable."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hcil_sim.core.console import progress
from hcil_sim.core.errors import require_dimensions
from hcil_sim.core.history_writer import stream_history
from hcil_sim.core.output import require_space
from hcil_sim.observation import Simulation


@contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Collect interrupts instead of raising them, so that none lands in the middle of a write."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():  # Only that one gets signals.
        yield received
        return
    previous = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def record(simulation: Simulation, frames: int, path: Path) -> int:
    """Stream the simulation's `frames` to `path`. Returns how many were made before any interrupt."""
    header, done = simulation.header(), 0
    bands, pixels, actuators = (1, *header.datasets["jacobian"].shape)[-3:]
    require_dimensions(frames, pixels, actuators, "The scenario")
    require_space(path, frames * ((12 + 8 * bands) * pixels + 4 * actuators) + 8 * bands * pixels * actuators)
    with (
        _held_signals() as interrupts,
        stream_history(path, header) as append,
        progress("Observing", frames) as advance,
    ):
        for batch in simulation.batches():
            append(batch)
            advance(len(batch["counts"]))
            done += len(batch["counts"])
            if interrupts:
                break
    return done
