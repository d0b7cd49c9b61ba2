"""Other people's coronagraphs in the simulator: from files, from factories, and as objects."""

import sys

import h5py
import numpy as np
import pytest
from astropy.io import fits
from scipy.io import savemat
from slit import Square, model_arrays

import estimator_tf
import hcil_sim
from hcil_sim import InputError
from hcil_sim.optics.own import CheckedModel
from synthetic import hcil_sim as command
from synthetic import read

PLANET = {"scene.planet_x": 3.0, "scene.planet_y": 1.0, "scene.planet_peak": 0.5, "scene.zodi": 0.1}
OWN = PLANET | {
    "scene.photons_per_contrast": 3e7,
    "instrument.target_contrast": 1e-8,
    "drift.zernike_step_nm": 0.003,
}


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(model, keys=PLANET, frames=30, **options):
        return read(
            hcil_sim.simulate("history.h5", model=model, set=keys, frames=frames, force=True, **options).path
        )

    return run


def saved(name="model.npz", bands=1, **changes):
    np.savez(
        name, **{key: value for key, value in (model_arrays(bands) | changes).items() if value is not None}
    )
    return name


def test_the_default_jacobian_is_the_derivative():
    model = Square()
    np.testing.assert_allclose(
        CheckedModel(model, "it").jacobian(np.zeros(model.actuators)),
        model.exact_jacobian(),
        atol=2e-3 * np.abs(model.exact_jacobian()).max(),
    )


@pytest.mark.parametrize("controller", ["ekf", "joint", "probe-ekf", "open-loop"])
@pytest.mark.parametrize("kind", ["file", "object"])
def test_each_controller_runs_on_each_kind_of_model(simulate, controller, kind):
    model, keys = (saved(), PLANET) if kind == "file" else (Square(), OWN)
    faults = {"detector.read_noise": 0.2, "detector.slide_rows": 0.05, "drift.thermal_swing_nm": 0.01}
    plan = {"schedule.roll_deg": 10, "schedule.roll_frames": 20, "dig.frames": 4}
    history = simulate(model, keys | faults | plan, 120, controller=controller)
    assert history["counts"].shape == (124, Square().mask.sum()) and np.ptp(history["roll"]) == 20
    assert 0.1 < history["truth/mean_speckle_intensity"][-30:].mean() < 3


@pytest.mark.parametrize("kind, bands", [("file", 1), ("file", 3), ("object", 1)])
def test_its_planet_is_found(simulate, kind, bands):
    model, keys = (saved(bands=bands), PLANET) if kind == "file" else (Square(), OWN)
    simulate(model, keys, 500)
    result = estimator_tf.fit("history.h5")
    best = result.candidates()[0]
    assert (best.x, best.y) == pytest.approx((3, 1), abs=0.15) and not result.warnings
    assert best.flux == pytest.approx(0.5, abs=3 * best.flux_error) and best.snr > 8


def test_a_files_field_is_its_arrays_sum(simulate):
    arrays = model_arrays()
    history = simulate(saved(), frames=400, controller="open-loop", dither=0.5)
    walk = history["truth/zernikes"] / 0.1
    field = arrays["field"] + walk @ arrays["drift_modes"].T + history["commands"] @ arrays["jacobian"].T
    np.testing.assert_allclose(history["truth/speckle_intensity"], np.abs(field) ** 2, rtol=1e-3, atol=1e-4)
    assert np.diff(walk, axis=0).std() == pytest.approx(1, abs=0.05)


def test_a_files_images_are_light_and_only_the_declared_are_told(simulate):
    pixels = len(model_arrays()["field"])
    amounts = np.arange(40.0)
    light = {
        "starlight/images": np.ones(pixels),
        "starlight/amounts": amounts,
        "hidden_images": np.full(pixels, 7.0),
    }
    plain, lit = (simulate(saved(**each), controller="open-loop") for each in ({}, light))
    added = lit["truth/mean_speckle_intensity"] - plain["truth/mean_speckle_intensity"]
    np.testing.assert_allclose(added, amounts[:30] + 7, rtol=1e-5)
    assert (
        lit["starlight/images"].shape == (1, pixels)
        and lit["starlight/amounts"].tolist() == amounts[:30, None].tolist()
    )


def in_fits(arrays):
    parts = {
        name: 1.0 * np.atleast_1d(values) for name, values in arrays.items() if not np.iscomplexobj(values)
    }
    for name in arrays.keys() - parts.keys():
        parts |= {f"{name}_real": arrays[name].real, f"{name}_imag": arrays[name].imag}
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(v, name=name) for name, v in parts.items())]).writeto(
        "m.fits"
    )
    return "m.fits"


def in_hdf5(arrays):
    with h5py.File("m.h5", "w") as file:
        of_the_mask = {name: arrays.pop(name) for name in ("star_center", "pixels_per_lambda_over_d")}
        file.update(arrays)
        file["mask"].attrs.update(of_the_mask)
    return "m.h5"


def in_matlab(arrays):
    savemat("m.mat", arrays)
    return "m.mat"


def in_a_folder(arrays):
    np.savetxt("mask.txt", arrays.pop("mask"))
    for name, values in arrays.items():
        np.save(name, values)
    return "."


@pytest.mark.parametrize("stored", [in_fits, in_hdf5, in_matlab, in_a_folder])
def test_every_format_gives_the_same_history(simulate, stored):
    history = simulate(stored(model_arrays()))
    np.testing.assert_equal(history, simulate(saved()))


