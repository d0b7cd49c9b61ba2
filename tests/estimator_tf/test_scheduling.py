import os
import signal
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

from estimator_tf import estimate as pipeline
from estimator_tf.inputs import samples
from synthetic import estimate, hcil_estimate, observe, write


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(samples, "_BLOCK_PIXELS", (32, 32))


def interrupt(folder, monkeypatch):
    """Run until the fifth block, and return the list in which later solves are counted."""
    solve, solved = pipeline.solve_block, []

    def counted(block, **settings):
        solved.append(block)
        if len(solved) == 5 and not (folder / "interrupted").exists():
            raise KeyboardInterrupt
        return solve(block, **settings)

    monkeypatch.setattr(pipeline, "solve_block", counted)
    history = write(folder / "history.h5", observe())
    hcil_estimate("run", history, "-o", folder / "result.h5", "--method", "newton", fails=True)
    assert sorted(path.name for path in folder.iterdir()) == ["history.h5", "result.h5.blocks"]
    (folder / "interrupted").touch()
    solved.clear()
    return solved


def test_an_interrupted_run_resumes_from_its_sound_blocks(tmp_path, monkeypatch):
    solved = interrupt(tmp_path, monkeypatch)
    damaged, *sound = (tmp_path / "result.h5.blocks").iterdir()
    damaged.write_bytes(damaged.read_bytes()[:100])
    resumed = estimate(tmp_path, observe(), "newton")
    work = len(solved)
    assert not (tmp_path / "result.h5.blocks").exists()
    np.testing.assert_array_equal(resumed["incoherent"], estimate(tmp_path, observe(), "newton")["incoherent"])
    assert sound and len(solved) - work == work + len(sound)


@pytest.mark.parametrize("changed", ["counts", "commands", "dark_current", "prior/drift_covariance"])
def test_another_inputs_blocks_are_not_used(tmp_path, monkeypatch, changed):
    interrupt(tmp_path, monkeypatch)
    data = observe()
    assert "Resumed" not in estimate(tmp_path, {**data, changed: 1.01 * data[changed]}, "newton")["output"]


def test_a_cluster_that_loses_a_worker_gives_the_local_result(tmp_path):
    local, killed = estimate(tmp_path, observe(), "newton"), []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=str(tmp_path)) as cluster, Client(cluster) as client:

        def kill_a_busy_worker():
            for _ in range(6000):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy and list(tmp_path.glob("result.h5.blocks/*.npz")):
                    nanny = next(each for each in cluster.workers.values() if each.worker_address == busy[0])
                    os.kill(nanny.pid, signal.SIGKILL)
                    killed.append(busy[0])
                    return
                time.sleep(0.01)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        remote = estimate(tmp_path, observe(), "newton", "--scheduler", cluster.scheduler_address)
        killer.join()
    assert killed
    np.testing.assert_allclose(remote["incoherent"], local["incoherent"], atol=1e-6)
    np.testing.assert_allclose(remote["cost"], local["cost"], atol=1e-4)
