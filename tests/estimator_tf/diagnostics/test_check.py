import h5py
import numpy as np
import pytest

import estimator_tf
from hcil_sim import MaintenanceController
from hcil_sim.control.efc import real_rows
from synthetic import ACTUATORS, MASK, PIXELS, as_matlab_walks, hcil_estimate, images, observe, write


def warnings(folder, data):
    output = hcil_estimate("check", write(folder / "history.h5", data))
    return [line for line in output.splitlines() if line.startswith("Warning")]


def by_column(jacobian):
    return as_matlab_walks(jacobian.T, MASK).T


def by_column_undone(jacobian):
    image = np.zeros((*MASK.shape, jacobian.shape[1]), complex)
    image.swapaxes(0, 1)[MASK.T] = jacobian
    return image[MASK]


def read_as_blocks(jacobian):
    return real_rows(jacobian)[:PIXELS] + 1j * real_rows(jacobian)[PIXELS:]


def read_as_interleaved(jacobian):
    rows = np.concatenate([jacobian.real, jacobian.imag])
    return rows[::2] + 1j * rows[1::2]


@pytest.mark.parametrize("drift", ["walk", "thermal", "actuators", "independent"])
@pytest.mark.parametrize("dither", [0.15, 0.5, 5.0])
def test_clean_histories_raise_no_warning(tmp_path, drift, dither):
    assert warnings(tmp_path, observe(1, drift, dither)) == []


@pytest.mark.parametrize(
    "name, spoil, message",
    [
        ("commands", lambda u: np.roll(u, 1, axis=0), "one frame late"),
        ("commands", lambda u: np.roll(u, -1, axis=0), "one frame early"),
        ("jacobian", by_column, "--pixel-order column"),
        ("jacobian", by_column_undone, "--pixel-order row"),
        ("jacobian", read_as_blocks, "--jacobian-layout interleaved"),
        ("jacobian", read_as_interleaved, "--jacobian-layout blocks"),
        ("jacobian", lambda g: read_as_blocks(by_column(g)), "interleaved. The pixel order is wrong"),
        ("jacobian", lambda g: g[:, ::-1], "does not explain"),
        ("jacobian", lambda g: 1e-4 * g, "wrong units"),
        ("jacobian", lambda g: 2 * g, "wrong units"),
        ("jacobian", lambda g: 1e6 * g, "wrong units"),
        ("counts", lambda y: 2 * y, "not in photons"),
        ("counts", lambda y: 300 * y, "not in photons"),
        ("counts", lambda y: 1e-8 * y, "not in photons"),
        ("counts", lambda y: y + 100, "not in photons"),
    ],
)
def test_each_fault_is_named(tmp_path, name, spoil, message):
    data = observe()
    (warning,) = warnings(tmp_path, {**data, name: spoil(data[name])})
    assert message in warning


@pytest.mark.parametrize("dither", [0.0, 0.005])
def test_too_little_dither_is_named_by_check_and_run(tmp_path, dither):
    (warning,) = warnings(tmp_path, observe(dither=dither))
    assert "too little dither" in warning
    assert warning in hcil_estimate("run", tmp_path / "history.h5", "-o", tmp_path / "r.h5", "--method", "ekf")
    hcil_estimate("check", "--strict", tmp_path / "history.h5", fails=True)


@pytest.mark.parametrize("brightness", [0.1, 1e4])
def test_faint_and_bright_sources_raise_no_warning(tmp_path, brightness):
    data = {name: values for name, values in observe().items() if not name.startswith("prior")}
    counts = np.random.default_rng(0).poisson(brightness * (data["truth/speckle_intensity"] + 0.3))
    assert warnings(tmp_path, {**data, "counts": counts, "jacobian": brightness**0.5 * data["jacobian"]}) == []


def test_photon_noise_in_faint_light_is_not_taken_for_a_changing_exposure():
    generator = np.random.default_rng(0)
    jacobian = generator.normal(0, 0.1, (32, 8, 2)) @ [1, 1j]
    commands = generator.standard_normal((40_000, 8))
    counts = generator.poisson(np.abs(commands @ jacobian.T) ** 2 + 0.02)
    history = {"counts": counts, "commands": commands, "jacobian": jacobian, "dark_current": 0.02}
    assert estimator_tf.fit(history | {"reference_intensity": np.zeros(32)}, "psf-subtraction").warnings == []


def test_commands_that_cancel_a_jump_of_the_drift_are_not_taken_for_a_lost_star(tmp_path):
    data = observe()
    # One more actuator steps, and lights one pixel. The counts stay, since the field jumps the other way.
    data["jacobian"] = np.column_stack([data["jacobian"], np.eye(PIXELS)[0]])
    data["commands"] = np.column_stack([data["commands"], 8 * (np.arange(len(data["counts"])) >= 323)])
    assert not any("lost star" in line for line in warnings(tmp_path, data))


def said_of(data, **changes):
    return estimator_tf.fit(data | changes, "psf-subtraction").warnings


@pytest.mark.parametrize("rows, columns", [(1, 1), (0, -1), (-2, 1)])
def test_a_shifted_window_is_named_with_its_step(simulated, rows, columns):
    data = simulated()
    mask = data["mask"] != 0
    frames = np.where(mask, images(data["counts"], mask), np.nan)
    (said,) = said_of(data, counts=np.roll(frames, (rows, columns), (1, 2))[:, mask])
    assert f"by {rows:+d} rows and {columns:+d} columns" in said
    assert "Check the camera's window" in said


