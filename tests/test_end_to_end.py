"""The paper's scenario at full size, and data from elsewhere."""

from itertools import islice

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from estimator_tf.products.detection.matched_filter import detect
from estimator_tf.record import read_record
from hcil_sim.simulation.dark_hole import prepare_dark_hole
from hcil_sim.simulation.drift import disturbances
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.scenario_file import changed
from hcil_sim.simulation.starlight import Starlight
from synthetic import (
    DARK,
    SHARED,
    close_loop,
    complex_normal,
    covariance_of,
    hcil_estimate,
    hcil_sim,
    median_error,
    needs_shared,
    oracle_error,
    read,
)

RIPPLE = SHARED / "hcil" / "ripple3_256x256_ideal_undersized.txt"


def run(history, folder, method):
    hcil_estimate("run", history, "-o", folder / f"{method}.h5", "--method", method)
    return read(folder / f"{method}.h5")


@pytest.fixture(scope="module", params=["ours", pytest.param("ripple3", marks=needs_shared)])
def default_runs(request, tmp_path_factory):
    folder, pupil = tmp_path_factory.mktemp("runs"), ["--pupil", RIPPLE] * (request.param == "ripple3")
    hcil_sim("run", "-o", folder / "closed.h5", *pupil)
    hcil_sim("run", "-o", folder / "open.h5", "--controller", "open-loop", *pupil)
    return request.param, folder, read(folder / "closed.h5")


@pytest.mark.slow
def test_the_open_loop_ends_four_times_higher(default_runs):
    """Over several seeds, since one walk may end near its start. The closed loop hardly varies between them."""
    pupil, folder, closed = default_runs
    late = [read(folder / "open.h5")["truth/mean_speckle_intensity"][-200:].mean()]
    keys = {"observation.optics": "linear", "instrument.pupil": str(RIPPLE) * (pupil == "ripple3")}
    star = Starlight(scenario := changed(Scenario(), keys), prepare_dark_hole(scenario.instrument))
    rest = np.zeros(star.jacobian.shape[-1])
    for seed in (1, 2, 3):
        drift = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
        last = islice(disturbances(scenario.drift, len(rest), drift), 1800, 2000)
        late.append(np.mean([np.abs(star.field(rest, each)) ** 2 for each in last]))
    assert np.median(late) >= 4 * closed["truth/mean_speckle_intensity"][-200:].mean()


@pytest.mark.slow
def test_the_papers_scenario(default_runs):
    pupil, folder, closed = default_runs
    assert closed["counts"].shape == (2000, 2088)
    assert closed["reference_intensity"].mean() / closed["photons_per_contrast"] == pytest.approx(
        3.2e-9, rel=0.01
    )
    assert 0.003 < np.trace(closed["prior/drift_covariance"], axis1=1, axis2=2).mean() < 0.1
    late = closed["truth/mean_speckle_intensity"][-200:].mean()
    assert 0.5 < late < 1.2
    assert "No fault found" in hcil_estimate("check", folder / "closed.h5")

    planet = closed["truth/planet"] > closed["truth/planet"].max() / 2
    ours, subtracted = (
        np.abs(run(folder / name, folder, method)["incoherent"] - closed["truth/incoherent"])[planet].mean()
        for name, method in (("closed.h5", "adam"), ("open.h5", "psf-subtraction"))
    )
    assert ours <= 0.035 and subtracted >= 10 * ours
    if pupil == "ours":
        assert_near_the_photon_limit(
            run(folder / "closed.h5", folder, "low-rank"), closed, oracle_error(closed)
        )


def assert_near_the_photon_limit(result, history, oracle):
    z = (result["incoherent"] - history["truth/incoherent"]) / result["sigma"]
    assert median_error(result["incoherent"], history) <= 1.2 * oracle
    assert 0.92 <= np.mean(np.abs(z) < 1.96) <= 0.98
    assert abs(np.median(z)) <= 0.3


@pytest.mark.slow
@needs_shared
def test_another_simulators_history(tmp_path):
    path = SHARED / "lyot" / "history.h5"
    history = read(path)
    (adam, newton, low_rank) = (run(path, tmp_path, m) for m in ("adam", "newton", "low-rank"))
    assert median_error(adam["incoherent"], history) <= 0.021
    assert newton["cost"].mean() <= adam["cost"].mean()
    assert_near_the_photon_limit(low_rank, history, 0.016)
    best = detect(read_record(tmp_path / "adam.h5")).candidates[0]
    assert best.snr > 5
    assert best[:2] == pytest.approx(np.argwhere(history["mask"])[history["truth/incoherent"].argmax()], abs=1)


@pytest.mark.slow
@needs_shared
def test_roman_arrays_from_import_to_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, generator = SHARED / "roman", np.random.default_rng(0)
    mask, planet = np.load(folder / "pixel_mask.npy") > 0, np.load(folder / "incoherent_intensity.npy")
    field = np.load(folder / "E_dark_hole.npy").view(np.complex64).reshape(5, -1)[2]
    photons = 0.4 / np.mean(np.abs(field) ** 2)
    jacobian = gaussian_filter(complex_normal(generator, 120, *mask.shape), (0, 1.2, 1.2))[:, mask].T
    modes = 0.012 * jacobian @ generator.standard_normal((120, 6))
    open_loop = np.sqrt(photons) * field + np.cumsum(generator.standard_normal((400, 6)), axis=0) @ modes.T
    counts, commands, _, _ = close_loop(jacobian, open_loop, DARK + planet, covariance_of(modes), 0)
    cube = np.full((400, *mask.shape), np.nan)
    cube[:, mask] = counts / photons
    fits.writeto("frames.fits", cube)
    np.savez("model.npz", u=commands, G=np.stack([jacobian.T.real, jacobian.T.imag]) / np.sqrt(photons))
    sources = ["--counts", "frames.fits", "--commands", "model.npz:u", "--jacobian", "model.npz:G"]
    flags = ["--mask", folder / "pixel_mask.npy", "--dark-current", DARK, "--photons-per-intensity", photons]
    assert "Warning" not in hcil_estimate("import", "-o", "history.h5", *sources, *flags)
    run("history.h5", tmp_path, "low-rank")
    assert "< 1e-15" in hcil_estimate("report", "low-rank.h5", "-o", "report.png")
    hcil_estimate("export", "low-rank.h5", "-o", "result.fits")
    found = np.unravel_index(np.nanargmax(fits.getdata("result.fits", "SNR")), mask.shape)
    assert found == pytest.approx(np.argwhere(mask)[planet.argmax()], abs=1)
