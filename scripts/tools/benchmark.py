"""Whole commands, timed one at a time. Usage: benchmark FOLDER FRAMES BASELINE_STEPS."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from tools.tables import markdown

_SCALE = 10


class Timing(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def timed(*command: object) -> Timing:
    """Wall time and peak resident memory of a command."""
    print(*command, file=sys.stderr)
    start = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True)
    output = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed.")
    return Timing(
        time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, output
    )


def widen(source: Path, target: Path) -> None:
    """Repeat every pixel, in pieces, since a child's peak memory starts from its parent's."""
    with h5py.File(source) as old, h5py.File(target, "w") as new:
        new.attrs.update(old.attrs)
        for name in ("commands", "dark_current"):
            old.copy(name, new)
        for name in ("counts", "ekf/field", "jacobian", *(f"prior/{key}" for key in old["prior"])):
            values, axis = old[name][()], int(name in ("counts", "ekf/field"))
            size = values.shape[axis]
            shape = tuple(
                length * (_SCALE if index == axis else 1) for index, length in enumerate(values.shape)
            )
            wide = new.create_dataset(name, shape, values.dtype, chunks=old[name].chunks)
            for copy in range(_SCALE):
                wide[(slice(None),) * axis + (slice(copy * size, (copy + 1) * size),)] = values


def main(folder: Path, frames: int, steps: int) -> None:
    usual, long, wide, result = (folder / f"{name}.h5" for name in ("usual", "long", "wide", "result"))
    rows: list[dict[str, object]] = []

    def record(work: str, timing: Timing, ratio: str = "", cost: str = "") -> None:
        rows.append(
            {
                "Work": work,
                "Seconds": f"{timing.seconds:.1f}",
                "Peak GB": f"{timing.gigabytes:.2f}",
                "Ratio": ratio,
                "Mean J": cost,
            }
        )

    def estimate(history: Path, method: str) -> tuple[Timing, str]:
        timing = timed("hcil-estimate", "run", history, "-o", result, "--method", method, "--force")
        with h5py.File(result) as file:
            return timing, f"{np.mean(file['cost']):.3f}" if "cost" in file and history == usual else ""

    timed("hcil-sim", "run", "-o", long, "--frames", _SCALE * frames, "--force")
    record("`hcil-sim run`, cached", timed("hcil-sim", "run", "-o", usual, "--frames", frames, "--force"))
    widen(usual, wide)
    baseline = timed(sys.executable, "-m", "tools.plain_adam", usual, steps)
    record(f"baseline, {steps} steps", baseline, cost=f"{float(baseline.output):.3f}")
    seconds = {}
    for method in ("adam", "newton", "low-rank"):
        timing, cost = estimate(usual, method)
        seconds[method] = timing.seconds
        record(f"`{method}`", timing, f"{baseline.seconds / timing.seconds:.0f}× faster", cost)
    for history, method, what in (
        (long, "newton", "frames"),
        (wide, "newton", "pixels"),
        (long, "low-rank", "frames"),
    ):
        timing = estimate(history, method)[0]
        record(f"`{method}`, {_SCALE}× the {what}", timing, f"{timing.seconds / seconds[method]:.1f}× the time")
    for path in (usual, long, wide, result):
        path.unlink()
    print(markdown(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
