import copy
import functools
import os

import pytest
from hypothesis import settings

from estimator_tf.compute.runtime import load_tensorflow, own_process
from hcil_sim import simulate
from synthetic import read

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
own_process()


def pytest_collectstart():
    """Before any test's file imports it, and not in the process that only hands out the tests."""
    load_tensorflow()


def pytest_collection_modifyitems(items):
    """The slowest file goes first, so that no worker is left with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_end_to_end.py")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["HCIL_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def small_scenario(tmp_path_factory):
    """An instrument that is designed and dug in a second or two."""
    path = tmp_path_factory.mktemp("scenario") / "small.toml"
    path.write_text(
        "[instrument]\npupil_samples = 48\nactuators_across = 18\nactuator_pitch_mm = 0.55\n"
        "pixels_per_lambda_over_d = 2.5\ninner_angle = 4\nouter_angle = 6.5\nwedge_half_angle_deg = 30\n"
        "target_contrast = 1e-7\n[scene]\nphotons_per_contrast = 5e6\nplanet_x = 5\n"
        "[drift]\nzernike_step_nm = 0.2\n[observation]\nframes = 150\n"
    )
    return path


@pytest.fixture(scope="session")
def simulated(small_scenario, tmp_path_factory):
    """Datasets of that instrument on linear optics, by scenario keys with `__` for the dot; a fresh
    copy each time.
    """

    @functools.cache
    def run(**changes):
        keys = {"observation.frames": 800, "scene.zodi": 0.15, "scene.planet_peak": 0.4, "scene.ghost_x": -5}
        keys |= {name.replace("__", "."): value for name, value in changes.items()}
        path = tmp_path_factory.mktemp("run") / "history.h5"
        return read(simulate(path, scenario=small_scenario, optics="linear", set=keys).path)

    center = {"star_center": (16.5, 16.5), "pixels_per_lambda_over_d": 2.5}
    return lambda **changes: copy.deepcopy(run(**changes)) | center
