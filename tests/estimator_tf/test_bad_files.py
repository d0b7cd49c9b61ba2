import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hcil_sim import InputError
from hcil_sim.core.history import History
from synthetic import ACTUATORS, MASK, PIXELS, estimate, hcil_estimate, observe, spawn, write


def refusal(path):
    message = hcil_estimate("run", path, "-o", path.parent / "result.h5", fails=True)
    assert message.count("\n") == 1 and path.name in message
    assert not list(path.parent.glob("*result*"))
    return message


@pytest.mark.parametrize(
    "name, values, message",
    [
        ("commands", None, "'commands' is missing"),
        ("commands", np.zeros((5, ACTUATORS)), "'commands' has shape"),
        ("commands", np.full((640, ACTUATORS), np.nan), "'commands' is not finite"),
        ("counts", "many", "not real numbers"),
        ("counts", np.full((640, PIXELS), np.nan), "NaN throughout"),
        ("counts", np.full((640, PIXELS), np.inf), "infinite"),
        ("jacobian", np.ones((PIXELS, ACTUATORS)), "not complex"),
        ("jacobian", np.full((PIXELS, ACTUATORS), np.nan, complex), "'jacobian' is not finite"),
        ("dark_current", -0.1, "negative"),
        ("mask", ~MASK, "true pixels"),
        ("ekf/field", np.zeros((640, PIXELS), complex), "'ekf/field' has shape"),
        ("prior/drift_covariance", np.tile([[1, 2], [2, 1]], (PIXELS, 1, 1)), "indefinite"),
    ],
)
def test_a_malformed_history_is_refused(tmp_path, name, values, message):
    assert message in refusal(write(tmp_path / "bad.h5", {**observe(), name: values}))


def test_files_that_are_not_a_readable_history(tmp_path):
    path = tmp_path / "bad.h5"
    assert "no such file" in refusal(path)
    assert "Upgrade" in refusal(write(path, observe(), format_version=5))
    assert "hcil-estimate'" in refusal(write(path, observe(), format="hcil-estimate"))
    path.write_bytes(write(path, observe()).read_bytes()[:50000])
    assert "truncated" in refusal(path)
    path.write_text("counts")
    assert "not an HDF5 file" in refusal(path)


def test_sizes_past_the_limits_are_refused_unread(tmp_path):
    with h5py.File(write(tmp_path / "huge.h5", {}), "r+") as file:
        for name in ("counts", "commands"):
            file.create_dataset(name, (10**9, 10**4), "f4", chunks=(10, 10))
    assert "past the limit" in refusal(tmp_path / "huge.h5")


@given(st.sampled_from(["u1", ">u2", "<i4", ">i8", "f2", ">f4", "f8"]), st.integers(1, 70), st.booleans())
def test_reader_takes_any_number_type_and_fixed_length_attributes(tmp_path_factory, kind, frames, per_pixel):
    data = observe(frames=70)
    stored = {"counts": data["counts"].astype(kind), "jacobian": data["jacobian"].astype(">c16")}
    stored["dark_current"] = np.full(PIXELS if per_pixel else (), 0.25, ">f4")
    path = write(tmp_path_factory.mktemp("types") / "a.h5", data | stored, format=np.bytes_("hcil-history"))
    with History(path, frames) as history:
        np.testing.assert_array_equal(history.counts(), data["counts"][:frames])
        np.testing.assert_array_equal(history.jacobian()[0], data["jacobian"])
        assert history.dark_current.tolist() == [0.25] * PIXELS


@given(st.sampled_from(sorted(observe(frames=70))), st.lists(st.integers(0, 3), max_size=3))
def test_reader_refuses_every_misshapen_dataset_that_it_uses(tmp_path_factory, name, shape):
    path = write(tmp_path_factory.mktemp("shapes") / "a.h5", observe(frames=70) | {name: np.ones(shape)})
    if name.startswith("truth") or (name == "dark_current" and shape in ([], [1])):
        with History(path) as history:
            assert history.frames == 70
    else:
        with pytest.raises(InputError, match="a.h5"):
            History(path)


