"""Timing the controller's step, the recorder and the simulator's optics."""

import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from hcil_sim import MaintenanceController, Recorder
from hcil_sim.optics.hcil import HCIL
from hcil_sim.optics.testbed import Testbed
from hcil_sim.simulation.dark_hole import prepare_dark_hole
from hcil_sim.simulation.drift import disturbances
from hcil_sim.simulation.scenario import Drift, Observation, Scenario
from hcil_sim.simulation.starlight import Starlight
from tools.plain_controller import PlainController
from tools.tables import markdown

_TURNS, _FRAMES_PER_TURN = 10, 100
_RECORDED_FRAMES = 2000
Row = dict[str, object]


def _median_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _row(work: str, seconds: float, baseline: float, note: str) -> Row:
    return {
        "Work": work,
        "ms": f"{1e3 * seconds:.2f}",
        "Baseline, ms": f"{1e3 * baseline:.2f}",
        "Faster by": f"{baseline / seconds:.1f}×",
        "Note": note,
    }


def _hold(
    controller: MaintenanceController | PlainController, star: Starlight, scenario: Scenario
) -> Iterator[tuple[float, np.ndarray]]:
    """Each frame's seconds in the controller's two calls, and its (N,) speckle intensity."""
    photons = np.random.default_rng(1)
    for disturbance in disturbances(scenario.drift, star.jacobian.shape[-1], np.random.default_rng(0)):
        start = time.perf_counter()
        command = controller.command()
        commanding = time.perf_counter() - start
        speckles = np.abs(star.field(command, disturbance)[0]) ** 2
        counts = photons.poisson(speckles + scenario.scene.dark_current)
        start = time.perf_counter()
        controller.update(counts)
        yield commanding + time.perf_counter() - start, speckles


def _controller_rows(star: Starlight, scenario: Scenario) -> Iterator[Row]:
    dark, prior = scenario.scene.dark_current, star.prior()
    controllers: dict[str, MaintenanceController | PlainController] = {
        "plain": PlainController(star.jacobian[0], dark, prior, 0.5, seed=2)
    }
    for name, guard in (("unguarded", False), ("guarded", True)):
        controllers[name] = MaintenanceController(
            star.jacobian, dark, seed=2, recalibrate_every=0, guard=guard, **prior._asdict()
        )
    controllers["joint"] = MaintenanceController(star.jacobian, dark, seed=2, method="joint", **prior._asdict())
    loops = {name: _hold(controller, star, scenario) for name, controller in controllers.items()}
    frames: dict[str, list[tuple[float, np.ndarray]]] = {name: [] for name in loops}
    # They take turns, so that a change in the machine's load falls on all alike.
    for _ in range(_TURNS):
        for name, loop in loops.items():
            frames[name].extend(islice(loop, _FRAMES_PER_TURN))
    seconds = {name: float(np.median([step for step, _ in run])) for name, run in frames.items()}
    # The median pixel, since either unguarded filter may lose a pixel by chance, which swamps the mean.
    held = {name: np.median(np.mean([image for _, image in run], axis=0)) for name, run in frames.items()}
    for name in ("unguarded", "guarded"):
        note = f"median pixel's speckles {held[name]:.3f} against {held['plain']:.3f}"
        yield _row(f"controller step, {name}", seconds[name], seconds["plain"], note)
    joint, papers = (float(np.mean([step for step, _ in frames[name][200:]])) for name in ("joint", "guarded"))
    yield _row("controller step, joint", joint, papers, "means, against the guarded step")


def _append_row(star: Starlight) -> Row:
    """The mean counts the copies by which the file grows."""
    _, pixels, actuators = star.jacobian.shape
    generator = np.random.default_rng(0)
    seconds = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Recorder(Path(folder, "night.h5"), jacobian=star.jacobian[0], dark_current=0.3) as night,
    ):
        for frame in range(_RECORDED_FRAMES):
            counts = generator.poisson(1.0, pixels)
            command = generator.standard_normal(actuators)
            start = time.perf_counter()
            night.append(counts, command, time=frame, exposure=1.0, roll=0.0)
            seconds.append(time.perf_counter() - start)
    note = f"the mean; the median is {1e3 * np.median(seconds):.2f} and the longest {1e3 * max(seconds):.0f}"
    return {
        "Work": "`Recorder.append`",
        "ms": f"{1e3 * np.mean(seconds):.2f}",
        "Baseline, ms": "",
        "Faster by": "",
        "Note": note,
    }


def measure_loop() -> list[Row]:
    # Half the usual drift, at which the unguarded filters do not run away.
    scenario = Scenario(drift=Drift(zernike_step_nm=0.05), observation=Observation(optics="linear"))
    hole = prepare_dark_hole(scenario.instrument)
    assert isinstance(hole.model, HCIL)
    rows = list(_controller_rows(Starlight(scenario, hole), scenario))
    rows.append(_append_row(Starlight(scenario, hole)))
    single, double = (
        Testbed(scenario.instrument, hole.model.pupil, precision) for precision in (np.float32, np.float64)
    )
    frame = _median_seconds(lambda: double.field(hole.setting), 200)
    rows.append(
        _row(
            "one propagation",
            _median_seconds(lambda: single.field(hole.setting), 200),
            frame,
            "against float64",
        )
    )
    jacobian = _median_seconds(lambda: single.jacobian(hole.setting), 1)
    return [
        *rows,
        _row(
            "the Jacobian", jacobian, single.actuators * frame, "against one float64 propagation per actuator"
        ),
    ]


if __name__ == "__main__":
    print(markdown(measure_loop()))
