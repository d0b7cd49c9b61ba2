import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

from hcil_sim.control.efc import real_rows
from synthetic import (
    ACTUATORS,
    DARK,
    MASK,
    PIXELS,
    as_matlab_walks,
    complex_normal,
    hcil_estimate,
    images,
    observe,
    read,
)

FRAMES = 70
ACTIVE = np.arange(36).reshape(6, 6) % 7 < 5
assert 2 * ACTIVE.sum() == ACTUATORS and not np.array_equal(MASK, MASK.T)


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = observe(frames=FRAMES)
    for name in ("counts", "commands", "jacobian", "mask"):
        np.save(name, data[name])
    return data


def run_import(*flags, fails=False, **sources):
    sources = {
        "counts": "counts.npy",
        "commands": "commands.npy",
        "jacobian": "jacobian.npy",
        "mask": "mask.npy",
        **sources,
    }
    words = [word for name, source in sources.items() if source for word in (f"--{name}", source)]
    return hcil_estimate(
        "import", "-o", "out.h5", "--force", "--dark-current", DARK, *words, *flags, fails=fails
    )


def assert_imported(data, output):
    history = read("out.h5")
    for name in ("counts", "commands", "jacobian", "mask", "dark_current"):
        np.testing.assert_allclose(history[name], data[name], atol=1e-5, err_msg=name)
    assert "Warning" not in output


def save_matlab73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            parts = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = (parts if np.iscomplexobj(values) else values).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [lambda path, **variables: savemat(path, variables), save_matlab73])
def test_falco(data, save):
    """Column-major, in contrast, dark-subtracted, one file per frame, absolute mirror maps."""
    setting = np.random.default_rng(0).normal(50, 5, (6, 6))
    maps = [images(part, ACTIVE.T).swapaxes(1, 2) + setting for part in np.split(data["commands"], 2, axis=1)]
    for number, frame in enumerate(images((data["counts"] - DARK) / 1e8, MASK), 1):
        fits.writeto(f"run3_it{number}.fits", frame)
    g1, g2 = np.split(as_matlab_walks(data["jacobian"].T, MASK).T / 1e4, 2, axis=1)
    v1, v2 = (cube.transpose(1, 2, 0) for cube in maps)
    save("ws.mat", G1=g1, G2=g2, V1=v1, V2=v2, V0=setting, mask=MASK.astype("u1"), active=ACTIVE.astype("u1"))
    flags = (
        "--commands ws.mat:V2 --jacobian ws.mat:G2 --actuator-mask ws.mat:active --dark-hole-setting ws.mat:V0"
    )
    flags += " --dark-hole-setting ws.mat:V0 --pixel-order column --photons-per-intensity 1e8 --dark-subtracted"
    sources = {
        "counts": "run3_it*.fits",
        "commands": "ws.mat:V1",
        "jacobian": "ws.mat:G1",
        "mask": "ws.mat:mask",
    }
    assert_imported(data, run_import(*flags.split(), **sources))


def test_roman_howfsc(data):
    """A (2, A, N) Jacobian per radian, both mirrors in one cube, NaN and bit flags for bad pixels."""
    per_volt, flags = np.linspace(0.5, 2, ACTUATORS), np.zeros((FRAMES, PIXELS), np.int16)
    flags[3, 5], data["counts"][9, 2] = 1 << 9, np.nan
    jacobian = (data["jacobian"] / per_volt).T
    maps = np.stack([images(part, ACTIVE) for part in np.split(data["commands"], 2, axis=1)], axis=1)
    named = {
        "SCI": images(data["counts"], MASK),
        "DQ": images(flags, MASK),
        "DM": maps,
        "ACTIVE": ACTIVE.astype("u1"),
    }
    named |= {"JAC": np.stack([jacobian.real, jacobian.imag]), "GAIN": per_volt}
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(v, name=k) for k, v in named.items())]).writeto("r.fits")
    flagged = ["--quality", "r.fits:DQ", "--actuator-mask", "r.fits:ACTIVE", "--jacobian-scale", "r.fits:GAIN"]
    data["counts"][3, 5] = np.nan
    assert_imported(
        data, run_import(*flagged, counts="r.fits:SCI", commands="r.fits:DM", jacobian="r.fits:JAC")
    )