def test_outputs_are_replaced_only_with_force_and_inputs_never(tmp_path):
    history, result = write(tmp_path / "history.h5", observe()), tmp_path / "result.h5"
    result.write_text("mine")
    assert "--force" in hcil_estimate("run", history, "-o", result, fails=True)
    assert "also an input" in hcil_estimate("run", history, "-o", history, "--force", fails=True)
    assert "only 640 frames" in hcil_estimate(
        "run", history, "-o", result, "--force", "--frames", 999, fails=True
    )
    assert result.read_text() == "mine"


@pytest.mark.parametrize(
    "words", ["run history.h5 --method ekf -o out", "export result.h5 -o out", "report result.h5 -o out.png"]
)
def test_a_full_disk_leaves_one_message_and_no_file(tmp_path, words):
    estimate(tmp_path, observe(), "ekf")
    hcil_estimate("report", tmp_path / "result.h5", "-o", tmp_path / "fonts-cached.png")
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)), "cwd": tmp_path}
    with spawn("estimator_tf", *words.split(), **limit) as process:
        message = process.communicate()[1]
    assert process.returncode == 1
    assert message.count("\n") == 1 and "cannot be written" in message
    assert not list(tmp_path.glob("*out*"))


@pytest.mark.parametrize("words", ["--help", "run --help", "run bad.h5 -o out.h5", "check good.h5"])
def test_help_and_refusals_do_not_load_tensorflow(tmp_path, words):
    write(tmp_path / "bad.h5", {**observe(), "dark_current": -1}), write(tmp_path / "good.h5", observe())
    command = [sys.executable, "-X", "importtime", "-m", "estimator_tf", *words.split()]
    imports = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "estimator_tf.cli" in imports and "tensorflow" not in imports


@pytest.mark.slow
def test_tensorflow_starts_in_silence(tmp_path):
    history = write(tmp_path / "history.h5", observe())
    with spawn("estimator_tf", "run", history, "-o", tmp_path / "result.h5", "--method", "newton") as process:
        assert process.communicate()[1].split() == ["Estimating"]
    assert process.returncode == 0


@pytest.mark.parametrize(
    "name, values, message",
    [
        ("images", np.ones((2, PIXELS + 1)), "'starlight/images' has shape"),
        ("images", np.full((1, PIXELS), np.nan), "is nan in image 0, pixel 0"),
        ("images", -np.eye(2, PIXELS, 3), "is -1 in image 0, pixel 3"),
        ("images", np.ones(PIXELS, complex), "Give intensities"),
        ("images", "bright", "not numbers"),
        ("amounts", np.ones((640, 2)), "a column for each of the 1 image"),
        ("amounts", -np.ones(640), "is -1 in frame 0"),
        ("modes", np.ones((1, PIXELS, 3)), "is real"),
        ("modes", np.ones((2, PIXELS, 3), complex), "'starlight/modes' has shape"),
        ("modes", np.full((PIXELS, 3), np.nan, complex), "not finite"),
    ],
)
def test_a_wrong_model_of_the_starlight_is_refused(tmp_path, name, values, message):
    data = observe() | {"starlight/images": np.ones(PIXELS), f"starlight/{name}": values}
    assert message in refusal(write(tmp_path / "history.h5", data, format_version=4))


@pytest.mark.parametrize(
    "datasets, message",
    [
        ({"mjd": 2461468.5 + np.arange(640)}, "Subtract 2400000.5"),
        ({"mjd": np.full(640, 61468.0)}, "'mjd' does not rise"),
        ({"mjd": 61468 + np.arange(640), "time": np.arange(640)}, "only one"),
        ({"unit_exposure": 0}, "'unit_exposure' is not positive"),
        ({"east_right": 2}, "true or false"),
        ({"psf": np.ones((2, 5, 5))}, "stack of images"),
        ({"psf": np.ones((2, 5, 5)), "psf_places": np.eye(3, 2)}, "(P, 2) places"),
        ({"psf": np.ones((2, 5, 5)), "psf_places": np.ones((2, 2))}, "one place twice"),
        ({"psf": np.full((2, 5, 5), 900), "psf_places": np.eye(2)}, "unocculted"),
    ],
)
def test_wrong_dates_units_and_places_are_refused(tmp_path, datasets, message):
    assert message in refusal(write(tmp_path / "history.h5", observe() | datasets, format_version=4))
