"""Real time, the dig's frames and filters."""

import numpy as np
import pytest
from astropy.io import fits

import estimator_tf
from estimator_tf import InputError
from synthetic import hcil_estimate, observe

BAND = {"instrument__bandwidth": 0.1, "instrument__wavelength_samples": 3, "observation__frames": 400}


@pytest.fixture(scope="module")
def with_dig(simulated):
    return estimator_tf.fit(simulated(**BAND, dig__frames=60))


def test_the_digs_frames_lower_the_planets_error(simulated, with_dig):
    data = simulated(**BAND, dig__frames=60)
    assert data["format_version"] == 3 and data["reference"].tolist() == [1] * 60 + [0] * 400
    assert np.diff(data["time"]).argmax() == 59 and data["passband"][:60].min() == 0
    data["counts"] = np.where(data["reference"][:, None], np.nan, data["counts"])
    (flux, error), (_, without) = with_dig.photometry(5, 0), estimator_tf.fit(data).photometry(5, 0)
    assert abs(flux - 0.4) < 3 * error and error < without


def test_the_report_says_what_limits_the_planet(with_dig, tmp_path):
    with_dig.save(tmp_path / "result.h5")
    assert "It is limited by the" in hcil_estimate("report", tmp_path / "result.h5", "-o", tmp_path / "a.png")


def test_filters_give_a_planets_spectrum(tmp_path):
    data, generator, passband = observe(), np.random.default_rng(0), np.eye(2)[np.arange(640) // 8 % 2]
    planet = data["truth/incoherent"] - 0.35
    light = (data["truth/speckle_intensity"] + 0.15) / 2 + np.outer(passband @ [0.5, 1.5], planet) / 2
    data |= {"counts": generator.poisson(light + 0.2), "passband": passband, "wavelengths": [1.0, 1.02]}
    result = estimator_tf.fit(data | {"jacobian": np.array([data["jacobian"]] * 2) / np.sqrt(2)})
    best = result.candidates()[0]
    passbands, flux, error = result.spectrum(best.x, best.y)
    assert (np.abs(flux - passbands @ [0.2, 0.6]) < 3 * error).all() and error.max() < 0.08
    result.save(tmp_path / "result.h5")
    hcil_estimate("export", tmp_path / "result.h5", "-o", tmp_path / "result.fits")
    np.testing.assert_allclose(fits.getdata(tmp_path / "result.fits", "SPECTRUM")["FLUX"][:2], flux, rtol=1e-3)
    assert result.plot().axes


def test_filters_that_share_frames_share_their_errors():
    """The whole band's frames and each half's measure two colours. The best estimate of a grey source's flux
    has its own variance as its covariance with any other.
    """
    data, generator = observe(), np.random.default_rng(0)
    passband = np.array([[1, 0], [1, 1], [0, 1]])[np.arange(640) // 8 % 3]
    light = (data["truth/speckle_intensity"] + data["truth/incoherent"] - 0.2) * passband.mean(axis=1)[:, None]
    data |= {"counts": generator.poisson(light + 0.2), "passband": passband, "wavelengths": [1.0, 1.02]}
    result = estimator_tf.fit(data | {"jacobian": np.array([data["jacobian"]] * 2) / np.sqrt(2)})
    spectrum = result.spectrum(*result.candidates()[0][5:7])
    np.testing.assert_allclose(np.diag(spectrum.covariance), spectrum.error**2)
    np.testing.assert_allclose(spectrum.covariance[1], spectrum.error[1] ** 2, rtol=0.1)


@pytest.mark.parametrize(
    "changes, method, said",
    [
        ({"time": np.r_[0:300, 299:639]}, "low-rank", "rise"),
        ({"passband": np.full((640, 1), 1.5)}, "low-rank", "passband"),
        ({"time": np.r_[0:300, 900:1240]}, "newton", "low-rank"),
        ({"detector/efficiency": 1.2}, "low-rank", "efficiency"),
    ],
)
def test_what_cannot_be_modelled_is_refused(changes, method, said):
    with pytest.raises(InputError, match=said):
        estimator_tf.fit(observe() | changes, method)