def test_a_psf_of_even_size_puts_the_planet_in_its_place(simulate):
    odd = simulate(saved())["truth/planet"]
    even = simulate(saved(psf=np.pad(model_arrays()["psf"], ((1, 0), (3, 0)))))["truth/planet"]
    np.testing.assert_allclose(even, odd, atol=2e-3)


@pytest.mark.parametrize(
    "changes, said",
    [
        *(({name: None}, f"has no array '{name}'") for name in model_arrays()),
        ({"drift_modes": np.ones((7, 3))}, r"'drift_modes' is float64 of shape \(7, 3\).*match 'jacobian'"),
        ({"field": np.ones(7)}, "'field' is float64 of shape"),
        ({"field": 0.3}, "serves only a forecast"),
        ({"field": np.nan * model_arrays()["field"]}, "'field' is not finite"),
        ({"jacobian": model_arrays()["jacobian"].real}, "'jacobian' is float.*complex"),
        ({"mask": np.ones((3, 3))}, "'mask' has 9 true pixels"),
        ({"star_center": 3}, "star_center has shape"),
        ({"pixels_per_lambda_over_d": -1}, "pixels_per_lambda_over_d is -1"),
        ({"hidden/images": np.ones((1, 3))}, "'hidden/images' has shape"),
        ({"starlight/amounts": np.ones(30)}, "no 'starlight/images'"),
    ],
)
def test_a_wrong_file_is_refused_by_name(simulate, tmp_path, changes, said):
    with pytest.raises(InputError, match=f"model.npz.*{said}"):
        simulate(saved(**changes))
    assert not (tmp_path / "history.h5").exists()


def test_settings_that_a_model_cannot_follow_are_named(simulate, caplog):
    simulate(saved(), {"instrument.bandwidth": 0.1, "scene.photons_per_contrast": 5})
    assert (
        "instrument.bandwidth, scene.photons_per_contrast" in caplog.text
        and "outside the model's" in caplog.text
    )
    for key, said in (("scene.jitter_glow", "hidden/images"), ("control.mirror_shift", "actuator_mask")):
        with pytest.raises(InputError, match=said):
            simulate(saved(), {key: 0.1})


FACTORIES = """
import numpy as np
from slit import Square

def good(): return Square()
def raises(): return 1 / 0
def exits(): raise SystemExit(3)
def not_a_model(): return {}
class NoInit(Square):
    def __init__(self): pass
class Short(Square):
    def field(self, command, wavefront): return np.ones(3, complex)
class Real(Square):
    def field(self, command, wavefront): return np.ones(self.mask.shape)
class Broken(Square):
    def field(self, command, wavefront): return command[10**6]
class Mirrored(Square):
    def image(self, command, x, y): return super().image(command, x, -y)
"""


@pytest.mark.parametrize(
    "name, said",
    [
        ("mine:raises", "fails in its factory at .*mine.py, line 6: ZeroDivisionError"),
        ("mine:exits", "SystemExit"),
        ("mine:absent", "no function or class 'absent'"),
        ("nowhere:good", "cannot be imported.*nowhere"),
        ("nowhere.py:good", "no file nowhere.py"),
        ("mine:not_a_model", "is a dict"),
        ("mine:NoInit", "OpticalModel.__init__"),
        ("mine:Short", r"field\(\) returned shape \(3,\)"),
        ("mine:Real", "real numbers"),
        ("mine.py:Broken", r"fails in field\(\) at .*mine.py, line 16: IndexError"),
        ("mine:Mirrored", "peaks at .*Check their signs"),
    ],
)
def test_a_factory_that_fails_is_refused_by_name(simulate, tmp_path, monkeypatch, name, said):
    (tmp_path / "mine.py").write_text(FACTORIES)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    with pytest.raises(InputError, match=f"{name}.*{said}"):
        simulate(name, OWN)


def test_only_the_command_names_a_factory(simulate, tmp_path):
    (tmp_path / "mine.py").write_text(FACTORIES + "open('ran', 'w').close()")
    for text in (
        'model = "mine.py:good"',
        '[instrument]\nmodel = "mine.py:good"',
        '[instrument]\npupil = "mine.py:good"',
    ):
        (tmp_path / "s.toml").write_text(text)
        command("run", "-o", "h.h5", "--scenario", "s.toml", fails=True)
    assert not (tmp_path / "ran").exists()
    keys = [f"--set={key}={value}" for key, value in OWN.items()]
    assert "contrast 1e-08" in command("run", "-o", "h.h5", "--model", "mine.py:good", "--frames", 5, *keys)
    assert (tmp_path / "ran").exists()


def test_a_table_gives_the_schedule_and_the_walk_follows_its_clock(simulate, tmp_path):
    times = 100 * np.cumsum(np.resize([1, 1, 1, 25], 200))
    rows = [f"{time},{np.pi / 18 * (-1) ** (time // 50000)},{int(time < 3000)}" for time in times]
    (tmp_path / "plan.csv").write_text("\n".join(["time,roll [rad],reference", *rows]))
    history = simulate(saved(), PLANET | {"schedule.table": "plan.csv"}, 200, controller="open-loop")
    assert np.allclose(history["time"], times / 100 - 1) and history["reference"].sum() == 5
    np.testing.assert_allclose(np.abs(history["roll"]), 10)
    steps = np.diff(history["truth/zernikes"], axis=0) / np.sqrt(np.diff(history["time"]))[:, None]
    assert steps.std() == pytest.approx(0.1, rel=0.07)
    with pytest.raises(InputError, match="each of the 300 frames"):
        simulate(saved(), {"schedule.table": "plan.csv"}, 300)
