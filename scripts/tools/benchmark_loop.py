"""Timing the controller's step and the simulator's optics, each beside its baseline."""

import time
from collections.abc import Callable

import numpy as np

from hcil_sim import MaintenanceController
from hcil_sim.dark_hole import prepare_dark_hole
from hcil_sim.drift import disturbances
from hcil_sim.optics.testbed import Testbed
from hcil_sim.scenario import Drift, Observation, Scenario
from hcil_sim.starlight import Starlight
from tools.plain_controller import PlainController
from tools.tables import markdown

_FRAMES = 1000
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
) -> tuple[float, float]:
    """Median seconds in the controller's two calls, and the mean speckle intensity."""
    drift = disturbances(scenario.drift, star.jacobian.shape[1], np.random.default_rng(0))
    photons, times, speckles = np.random.default_rng(1), [], []
    for _ in range(_FRAMES):
        start = time.perf_counter()
        command = controller.command()
        commanding = time.perf_counter() - start
        speckles.append(np.abs(star.field(command, next(drift))) ** 2)
        counts = photons.poisson(speckles[-1] + scenario.scene.dark_current)
        start = time.perf_counter()
        controller.update(counts)
        times.append(commanding + time.perf_counter() - start)
    return float(np.median(times)), float(np.mean(speckles))


def measure_loop() -> list[Row]:
    # Half the usual drift, at which the unguarded filters keep lock and their contrasts can be compared.
    scenario = Scenario(drift=Drift(zernike_step_nm=0.05), observation=Observation(optics="linear"))
    hole, dark = prepare_dark_hole(scenario.instrument), scenario.scene.dark_current
    star, rows = Starlight(scenario, hole), []
    prior = star.prior()
    baseline, contrast = _hold(PlainController(star.jacobian, dark, prior, 0.5, seed=2), star, scenario)
    for guard in (False, True):
        controller = MaintenanceController(
            star.jacobian, dark, seed=2, recalibrate_every=0, guard=guard, **prior._asdict()
        )
        seconds, held = _hold(controller, star, scenario)
        note = f"speckles {held:.3f} against {contrast:.3f}"
        rows.append(_row(f"controller step, {'guarded' if guard else 'unguarded'}", seconds, baseline, note))
    single, double = (
        Testbed(scenario.instrument, hole.pupil, precision) for precision in (np.float32, np.float64)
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
