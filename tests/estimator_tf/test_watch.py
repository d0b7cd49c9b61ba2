"""Following a growing history, and fitting a range of its frames."""

import re

import numpy as np
import pytest

import estimator_tf
from estimator_tf.watcher import Watcher
from hcil_sim import InputError, Recorder, simulate
from synthetic import FRAMES, hcil_estimate, observe, spawn, write

PER_FRAME = ("counts", "commands")


def cut(data, frames):
    return {name: data[name] for name in ("jacobian", "dark_current", "mask")} | {
        name: data[name][frames] for name in PER_FRAME
    }


@pytest.mark.parametrize(
    "text, frames",
    [("200:", slice(200, None)), (":-100", slice(-100)), ("90:400", slice(90, 400)), ("300", slice(300))],
)
def test_a_range_of_frames_is_fitted_as_if_there_were_no_others(tmp_path, text, frames):
    data = cut(observe(), slice(None)) | {"exposure": np.linspace(1, 1.001, FRAMES)}
    path = write(tmp_path / "history.h5", data, format_version=2)
    hcil_estimate("run", path, "-o", tmp_path / "result.h5", "--method", "low-rank", "--frames", text)
    alone = estimator_tf.fit(cut(data, frames) | {"exposure": data["exposure"][frames]})
    result = estimator_tf.load(tmp_path / "result.h5")
    np.testing.assert_allclose(result.incoherent, alone.incoherent, atol=1e-4)
    assert result.attributes.get("first_frame") == frames.start


def test_a_later_start_ages_the_prior_and_keeps_the_files_numbers_of_the_frames():
    data = observe()
    aged = data["prior/initial_covariance"] + 200 * data["prior/drift_covariance"]
    alone = data | cut(data, slice(200, None)) | {"prior/initial_covariance": aged}
    ranged = estimator_tf.fit(data, "ekf", frames=slice(200, None))
    np.testing.assert_allclose(ranged.incoherent, estimator_tf.fit(alone, "ekf").incoherent, rtol=1e-5)
    data["counts"][400:440] = 0
    assert "frames 400 to 439" in estimator_tf.fit(data, "ekf", frames=slice(200, None)).warnings[0]


@pytest.mark.parametrize(
    "text, said",
    [
        ("0", "Give a number"),
        ("1:2:3", "Give a number"),
        ("a:", "Give a number"),
        ("300:200", "leaves none"),
        ("9000:", "has only 640"),
    ],
)
def test_a_wrong_range_is_refused(tmp_path, text, said):
    path = write(tmp_path / "history.h5", observe())
    assert said in hcil_estimate("run", path, "-o", tmp_path / "result.h5", "--frames", text, fails=True)
    with pytest.raises(InputError, match="without a step"):
        estimator_tf.fit(path, frames=slice(0, 100, 2))


@pytest.mark.parametrize(
    "keys",
    [{}, {"schedule.roll_deg": 10, "schedule.roll_frames": 300, "dig.frames": 20}],
    ids=["one view", "views that come"],
)
@pytest.mark.slow
def test_updates_take_fewer_rounds_and_end_at_a_fresh_fit(small_scenario, tmp_path, keys):
    path = simulate(
        tmp_path / "history.h5", scenario=small_scenario, frames=800, optics="linear", set=keys
    ).path
    frames = 800 + keys.get("dig.frames", 0)
    watcher = Watcher(path, 0, tmp_path / "result.h5", tmp_path / "report.png", 5, None)
    assert "Waiting" in next(watcher.update(30))
    for held in (250, 500, frames - 40, frames):
        next(watcher.update(held))
    watched, fresh = estimator_tf.load(tmp_path / "result.h5"), estimator_tf.fit(path)
    assert watched.attributes["rounds"] < fresh.attributes["rounds"]
    assert np.sqrt(np.mean(((watched.incoherent - fresh.incoherent) / fresh.sigma) ** 2)) < 0.1
    ours, theirs = watched.candidates()[0], fresh.candidates()[0]
    assert ours.flux == pytest.approx(theirs.flux, abs=0.2 * theirs.flux_error)


def test_the_command_follows_a_night_and_foretells_its_limit(tmp_path):
    data = cut(observe(), slice(None))
    rows = zip(data.pop("counts"), data.pop("commands"))
    with spawn("estimator_tf", "watch", tmp_path / "night.h5", "--flux", 0.05) as watch:
        assert "Waiting" in watch.stderr.readline()

        def said_after(frames):
            while night.frames < frames:
                night.append(*next(rows))
            while f"to {frames - 1}:" not in watch.stdout.readline():
                assert watch.poll() is None
            return "".join(iter(watch.stdout.readline, "\n"))

        try:
            with Recorder(tmp_path / "night.h5", **data, unit_exposure=36) as night:
                early, late = said_after(160), said_after(FRAMES)
        finally:
            watch.terminate()  # A job in the background would ignore Ctrl-C.
        assert watch.wait(60) == 0
    assert "Candidate 1 has reached S/N 5" in late and (tmp_path / "night-watch.png").stat().st_size > 20_000
    limits = [float(re.search(r"limit so far.*: (\S+) photons", said)[1]) for said in (early, late)]
    assert limits[1] == pytest.approx(limits[0] / 2, rel=0.2)
    frames, hours = map(
        float, re.search(r"0.05 photons reaches .* (\d+) more frames, or (\S+) hours", late).groups()
    )
    assert frames == pytest.approx(FRAMES * ((limits[1] / 0.05) ** 2 - 1), rel=0.02)
    assert hours == pytest.approx(frames / 100, rel=0.05)


def test_it_ends_when_idle_and_says_if_it_fitted_nothing(tmp_path):
    path = write(tmp_path / "history.h5", observe())
    assert "Frames 100 to 639" in hcil_estimate(
        "watch", path, "--idle", 0, "--frames", "100:", "-o", tmp_path / "r.h5"
    )
    assert "exists" in hcil_estimate("watch", path, "-o", tmp_path / "r.h5", fails=True)
    assert "needs 40 frames" in hcil_estimate("watch", path, "--frames", 20, fails=True)
    assert "got no frames" in hcil_estimate("watch", tmp_path / "none.h5", "--idle", 0, fails=True)
