import numpy as np
import pytest
from astropy.io import fits
from scipy.special import j1

from hcil_sim import InputError
from hcil_sim.optics import testbed
from hcil_sim.optics.aberrations import noll_orders, surface_error, zernike
from hcil_sim.optics.camera import pixel_angles, wedge_mask
from hcil_sim.optics.instrument import Instrument
from hcil_sim.optics.mirror import Mirror
from hcil_sim.optics.propagation import centered_axis, fourier_matrix, fresnel_kernel, fresnel_step
from hcil_sim.optics.pupil import design_pupil, load_pupil
from hcil_sim.simulation.scenario_file import load_scenario
from synthetic import complex_normal

PERFECT = Instrument(
    mirror_error_nm=0, pupil_error_nm=0, inner_angle=0.1, outer_angle=4, wedge_half_angle_deg=90
)


def disc(samples=128, oversampling=8):
    axis = centered_axis(samples * oversampling, 2 / samples / oversampling)
    fine = np.hypot(*np.meshgrid(axis, axis)) <= 1
    return fine.reshape(samples, oversampling, samples, oversampling).mean(axis=(1, 3))


def sky_angles(instrument):
    return [axis[wedge_mask(instrument)] for axis in np.meshgrid(*[pixel_angles(instrument)] * 2)]


def airy(radius):
    return (2 * j1(np.pi * radius) / (np.pi * radius)) ** 2


def test_clear_pupil_gives_the_airy_pattern():
    bench = testbed.Testbed(PERFECT, disc())
    image = np.abs(bench.field(np.zeros(bench.actuators))) ** 2
    np.testing.assert_allclose(image, airy(np.hypot(*sky_angles(PERFECT))), atol=1e-4)


@pytest.mark.parametrize("at", [(2.0, 0.0), (0.0, -2.0)])
def test_tilt_moves_the_image_toward_the_rising_path(at):
    bench, (x, y) = testbed.Testbed(PERFECT, disc()), sky_angles(PERFECT)
    path = PERFECT.wavelength_nm / 2 * (at[0] * bench.axis + at[1] * bench.axis[:, None])
    expected, flat = airy(np.hypot(x - at[0], y - at[1])), np.zeros(bench.actuators)
    np.testing.assert_allclose(np.abs(bench.field(flat, path)) ** 2, expected, atol=1e-3)
    np.testing.assert_allclose(bench.planet(flat, *at), expected, atol=1e-3)


def test_propagation_conserves_energy():
    field = complex_normal(np.random.default_rng(0), 32, 32)
    energy, transform = np.sum(np.abs(field) ** 2), fourier_matrix(centered_axis(32), 32)
    moved = fresnel_step(field, fresnel_kernel(32, 1e-4, 635e-9, 0.3))
    assert np.sum(np.abs(moved) ** 2) == pytest.approx(energy)
    assert np.sum(np.abs(transform @ field @ transform.T / 32) ** 2) == pytest.approx(energy)


def test_gaussian_beam_spreads_and_curves_as_in_closed_form():
    axis, waist, wavelength, distance = centered_axis(128, 5e-5), 3e-4, 635e-9, 0.5
    squares, q = axis[:, None] ** 2 + axis**2, 1 + 1j * distance * wavelength / (np.pi * waist**2)
    moved = fresnel_step(np.exp(-squares / waist**2), fresnel_kernel(128, 5e-5, wavelength, distance))
    np.testing.assert_allclose(moved, np.exp(-squares / (waist**2 * q)) / q, atol=1e-9)


def test_jacobian_matches_finite_differences_on_both_mirrors(small_scenario):
    instrument = load_scenario(small_scenario).instrument
    exact, fast = (testbed.Testbed(instrument, disc(48), kind) for kind in (np.float64, np.float32))
    command = np.random.default_rng(0).normal(0, 5, exact.actuators)
    jacobian = fast.jacobian(command)
    for actuator in (40, 131, exact.actuators // 2 + 77, exact.actuators - 30):
        poke = 0.01 * np.eye(exact.actuators)[actuator]
        slope = (exact.field(command + poke) - exact.field(command - poke)) / 0.02
        np.testing.assert_allclose(jacobian[:, actuator], slope, atol=1e-4 * np.abs(slope).max())


def test_the_hcil_has_2088_pixels_and_952_actuators_a_mirror():
    mirror = Mirror(34, 1.0, 0.15, centered_axis(34))
    assert (wedge_mask(Instrument()).sum(), mirror.actuators) == (2088, 952)
    surface = mirror.surface(np.eye(952)[500])
    assert np.sort(surface.ravel())[-5:] == pytest.approx([0.15] * 4 + [1])


def test_zernikes_are_orthonormal_in_nolls_order():
    axis = centered_axis(400, 2 / 400)
    x, y = np.meshgrid(axis, axis)
    modes = np.array([zernike(index, x, y)[np.hypot(x, y) <= 1] for index in range(1, 16)])
    np.testing.assert_allclose(modes @ modes.T / modes.shape[1], np.eye(15), atol=0.01)
    assert [noll_orders(j) for j in (2, 3, 4, 5, 8, 11, 15)] == [
        (1, 1),
        (1, -1),
        (2, 0),
        (2, -2),
        (3, 1),
        (4, 0),
        (4, -4),
    ]


def test_surface_error_has_its_rms_over_the_pupil():
    axis = centered_axis(96, 2 / 64)
    heights = surface_error(5.0, axis, np.random.default_rng(0))
    assert heights[np.hypot(*np.meshgrid(axis, axis)) <= 1].std() == pytest.approx(5.0)


def test_designed_pupil_is_nearly_binary_and_darkens_the_wedges(small_scenario):
    instrument = load_scenario(small_scenario).instrument
    pupil, transform = design_pupil(instrument), fourier_matrix(pixel_angles(instrument), 48)
    contrast = np.abs(transform @ pupil @ transform.T / pupil.sum())[wedge_mask(instrument)] ** 2
    assert contrast.max() < instrument.target_contrast
    assert np.mean((pupil > 0.01) & (pupil < 0.99)) < 0.1 < pupil.mean()


def test_a_users_pupil_is_the_same_from_text_npy_and_fits(tmp_path):
    mask = np.random.default_rng(0).random((32, 32))
    np.savetxt(tmp_path / "a.txt", mask)
    np.save(tmp_path / "a.npy", mask)
    fits.writeto(tmp_path / "a.fits", mask)
    for name in ("a.txt", "a.npy", "a.fits"):
        np.testing.assert_allclose(
            load_pupil(tmp_path / name, 16), mask.reshape(16, 2, 16, 2).mean(axis=(1, 3))
        )


@pytest.mark.parametrize("mask", [np.ones((4, 6)), np.zeros((4, 4)), np.full((4, 4), np.nan)])
def test_a_bad_pupil_is_refused(tmp_path, mask):
    np.save(tmp_path / "bad.npy", mask)
    with pytest.raises(InputError, match="bad.npy"):
        load_pupil(tmp_path / "bad.npy", 16)
