"""Whole commands, timed one at a time. Usage: benchmark FOLDER FRAMES BASELINE_STEPS.

benchmark.sh describes HCIL_LYOT and HCIL_OTHER.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from tools.benchmark_recovery import measure_recovery
from tools.benchmark_watch import measure_watch
from tools.lyot_model import SCENE, write_model
from tools.small import COARSE
from tools.tables import Rows, markdown

_SCALE = 10
_NARROW = 2.7
"""The coarse camera has this many times fewer pixels, and gets as many times more frames."""


class Timing(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def timed(*command: object, folder: str | None = None) -> Timing:
    """Wall time and peak resident memory of a command."""
    print(*command, file=sys.stderr)
    start = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.PIPE, text=True, cwd=folder)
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


def _row(work: str, timing: Timing, ratio: str = "") -> dict[str, object]:
    return {
        "Work": work,
        "Seconds": f"{timing.seconds:.1f}",
        "Peak GB": f"{timing.gigabytes:.2f}",
        "Ratio": ratio,
        "Outcome": timing.output,
    }


def _simulate(history: Path, frames: int, *options: str) -> Timing:
    return timed("hcil-sim", "run", "-o", history, "--frames", frames, "--force", *options)._replace(output="")


def _estimate(history: Path, method: str, checkout: str | None = None) -> Timing:
    """Its output is the mean J, or else the accuracy. A `checkout` runs in place of the installed code."""
    result = history.with_name("result.h5")
    command = ("-m", "estimator_tf", "run", history, "-o", result, "--method", method, "--force")
    timing = timed(sys.executable, *command, folder=checkout)
    with h5py.File(result) as file, h5py.File(history) as source:
        if method != "low-rank":
            return timing._replace(output=f"J {np.mean(file['cost']):.3f}")
        error, sigma = file["incoherent"][()] - source["truth/incoherent"][()], file["sigma"][()]
        scaled = np.median(np.abs(error)) * np.sqrt(len(source["counts"]))
    covered = np.mean(np.abs(error) < 1.96 * sigma)
    return timing._replace(output=f"median error {scaled:.2f}/√T, {covered:.0%} within 1.96σ")


def _against_baseline(history: Path, steps: int, methods: tuple[str, ...], seconds: dict[str, float]) -> Rows:
    """Notes each method's time in `seconds`."""
    with h5py.File(history) as file:
        size = "{} × {}".format(*file["counts"].shape)
    baseline = timed(sys.executable, "-m", "tools.plain_adam", history, steps)
    yield _row(f"baseline, {size}", baseline._replace(output=f"J {float(baseline.output):.3f}"))
    for method in methods:
        seconds[method] = (timing := _estimate(history, method)).seconds
        yield _row(f"`{method}`, {size}", timing, f"{baseline.seconds / timing.seconds:.0f}× faster")


def _on_linear_optics(history: Path, frames: int) -> Rows:
    """There the Jacobian stays true, so that a longer history is no harder."""
    timings = []
    for count in (frames, _SCALE * frames):
        _simulate(history, count, "--optics", "linear")
        timings.append(_estimate(history, "low-rank"))
    short, long = timings
    yield _row("`low-rank`, linear optics", short)
    yield _row(f"The same, {_SCALE}× the frames", long, f"{long.seconds / short.seconds:.2f}× the time")


def measure_commands(folder: Path, frames: int, steps: int) -> Rows:
    usual, long, wide, narrow, band, dig, lyot = (
        folder / f"{name}.h5" for name in ("usual", "long", "wide", "narrow", "band", "dig", "lyot")
    )
    _simulate(usual, frames)
    yield _row(f"`hcil-sim run`, {_SCALE * frames} frames, cached", _simulate(long, _SCALE * frames))
    _simulate(narrow, round(_NARROW * frames), *(f"--set={key}={value}" for key, value in COARSE.items()))
    _simulate(band, frames, "--bandwidth", "0.1")
    _simulate(dig, frames, "--bandwidth", "0.1", "--dig-frames", "100", "--controller", "joint")
    widen(usual, wide)
    seconds: dict[str, float] = {}
    yield from _against_baseline(usual, steps, ("adam", "newton", "low-rank"), seconds)
    others = []
    if other := os.getenv("HCIL_OTHER"):
        others.append((usual, "low-rank", "HCIL_OTHER's", other))
        others.append((dig, "low-rank", "HCIL_OTHER's, 10% band with a dig", other))
    for history, method, what, checkout in (
        *others,
        (long, "low-rank", f"{_SCALE}× the frames", None),
        (band, "low-rank", "10% band", None),
        (dig, "low-rank", "10% band with a dig", None),
        (long, "newton", f"{_SCALE}× the frames", None),
        (wide, "newton", f"{_SCALE}× the pixels", None),
    ):
        timing = _estimate(history, method, checkout)
        yield _row(f"`{method}`, {what}", timing, f"{timing.seconds / seconds[method]:.2f}× the time")
    yield from _against_baseline(narrow, steps, ("newton", "low-rank"), {})
    yield from _on_linear_optics(folder / "linear.h5", frames)
    if outside := os.getenv("HCIL_LYOT"):
        write_model(Path(outside, "model.npz"), folder / "lyot.npz")
        scene = (f"--set={key}={value}" for key, value in SCENE.items())
        _simulate(lyot, _SCALE**2 * frames, "--model", str(folder / "lyot.npz"), *scene)
        yield _row(f"`low-rank`, Lyot, {_SCALE**2 * frames} frames", _estimate(lyot, "low-rank"))


def main(parent: Path, frames: int, steps: int) -> None:
    with tempfile.TemporaryDirectory(dir=parent.resolve()) as name:
        rows = []
        for row in measure_commands(Path(name), frames, steps):
            print(*row.values(), sep=" | ", file=sys.stderr)
            rows.append(row)
        print(markdown(rows), flush=True)
        histories = (Path(name, f"{each}.h5") for each in ("usual", "dig", "long"))
        print(timed(sys.executable, "-m", "tools.benchmark_profile", *histories).output, flush=True)
        print(markdown([measure_watch(Path(name, f"{each}.h5")) for each in ("usual", "dig")]), flush=True)
        print(markdown(list(measure_recovery(Path(name, "usual.h5"), Path(name, "result.h5")))))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
