import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.image import imread

from estimator_tf.products.detection.matched_filter import contrast_curve, detect
from estimator_tf.record import Record
from hcil_sim.core.sky import Sky
from synthetic import MASK, PLANET_AT, estimate, gaussian, hcil_estimate, observe, read, write

FIELD = np.ones((30, 36), bool)
SIGMA = np.linspace(0.01, 0.03, FIELD.size)


def noisy(seed, planet=0.0, sigma=SIGMA):
    values = 0.45 + planet + SIGMA * np.random.default_rng(seed).standard_normal(FIELD.size)
    return Record(values, sigma, FIELD.ravel(), 0 * SIGMA, 0, Sky(FIELD), {})


@pytest.mark.slow
def test_flux_is_unbiased_with_honest_errors_and_a_subpixel_position():
    found = [detect(noisy(seed, 0.15 * gaussian(FIELD, (11.4, 20.7)))).candidates[0] for seed in range(240)]
    pulls = np.array([(candidate.flux - 0.15) / candidate.flux_error for candidate in found])
    assert abs(pulls.mean()) < 0.3 and 0.85 < pulls.std() < 1.15
    assert np.mean([candidate[:2] for candidate in found], axis=0) == pytest.approx((11.4, 20.7), abs=0.05)


@pytest.mark.slow
def test_false_alarm_probabilities_match_how_often_noise_reaches_them():
    searches = [detect(noisy(seed)) for seed in range(300)]
    assert np.std([search.snr for search in searches]) == pytest.approx(1, abs=0.03)
    alarms = sum(any(c.false_alarm_probability < 0.1 for c in search.candidates) for search in searches)
    assert 15 <= alarms <= 48


def test_two_planets_are_told_apart_and_a_method_without_sigma_uses_its_scatter():
    planets = 1.0 * gaussian(FIELD, (8, 8)) + 0.15 * gaussian(FIELD, (20, 25))
    for sigma in (SIGMA, None):
        firm = [c for c in detect(noisy(0, planets, sigma)).candidates if c.snr > 5]
        assert [(round(c.row), round(c.column)) for c in firm] == [(8, 8), (20, 25)]


def test_contrast_curve_is_five_flux_errors():
    result = noisy(0, sigma=np.full(FIELD.size, 0.025))
    limit = contrast_curve(detect(result))[1][3]
    assert limit == pytest.approx(5 * 0.025 / np.sqrt(np.sum(gaussian(FIELD, (15, 18)) ** 2)), rel=0.02)


@pytest.mark.parametrize("left_out", [None, "mask", "truth/incoherent"])
def test_report_draws_and_lists_the_planet(tmp_path, left_out):
    estimate(tmp_path, {name: values for name, values in observe().items() if name != left_out}, "low-rank")
    text = hcil_estimate(
        "report", tmp_path / "result.h5", "-o", tmp_path / "a.png", "--history", tmp_path / "history.h5"
    )
    assert imread(tmp_path / "a.png").std() > 0.05
    assert ("median absolute error" in text) == (left_out != "truth/incoherent")
    if left_out != "mask":
        x, y, flux = map(float, next(line for line in text.splitlines() if line.startswith(" 1 ")).split()[1:4])
        assert (y + 9.5, x + 9.5) == pytest.approx(PLANET_AT, abs=0.4)
        assert flux == pytest.approx(0.4, abs=0.07)


def test_report_warns_of_weak_dither_without_the_history(tmp_path):
    estimate(tmp_path, observe(dither=0.005), "ekf")
    assert "too little dither" in hcil_estimate("report", tmp_path / "result.h5", "-o", tmp_path / "a.pdf")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_export_writes_images_coordinates_and_any_file_name_as_text(tmp_path):
    history = write(tmp_path / "it's λ\nEND = $x$.h5", observe())
    with h5py.File(history, "r+") as file:
        file["mask"].attrs.update(star_center=(9, 4), pixels_per_lambda_over_d=2.0)
    hcil_estimate("run", history, "-o", tmp_path / "r.h5", "--method", "low-rank")
    hcil_estimate("export", tmp_path / "r.h5", "-o", tmp_path / "r.fits")
    with fits.open(tmp_path / "r.fits", checksum=True) as units:
        units.verify("exception")
        header = units[0].header
        for name, dataset in (("ESTIMATE", "incoherent"), ("SIGMA", "sigma")):
            np.testing.assert_allclose(units[name].data[MASK], read(tmp_path / "r.h5")[dataset], rtol=1e-6)
        assert all(np.isnan(unit.data[~MASK]).all() for unit in units)
        assert np.unravel_index(np.nanargmax(units["SNR"].data), MASK.shape) == PLANET_AT
        assert WCS(header).pixel_to_world_values(15, 6) == pytest.approx((5.5, -1.5))
        assert (header["METHOD"], header["HISTFILE"]) == ("low-rank", "it's \\u03bb\\nEND = $x$.h5")
