import logging
import subprocess
import sys

import numpy as np
import pytest

import estimator_tf
import hcil_sim
from synthetic import MASK, PLANET_AT, estimate, observe, read


def test_arrays_give_what_the_command_gives_and_survive_a_file(tmp_path):
    result = estimator_tf.fit(observe(), save_field=True)
    command = estimate(tmp_path, observe(), "low-rank", "--save-field")
    result.save(tmp_path / "saved.h5")
    np.testing.assert_equal(
        read(tmp_path / "saved.h5") | {"history": "history.h5", "output": command["output"]}, command
    )
    loaded = estimator_tf.load(tmp_path / "saved.h5")
    np.testing.assert_array_equal(loaded.image()[MASK], result.incoherent)
    assert loaded.candidates()[0][:2] == pytest.approx(PLANET_AT, abs=0.4)
    with pytest.raises(estimator_tf.InputError, match="exists"):
        result.save(tmp_path / "saved.h5")
    assert logging.getLogger("hcil").handlers == []


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"exposures": np.ones(640)}, "Did you mean 'exposure'"),
        ({"excess_noise": 2}, "Did you mean 'detector/excess_noise'"),
        ({"commands": None}, "'commands' is missing"),
        ({"counts": [[1], [2, 3]]}, "ragged"),
        ({"counts": "many"}, "Give numbers"),
        ({"mask": None, "star_center": (1, 2)}, "mask too"),
    ],
)
def test_wrong_arrays_raise_input_error(changes, message):
    with pytest.raises(estimator_tf.InputError, match=message):
        estimator_tf.fit(observe() | changes)


def test_masked_samples_are_missing():
    counts = np.ma.masked_array(observe()["counts"].astype(int))
    counts[:, 3] = np.ma.masked
    assert np.flatnonzero(
        np.isnan(estimator_tf.fit(observe() | {"counts": counts}, "ekf").incoherent)
    ).tolist() == [3]


def test_simulate_takes_the_commands_options(tmp_path, small_scenario):
    made = hcil_sim.simulate(
        tmp_path / "h.h5", scenario=small_scenario, frames=np.int64(60), dither=2, set={"scene.zodi": 1}
    )
    assert (made.frames, made.contrast) == (60, pytest.approx(1e-7, rel=0.01))
    assert read(made.path)["format_version"] == 1 and read(made.path)["counts"].mean() > 3
    assert estimator_tf.fit(made, "ekf").attributes["frames"] == 60
    with pytest.raises(hcil_sim.InputError, match="observation.frames is 0"):
        hcil_sim.simulate(tmp_path / "other.h5", frames=0)


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, estimator_tf, hcil_sim; print({'tensorflow', 'matplotlib', 'astropy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
def test_a_fit_leaves_tensorflow_and_blas_as_it_found_them():
    code = """
from concurrent.futures import ThreadPoolExecutor
import os, numpy as np, scipy.linalg, estimator_tf, tensorflow as tf, threadpoolctl
def settings():
    threads = [each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"]
    threads.append(tf.config.threading.get_intra_op_parallelism_threads())
    return tf.get_logger().level, dict(os.environ), threads
threadpoolctl.threadpool_limits(2)
before, random = settings(), np.random.default_rng(0)
commands, jacobian = random.normal(size=(64, 4)), random.normal(size=(8, 8)).view(complex)
counts = random.poisson(1 + abs(commands @ jacobian.T) ** 2)
data = {"counts": counts, "commands": commands, "jacobian": jacobian}
with ThreadPoolExecutor() as pool:
    list(pool.map(lambda method: estimator_tf.fit(data | {"dark_current": 1}, method), ["newton", "low-rank"]))
print(settings() == before)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
