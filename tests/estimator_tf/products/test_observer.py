"""From a result to a paper: the sky's frame, photometry, fakes and visits."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

import estimator_tf
from estimator_tf import InputError
from estimator_tf.products.detection.psf import centred_psf
from synthetic import hcil_estimate, read, write


@pytest.fixture(scope="module")
def visit(simulated):
    """A planet of 0.4 at (5, 0) λ/D on the camera."""
    return lambda seed=0, **changes: simulated(observation__frames=400, observation__seed=seed) | changes


@pytest.fixture(scope="module")
def plain(visit):
    return estimator_tf.fit(visit())


@pytest.mark.parametrize("angle", [20, 107, 200, -50])
def test_the_wcs_and_the_candidates_agree_with_the_cameras_angle(visit, tmp_path, angle):
    result = estimator_tf.fit(visit(position_angle=np.full(400, angle) * u.deg, plate_scale=20 * u.mas))
    result.save(tmp_path / "result.h5")
    hcil_estimate("export", tmp_path / "result.h5", "-o", tmp_path / "result.fits")
    snr, header = fits.getdata(tmp_path / "result.fits", "SNR", header=True)
    wcs, (row, column) = WCS(header), np.unravel_index(np.nanargmax(snr), snr.shape)
    star, planet = wcs.pixel_to_world(header["PSFCENTX"], header["PSFCENTY"]), wcs.pixel_to_world(column, row)
    # With north up, the camera's columns rise toward the west.
    wanted, best = (angle + 270) % 360, result.candidates()[0]
    assert star.position_angle(planet).deg == pytest.approx(wanted, abs=4)
    assert star.separation(planet).arcsec == pytest.approx(0.25, abs=0.016)
    assert abs(best.position_angle - wanted) < 4 * best.position_angle_error < 4
    assert abs(best.separation - 0.25) < 4 * best.separation_error < 0.02


def test_photometry_is_the_candidates_at_a_planet_and_noise_elsewhere(plain):
    best = plain.candidates()[0]
    assert plain.photometry(best.x, best.y) == pytest.approx((best.flux, best.flux_error), rel=0.05)
    flux, error = plain.photometry([-5, -5.5, 0], [1.5, -2, 0])
    assert (np.abs(flux[:2]) < 4 * error[:2]).all() and np.isnan([flux[2], error[2]]).all()
    with pytest.raises(InputError, match="plate_scale"):
        plain.photometry(1 * u.arcsec, 0)


def test_the_throughput_divides_fluxes_errors_and_limits(visit, plain):
    dimmed = estimator_tf.fit(visit(throughput=np.full(len(plain.incoherent), 0.5)))
    assert dimmed.photometry(5, 0) == pytest.approx(2 * np.array(plain.photometry(5, 0)), rel=0.01)
    np.testing.assert_allclose(dimmed.contrast_curve()[1], 2 * plain.contrast_curve()[1], rtol=0.01)


def test_a_fake_is_found_at_its_flux_and_the_history_is_left_alone(visit, tmp_path):
    data = visit()
    faked = estimator_tf.inject(data, -5, 1, 0.5, seed=1)
    assert np.array_equal(data["counts"], visit()["counts"])
    flux, error = estimator_tf.fit(faked).photometry(-5, 1)
    assert abs(flux - 0.5) < 3 * error < 0.2
    with pytest.raises(InputError, match="outside the dark hole"):
        estimator_tf.inject(data, 0, 15, 0.5)


def test_the_command_injects_the_photons_of_the_psf(tmp_path):
    mask = np.ones((9, 9), bool)
    data = {
        "counts": np.zeros((2000, 81)),
        "commands": np.zeros((2000, 2)),
        "jacobian": np.ones((81, 2), complex),
    }
    history = write(tmp_path / "history.h5", data | {"dark_current": 0, "mask": mask})
    hcil_estimate(
        "inject", history, "-o", tmp_path / "faked.h5", "--planet", 1, -2, 3, "--fwhm", 2, "--seed", 0
    )
    image = read(tmp_path / "faked.h5")["counts"].mean(axis=0).reshape(9, 9)
    np.testing.assert_allclose(image[2, 4:7], [1.5, 3, 1.5], rtol=0.06)


def test_completeness_runs_from_none_to_all(visit):
    measured = estimator_tf.completeness(visit(), [0.005, 0.8], [5.2], trials=1, seed=0)
    assert measured.found.tolist() == [[0, 1]]


def test_visits_combine_by_their_errors_and_the_sum_is_a_result(visit, plain, tmp_path):
    results, paths = [plain, estimator_tf.fit(visit(1))], [tmp_path / f"{name}.h5" for name in "abc"]
    for result, path in zip(results, paths):
        result.save(path)
    hcil_estimate("combine", *paths[:2], "-o", paths[2])
    flux, error = np.transpose([each.photometry(5, 0) for each in results])
    wanted = np.average(flux, weights=error**-2), np.sum(error**-2) ** -0.5
    assert estimator_tf.load(paths[2]).photometry(5, 0) == pytest.approx(wanted, rel=0.03)
    assert "in 2 visits" in hcil_estimate("report", paths[2], "-o", tmp_path / "sum.png")
    hcil_estimate("export", paths[2], "-o", tmp_path / "sum.fits")
    assert fits.getval(tmp_path / "sum.fits", "NVISITS") == 2
    with pytest.raises(InputError, match="same frames"):
        estimator_tf.combine([plain, paths[0]])
    with pytest.raises(InputError, match="no error bars"):
        estimator_tf.combine([plain, estimator_tf.fit(visit(1), "psf-subtraction")])


def test_a_wrong_sign_of_the_roll_is_named(simulated):
    data = simulated(observation__frames=400, schedule__roll_deg=10, schedule__roll_frames=100)
    assert "opposite sign of the roll" in " ".join(estimator_tf.fit(data | {"roll": -data["roll"]}).warnings)


@pytest.mark.parametrize(
    "fault, said", [("even", ""), ("hot", "hot"), ("nan", "missing"), ("level", "background")]
)
def test_a_psf_as_people_have_it_comes_out_centred_and_clean(fault, said):
    def gaussian(size, row, column):
        rows, columns = np.indices((size, size))
        return 0.5 ** (((rows - row) ** 2 + (columns - column) ** 2) / 4)

    psf = (
        7 * gaussian(30, 14.5, 14.5) if fault == "even" else gaussian(31, 13.3, 16) + 0.05 * (fault == "level")
    )
    if fault in ("hot", "nan"):
        psf[(3, 5) if fault == "hot" else (14, 17)] = 9 if fault == "hot" else np.nan
    image, notes = centred_psf(psf, 4)
    row, column = np.array(image.shape) // 2
    np.testing.assert_allclose(image[row - 5 : row + 6, column - 5 : column + 6], gaussian(11, 5, 5), atol=0.02)
    assert said in " ".join(notes) and image.max() == 1


def test_a_quantity_of_the_wrong_kind_is_refused_and_a_mask_marks_samples(visit):
    with pytest.raises(InputError, match="position_angle"):
        estimator_tf.fit(visit(position_angle=np.zeros(400) * u.s))
    counts = np.ma.masked_array(visit()["counts"], copy=True)
    counts[:, 3] = np.ma.masked
    assert np.flatnonzero(np.isnan(estimator_tf.fit(visit(counts=counts), "psf-subtraction").incoherent)) == [3]


def test_a_psf_whose_peak_is_nearly_on_its_middle_pixel_stays_there():
    psf = np.exp(-((np.arange(-7, 8) - 0.15) ** 2 + np.arange(-7, 8)[:, None] ** 2) / 4)
    image, notes = centred_psf(psf, 3)
    np.testing.assert_allclose(image, psf / psf.max())
    assert "0.15 pixels off" in notes[0]