def test_a_shift_that_the_start_refutes_is_not_blamed_on_the_window(simulated):
    data = simulated(observation__frames=1700)
    mask = data["mask"] != 0
    frames = np.where(mask, images(data["counts"], mask), np.nan)
    frames[850:] = np.roll(frames[850:], 1, axis=1)
    (said,) = said_of(data, counts=frames[:, mask])
    assert "not at the start" in said and "by +1 rows and +0 columns" in said
    assert "outdated the Jacobian" in said and "window" not in said


@pytest.mark.parametrize("fault", ["clipped", "clipped above", "dead"])
def test_clipped_commands_are_told_from_dead_actuators(fault):
    generator = np.random.default_rng(0)
    jacobian = observe()["jacobian"]
    commands = generator.normal(0, 1, (600, ACTUATORS)) + generator.normal(0, 1.5, ACTUATORS)
    acting = {
        "clipped": np.clip(commands, -2, 2),
        "clipped above": np.minimum(commands, 1.5),
        "dead": np.where(np.abs(commands.mean(axis=0)) > 1.5, 0, commands),
    }[fault]
    counts = generator.poisson(np.abs((acting - acting.mean(axis=0)) @ jacobian.T) ** 2 + 0.3)
    history = {"counts": counts, "commands": commands, "jacobian": jacobian, "dark_current": 0.3}
    (said,) = said_of(history, reference_intensity=np.zeros(PIXELS))
    assert ("are clipped" in said, "do not move" in said) == (fault != "dead", fault == "dead")
    assert ("about -" in said) == (fault == "clipped")


def test_clipping_that_sets_in_late_is_not_taken_for_a_shorter_exposure():
    generator = np.random.default_rng(0)
    jacobian = observe()["jacobian"]
    drift = np.outer(np.linspace(0, 1, 2400) ** 2, generator.normal(0, 6, ACTUATORS))
    commands = generator.normal(0, 1, drift.shape) + drift
    acting = np.clip(commands, -5, 5) - np.clip(drift, -5, 5)
    counts = generator.poisson(np.abs(acting @ jacobian.T + 0.5) ** 2 + 0.3)
    history = {"counts": counts, "commands": commands, "jacobian": jacobian, "dark_current": 0.3}
    (said,) = said_of(history, reference_intensity=np.zeros(PIXELS))
    assert "are clipped" in said


@pytest.mark.parametrize(
    "kind, scale, words", [("u2", 1, "darkest"), ("u1", 1, "darkest"), ("i2", 5000, "brightest")]
)
def test_wrapped_integers_are_named(kind, scale, words):
    data = observe()
    noisy = np.rint(scale * (data["counts"] + np.random.default_rng(0).normal(0, 0.7, data["counts"].shape)))
    counts = noisy.astype(int).astype(kind) / scale
    (said,) = said_of(data, counts=counts, read_noise=0.76, reference_intensity=np.zeros(PIXELS))
    assert "wrapped around" in said and words in said


def test_noisy_or_bright_frames_of_another_dither_are_not_taken_for_wrapped_integers():
    data = observe()
    first = np.arange(640) < 60
    data["commands"][first] *= 3
    data["counts"][first] = np.random.default_rng(0).normal(
        np.abs(data["commands"][first] @ data["jacobian"].T) ** 2, 3
    )
    assert "wrapped" not in " ".join(said_of(data, **{"readout/read_noise": 3.0 * first}))


def test_saturated_cosmic_rays_are_not_taken_for_wrapped_integers():
    data = observe()
    data["counts"][np.random.default_rng(0).random(data["counts"].shape) < 0.01] = 65535
    assert "wrapped" not in " ".join(said_of(data))


@pytest.mark.parametrize(
    "start, end, named", [(178, -178, True), (2, 357, True), (-80, 80, False), (0, 700, False)]
)
def test_angles_that_go_the_long_way_are_named_before_any_fit(tmp_path, start, end, named):
    angles = np.interp(np.arange(640), [200, 300], [start, end])
    path = write(tmp_path / "history.h5", observe() | {"position_angle": angles}, format_version=3)
    with h5py.File(path, "r+") as file:
        file["mask"].attrs["star_center"] = (10, 10)
    assert ("frames 200 to 300, where" in hcil_estimate("check", path)) == named


@pytest.mark.parametrize("light", [0.003, 0.02])
def test_a_loop_that_answers_single_photons_draws_no_blame_on_the_jacobian(light):
    data = observe()
    root = np.float32(np.sqrt(light))
    jacobian = root * data["jacobian"]
    covariance = light * data["prior/drift_covariance"]
    loop = MaintenanceController(jacobian, light * 0.35, covariance, 0.5 * light * np.eye(2), 0.5 * light, 0)
    generator = np.random.default_rng(0)
    counts, commands = [], []
    for field in root * np.tile(data["truth/field"][:50], (30, 1)):
        commands.append(loop.command())
        counts.append(generator.poisson(np.abs(field + jacobian @ commands[-1]) ** 2 + light * 0.35))
        loop.update(counts[-1])
    history = {"counts": counts, "commands": commands, "jacobian": jacobian, "dark_current": light * 0.35}
    said = " ".join(said_of(history, reference_intensity=np.zeros(PIXELS)))
    assert "Jacobian" not in said and "detector" not in said
    assert "Jacobian" in " ".join(said_of(history, jacobian=jacobian / 3)) or light < 0.01