def test_asterix(data):
    fits.writeto("g.fits", np.concatenate([data["jacobian"].real, data["jacobian"].imag]))
    fits.writeto("y.fits", images(data["counts"], MASK).astype(np.uint16))
    np.savetxt("u.csv", data["commands"], delimiter=";", header="volts")
    sources = {"counts": "y.fits", "commands": "u.csv", "jacobian": "g.fits"}
    assert "--jacobian-layout" in run_import(fails=True, **sources)
    assert_imported(data, run_import("--jacobian-layout", "blocks", **sources))


def test_the_papers_authors(data):
    """Interleaved and transposed, as scaled int8, with two wavelengths along the pixels."""
    rounded = np.rint(real_rows(data["jacobian"]) * 200).astype(np.int8)
    np.savez("a.npz", G=np.concatenate([0 * rounded, rounded]).T, y=data["counts"].T.astype(">u2"))
    with h5py.File("a.h5", "w") as file:
        file["run/u"] = data["commands"].T
    data["jacobian"] = (rounded[::2] + 1j * rounded[1::2]) / 200
    flags = ["--jacobian-layout", "interleaved", "--jacobian-scale", "0.005", "--band", "2", "2"]
    assert_imported(data, run_import(*flags, counts="a.npz:y", commands="a.h5:/run/u", jacobian="a.npz:G"))


@given(
    mask=arrays(bool, st.tuples(st.integers(2, 5), st.integers(2, 5))),
    order=st.sampled_from(["row", "column"]),
    layout=st.sampled_from(["complex", "interleaved", "blocks", "cube"]),
    counts_axes=st.sampled_from([(0, 1), (1, 0), (0, 1, 2), (1, 2, 0)]),
    transposed=st.tuples(st.booleans(), st.booleans()),
)
def test_any_convention_round_trips(tmp_path_factory, mask, order, layout, counts_axes, transposed):
    assume(mask.sum() > 2)
    generator, walk = np.random.default_rng(0), as_matlab_walks if order == "column" else lambda v, _: v
    counts, commands = generator.poisson(5, (37, mask.sum())), generator.normal(size=(37, 29))
    jacobian = complex_normal(generator, mask.sum(), 29)
    rows = walk(jacobian.T, mask).T
    parts = np.stack([rows.real, rows.imag])
    stored = {"complex": rows, "interleaved": real_rows(rows), "blocks": np.concatenate(parts), "cube": parts}[
        layout
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("round"))
        np.save(
            "counts",
            (walk(counts, mask) if len(counts_axes) == 2 else images(counts, mask)).transpose(counts_axes),
        )
        np.save("commands", commands.T if transposed[0] else commands)
        np.save("jacobian", stored.T if transposed[1] else stored)
        np.save("mask", mask)
        run_import("--pixel-order", order, *([] if layout == "cube" else ["--jacobian-layout", layout]))
        assert_imported(
            {"counts": counts, "commands": commands, "jacobian": jacobian, "mask": mask, "dark_current": DARK},
            "",
        )


def test_ambiguous_axes_name_the_flag_that_decides(data):
    np.save("counts", data["counts"][:ACTUATORS])
    np.save("commands", data["commands"][:ACTUATORS].T)
    assert "--commands-axes at or ta" in run_import(fails=True)
    run_import("--commands-axes", "at")
    np.testing.assert_array_equal(read("out.h5")["commands"], data["commands"][:ACTUATORS])


def test_import_warns_as_check_does(data):
    np.save("commands", np.roll(data["commands"], 1, axis=0))
    assert "one frame late" in run_import()


@pytest.mark.parametrize(
    "sources, message",
    [
        ({"counts": "it*.npy"}, "number 3 is missing"),
        ({"counts": "absent.npy"}, "absent.npy: no such file"),
        ({"commands": "counts.npy"}, "sizes do not agree"),
        ({"counts": "cube.npy", "mask": None}, "--mask"),
        ({"jacobian": "nan.npy"}, "nan.npy: the Jacobian is not finite"),
        ({"mask": "counts.npy"}, "not a mask"),
    ],
)
def test_bad_sources_are_refused_with_no_output(data, tmp_path, sources, message):
    for number in (1, 2, 4):
        np.save(f"it{number}", data["counts"][number])
    np.save("cube", images(data["counts"], MASK))
    np.save("nan", np.nan * data["jacobian"])
    assert message in run_import(fails=True, **sources)
    assert not list(tmp_path.glob("*out.h5*"))
