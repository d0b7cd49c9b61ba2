"""An update of `watch` beside a fresh fit. Usage: benchmark_watch HISTORY..."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import estimator_tf
from estimator_tf.compute.runtime import own_process
from estimator_tf.watcher import Watcher
from hcil_sim.core.history import frames_stored
from tools.tables import markdown

_NEW_SHARE = 0.05
"""Of the frames, which the update adds."""


def _seconds(*words: object) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "estimator_tf", *map(str, words)], check=True, capture_output=True)
    return time.perf_counter() - start


def measure_watch(history: Path) -> dict[str, object]:
    own_process()
    watched, fresh, picture = (history.with_name(name) for name in ("watched.h5", "fresh.h5", "watched.png"))
    frames = frames_stored(history)
    watcher = Watcher(history, 0, watched, picture, 5, None)
    list(watcher.update(round((1 - _NEW_SHARE) * frames)))
    start = time.perf_counter()
    printed = [time.perf_counter() - start for _ in watcher.update(frames)][0]
    drawn = time.perf_counter() - start
    del watcher
    fit = _seconds("run", history, "-o", fresh, "--method", "low-rank", "--force")
    report = _seconds("report", fresh, "-o", picture, "--force")

    ours, theirs = (estimator_tf.load(path) for path in (watched, fresh))
    best = theirs.candidates()[0]
    pixels = np.sqrt(np.nanmean(((ours.incoherent - theirs.incoherent) / theirs.sigma) ** 2))
    planet = abs(ours.photometry(best.x, best.y)[0] - theirs.photometry(best.x, best.y)[0]) / best.flux_error
    return {
        "History": history.stem,
        "To the printed result, s": f"{printed:.1f}",
        "`run`, s": f"{fit:.1f}",
        "With the picture, s": f"{drawn:.1f}",
        "`run` and `report`, s": f"{fit + report:.1f}",
        "Pixels' r.m.s. difference, σ": f"{pixels:.2f}",
        "The planet's, σ": f"{planet:.2f}",
    }


if __name__ == "__main__":
    print(markdown([measure_watch(Path(name)) for name in sys.argv[1:]]))
