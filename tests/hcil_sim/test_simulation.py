import itertools
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from hcil_sim.core.history import History
from hcil_sim.simulation.cache import cached
from hcil_sim.simulation.dark_hole import prepare_dark_hole
from hcil_sim.simulation.drift import disturbances
from hcil_sim.simulation.scenario import Drift, Scenario
from hcil_sim.simulation.scenario_file import changed, load_scenario, to_toml
from hcil_sim.simulation.starlight import Starlight
from synthetic import hcil_sim, read, spawn


@pytest.fixture
def simulate(small_scenario, tmp_path):
    def run(*options):
        hcil_sim("run", "-o", tmp_path / "history.h5", "--scenario", small_scenario, "--force", *options)
        return read(tmp_path / "history.h5")

    return run


def test_one_seed_gives_one_history_and_one_drift_under_every_controller(simulate):
    first = simulate()
    np.testing.assert_array_equal(simulate()["counts"], first["counts"])
    assert not np.array_equal(simulate("--seed", 1)["truth/zernikes"], first["truth/zernikes"])
    for controller in ("open-loop", "probe-ekf"):
        other = simulate("--controller", controller)
        np.testing.assert_array_equal(other["truth/zernikes"], first["truth/zernikes"])
        assert other["commands"].any() == (controller == "probe-ekf")


def test_history_holds_the_dug_hole_the_planet_and_poisson_counts(simulate):
    history = simulate("--set", "scene.zodi=0.1")
    assert history["ekf/field"].shape == (151, history["mask"].sum())
    assert history["reference_intensity"].mean() == pytest.approx(0.5, rel=0.01)
    assert history["truth/incoherent"].min() == pytest.approx(0.4, abs=1e-3)
    _, column = np.argwhere(history["mask"])[history["truth/incoherent"].argmax()]
    assert (column - (len(history["mask"]) - 1) / 2) / 2.5 == pytest.approx(5, abs=0.21)
    expected = history["truth/speckle_intensity"] + history["truth/incoherent"]
    assert np.mean((history["counts"] - expected) ** 2 / expected) == pytest.approx(1, abs=0.05)


def test_full_optics_differ_from_linear_only_in_second_order(simulate):
    options = ("--controller", "open-loop", "--dither", 0.5)
    full, linear = (
        simulate(*options, "--optics", kind)["truth/speckle_intensity"] for kind in ("full", "linear")
    )
    assert 1e-4 < np.abs(full - linear).mean() / full.mean() < 0.1


@pytest.mark.parametrize("drift", [{}, {"drift.zernike_step_nm": 0, "drift.actuator_step_nm": 0.02}])
def test_prior_matches_the_scatter_of_propagated_steps(small_scenario, drift):
    scenario = changed(load_scenario(small_scenario), drift)
    star = Starlight(scenario, prepare_dark_hole(scenario.instrument))
    flat = np.zeros(star.jacobian.shape[-1])
    steps = []
    for seed in range(600):
        walk = disturbances(scenario.drift, len(flat), np.random.default_rng(seed))
        steps.append(star.field(flat, next(walk)) - star.field(flat, next(walk)))
    pairs, prior = np.array(steps).view(np.float32).reshape(600, -1, 2), star.prior().drift_covariance
    scatter = np.einsum("tni,tnj->nij", pairs, pairs) / 600
    assert np.linalg.norm(scatter - prior) < 0.15 * np.linalg.norm(prior)


def test_thermal_drift_is_smooth_and_bounded():
    swings = disturbances(Drift(zernike_step_nm=0, thermal_swing_nm=3), 1, np.random.default_rng(0))
    zernikes = np.array([each.zernikes for each in itertools.islice(swings, 8000)])
    assert zernikes.std(axis=0).mean() == pytest.approx(3, rel=0.1)
    assert np.diff(zernikes, 2, axis=0).std() < 0.02 * np.diff(zernikes, axis=0).std()


def test_detector_faults(simulate):
    faults = "read_noise=0.5 missing_fraction=0.02 dropped_frames=7 dead_pixels=2 cosmic_ray_fraction=0.01"
    history = simulate(*[word for fault in faults.split() for word in ("--set", f"detector.{fault}")])
    counts, missing = history["counts"], np.isnan(history["counts"])
    assert (missing.all(axis=1).sum(), missing.all(axis=0).sum(), history["read_noise"]) == (7, 2, 0.5)
    assert missing[~missing.all(axis=1)][:, ~missing.all(axis=0)].mean() == pytest.approx(0.02, abs=0.004)
    assert np.mean(counts[~missing] > 300) == pytest.approx(0.01, abs=0.003)
    assert np.nanmin(counts) < -1


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_simulation_leaves_its_frames(small_scenario, tmp_path, how):
    path = tmp_path / "history.h5"
    with spawn("hcil_sim", "run", "-o", path, "--scenario", small_scenario, "--frames", 100000) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
    with History(path) as history:
        assert process.returncode != 0
        assert 100 <= history.frames < 100000
        assert np.isfinite(history.counts()).all()


