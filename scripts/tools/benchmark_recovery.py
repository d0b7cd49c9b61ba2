"""`low-rank` on a cluster and through a kill, each beside the plain local result."""

import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from distributed import LocalCluster

from estimator_tf.record import read_record
from tools.tables import Rows

_ROUNDS_BEFORE_KILL = 3
Process = subprocess.Popen[bytes]


def _await_rounds(process: Process, result: Path) -> None:
    """Each round replaces the checkpoint."""
    stamps: set[int] = set()
    while len(stamps) < _ROUNDS_BEFORE_KILL:
        if process.poll() is not None:
            raise SystemExit("The fit ended before it could be disturbed.")
        with suppress(FileNotFoundError):
            stamps |= {path.stat().st_mtime_ns for path in Path(f"{result}.blocks").glob("block-*.npz")}
        time.sleep(0.02)


def measure_recovery(history: Path, result: Path) -> Rows:
    def run(*options: str, midway: Callable[[Process], None] | None = None) -> float:
        command = ["hcil-estimate", "run", str(history), "-o", str(result), "--method", "low-rank", *options]
        result.unlink(missing_ok=True)
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            if midway:
                _await_rounds(process, result)
                midway(process)
        return time.perf_counter() - start

    def row(work: str, seconds: float) -> dict[str, object]:
        difference = np.nanmax(np.abs(read_record(result).incoherent - local.incoherent) / local.sigma)
        return {"Run": work, "Seconds": f"{seconds:.1f}", "Largest difference, σ": f"{difference:.2g}"}

    run()
    local = read_record(result)
    yield row("killed and resumed", run(midway=subprocess.Popen.kill) + run())
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        remote = ("--scheduler", cluster.scheduler_address)
        yield row("two Dask workers", run(*remote))
        yield row(
            "one of them killed", run(*remote, midway=lambda _: os.kill(cluster.workers[0].pid, signal.SIGKILL))
        )