@pytest.mark.parametrize("existing", [False, True])
def test_a_write_that_fails_midway_leaves_what_was_there(simulate, small_scenario, tmp_path, existing):
    simulate()
    path = tmp_path / "history.h5"
    before, room = path.read_bytes(), 2 * path.stat().st_size
    if not existing:
        path.unlink()
    options = ("-o", path, "--scenario", small_scenario, "--frames", 3000, "--force")
    with spawn(
        "hcil_sim", "run", *options, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    ) as process:
        message = process.communicate()[1]
    assert process.returncode == 1
    assert "history.h5 cannot be written" in message and "Traceback" not in message
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before] * existing


def test_cache_rebuilds_for_other_settings_and_after_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("HCIL_CACHE_DIR", str(tmp_path))
    builds = itertools.count()

    def fetch(key):
        return int(cached("thing", key, lambda: {"build": np.array(next(builds))})["build"])

    assert [fetch(b"a"), fetch(b"a"), fetch(b"b")] == [0, 0, 1]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-30])
    assert [fetch(b"a"), fetch(b"a")] == [2, 2]


def test_a_changed_pupil_file_is_dug_again(simulate, tmp_path):
    pupil, path = simulate()["truth/pupil"], tmp_path / "pupil.npy"
    np.save(path, pupil)
    first = simulate("--pupil", path)["jacobian"]
    np.save(path, np.roll(pupil, 1, axis=0))
    assert not np.allclose(simulate("--pupil", path)["jacobian"], first)


def test_scenarios_round_trip_and_the_shipped_ones_load(tmp_path):
    scenario = changed(Scenario(), {"instrument.pupil": '/a "b"\\\n[c]é.txt', "scene.zodi": 1})
    (tmp_path / "a.toml").write_text(to_toml(scenario), encoding="utf-16")
    assert load_scenario(tmp_path / "a.toml") == scenario
    shipped = {load_scenario(path) for path in (Path(__file__).parents[2] / "data").glob("*.toml")}
    assert len(shipped - {Scenario()}) == 6


@pytest.mark.parametrize(
    "text, message",
    [
        ("[control]\nditer = 1", "Did you mean 'control.dither'"),
        ("frames = 5", "Did you mean 'observation.frames'"),
        ("[observation]\nframes = 0", "observation.frames is 0"),
        ("[scene]\nzodi = 'much'", "must be a number"),
        ("[scene]\nzodi = nan", "scene.zodi is nan"),
        ("[scene\n", "not valid TOML"),
    ],
)
def test_a_wrong_scenario_is_refused(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    error = hcil_sim("run", "-o", tmp_path / "out.h5", "--scenario", tmp_path / "bad.toml", fails=True)
    assert message in error and "bad.toml" in error
    assert not (tmp_path / "out.h5").exists()


def test_a_white_drift_and_a_table_add_to_the_walk(simulate, tmp_path):
    walk = simulate()["truth/zernikes"]
    white = simulate("--set", "drift.white_nm=0.3")["truth/zernikes"] - walk
    assert white.std() == pytest.approx(0.3, rel=0.05) and abs(np.mean(white[1:] * white[:-1])) < 0.01
    table = np.random.default_rng(0).standard_normal((160, 3))
    np.savetxt(tmp_path / "drift.csv", table, delimiter=",", header="z4,z5,z6", comments="")
    added = simulate("--set", f"drift.table={tmp_path / 'drift.csv'}")["truth/zernikes"] - walk
    np.testing.assert_allclose(added, np.pad(table[:150], ((0, 0), (3, 9))), atol=1e-6)


@pytest.mark.parametrize(
    "table, said",
    [(np.ones((149, 2)), "149 rows"), (np.ones((150, 13)), "4 to 16"), ([np.nan] * 150, "frame 0")],
)
def test_a_table_that_cannot_be_the_drift_is_refused(small_scenario, tmp_path, table, said):
    np.save(tmp_path / "drift.npy", table)
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(small_scenario.read_text().replace("[drift]", '[drift]\ntable = "drift.npy"'))
    assert said in hcil_sim("run", "-o", tmp_path / "history.h5", "--scenario", scenario, fails=True)


def test_the_declared_starlight_and_the_probes_are_what_the_counts_hold(simulate):
    settings = {
        "control.controller": "open-loop",
        "drift.zernike_step_nm": 0,
        "scene.planet_peak": 0,
        "scene.polarized_light": 30,
        "scene.star_disc_light": 20,
        "scene.declare_starlight": "true",
        "schedule.reference_frames": 50,
        "schedule.reference_diameter": 0.5,
        "schedule.reference_dither": 2,
    }
    history = simulate("--optics", "linear", *(f"--set={key}={value}" for key, value in settings.items()))
    on_reference = history["reference"] != 0
    probes = np.abs(history["commands"] @ history["jacobian"].T) ** 2
    assert probes[on_reference].mean() == pytest.approx(2, rel=0.1) and not probes[~on_reference].any()
    declared = history["starlight/amounts"] @ history["starlight/images"]
    assert declared[[0, -1]].mean(axis=1) == pytest.approx([35, 50])
    mean = history["flux"][:, None] * (declared + history["truth/speckle_intensity"]) + 0.3
    assert np.mean((history["counts"] - mean) ** 2 / mean) == pytest.approx(1, abs=0.03)
