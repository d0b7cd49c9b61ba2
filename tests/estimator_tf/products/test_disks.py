"""Disks, and the sky's brightness. The truth is a plain sum of Airy patterns over a grid."""

from dataclasses import replace

import numpy as np
import pytest
from drawn import NOISE, PLACES, PLANET, SAMPLING, airy, observed, speckles, trusted

from estimator_tf import InputError
from estimator_tf.products.detection.disks import Disk
from estimator_tf.products.surface import round_light_is_erased
from synthetic import slow

AXIS = np.arange(-54, 55) / 6
GRID = (AXIS + 1j * AXIS[:, None]).ravel()


def disk(inclination, angle, flux=None, peak=0.5, profile=None, side=0.0, offset=0.0):
    """Its light at places on the sky. By default a ring of 5 λ/D."""
    turned = (GRID - offset) * np.exp(-1j * np.radians(angle))
    in_plane = turned.real + 1j * turned.imag / np.cos(np.radians(inclination))
    fluxes = (profile or (lambda r: np.exp(-(((r - 5) / 0.4) ** 2) / 2)))(abs(in_plane))
    fluxes = fluxes * (1 + side * np.sin(np.angle(in_plane)))
    lit = fluxes > 1e-4 * fluxes.max()

    def light(places):
        offsets = places[..., None] - GRID[lit]
        return (airy(offsets) * (np.maximum(abs(offsets.real), abs(offsets.imag)) < 10.5 / SAMPLING)) @ fluxes[
            lit
        ]

    scale = flux / fluxes.sum() if flux else peak / light(PLACES).max()
    return lambda places: scale * light(places)


def test_the_models_image_is_the_sum_of_its_points_and_the_pulls_are_its_adjoint():
    scene = observed([-15, 15, np.nan])._detection.scene
    projection = scene.scan.projection
    tilt = np.tan(np.radians(55 / 2)) ** 2 * np.exp(2j * np.radians(30))
    sizes = np.log(np.array([5, 0.4]) * SAMPLING / (1 + abs(tilt)))
    model = Disk(True, np.array([7, *sizes, tilt.real, tilt.imag, 0, 0])).image(projection).reshape(-1, 3)
    truth = disk(55, 30, flux=7)(PLACES[:, None] * np.exp(-1j * np.radians([-15, 15])))
    np.testing.assert_allclose(model[:, :2], truth, atol=0.003 * truth.max())
    assert not model[:, 2].any()

    weighted = np.random.default_rng(0).standard_normal(model.size)
    index = np.abs(projection.places - (9 + 4j)).argmin()
    scene = observed([0])._detection.scene
    pull = scene.images.source(scene.template, 9 + 4j) @ weighted[: len(PLACES)]
    assert scene.scan.projection.pulls(weighted[: len(PLACES)])[index] == pytest.approx(pull)


@pytest.mark.parametrize(
    "rolls, inclination, more",
    [([0], 65, {"side": 0.6}), slow([-10, 10], 40, {}), slow([0], 86, {}), slow([0], 55, {"offset": 0.5})],
)
def test_a_ring_is_measured_and_only_the_planet_is_listed(rolls, inclination, more):
    result = observed(rolls, planet=(-2 + 5j, 0.4), sky=disk(inclination, 20, flux=8, **more))
    assert trusted(result) == [pytest.approx(-2 + 5j, abs=0.2)]
    found = result.disk()._asdict()
    wanted = {"radius": 5, "inclination": inclination, "position_angle": 110, "flux": 8}
    for name, value in (wanted | {"offset": more.get("offset", 0)}).items():
        assert abs(found[name] - value) <= 3.5 * found[f"{name}_error"] <= 0.25 * value, name


def test_a_smooth_disk_is_measured_and_a_plain_sky_has_none():
    found = observed([0], sky=disk(60, -30, profile=lambda r: np.maximum(r, 2) ** -2.5)).disk()
    assert found.kind == "smooth" and abs(found.inclination - 60) < 3.5 * found.inclination_error < 8
    assert abs(found.position_angle - 60) < 3.5 * found.position_angle_error < 8
    assert observed([0]).disk() is None


@pytest.mark.slow
def test_a_rings_errors_are_true():
    sky = disk(50, 20, peak=0.2, side=0.3)(PLACES)
    found = [observed([0], seed=seed, planet=(0, 0), sky=lambda _: sky).disk() for seed in range(25)]
    wanted = {"radius": 5, "inclination": 50, "position_angle": 110}
    misses = [(getattr(f, n) - value) / getattr(f, f"{n}_error") for f in found for n, value in wanted.items()]
    assert 0.75 < np.sqrt(np.mean(np.square(misses))) < 1.3


def test_surface_brightness_has_the_error_that_pixels_share():
    result = observed([0], planet=(0, 0))
    everywhere = replace(result, views=result.views._replace(errors=np.full((4, 1, len(PLACES)), 0.02)))
    brightness, error = everywhere.surface_brightness(4.5, 0, 1.5)
    inside = abs(PLACES - 4.5) <= 1.5
    assert brightness == pytest.approx(result.incoherent[inside].mean(), abs=1e-4)
    assert error == pytest.approx(np.hypot(0.02, NOISE / np.sqrt(inside.sum())), rel=0.01)
    assert np.isnan(result.surface_brightness(0, 0, 1)).all()
    with pytest.raises(InputError, match="radius"):
        result.surface_brightness(4, 0, -1)


def test_a_radial_profile_follows_the_sky_without_the_dark_current():
    sky = disk(0, 0, peak=0.3)
    result = observed([0], starlight=0.2, planet=(0, 0), sky=sky)
    profile = replace(result, dark_current=np.full(len(PLACES), 0.2)).radial_profile(0.5)
    annuli = ((abs(PLACES) - abs(PLACES).min()) // 0.5).astype(int)
    truth = 0.1 + np.bincount(annuli, sky(PLACES)) / np.bincount(annuli)
    assert np.max(np.abs(profile.brightness - truth) / profile.error) < 3.5 and profile.error.max() < 0.01


def test_rolls_erase_round_light_only_where_starlight_is_free():
    plain = observed([-12, 12], planet=PLANET)
    free = replace(plain, views=plain.views._replace(covariance=plain.views.covariance + 100))
    assert round_light_is_erased(free._detection.scene) and not round_light_is_erased(plain._detection.scene)
    assert np.median(free.radial_profile().error) > 30 * np.median(plain.radial_profile().error)
    assert not round_light_is_erased(observed([0], starlight=0.1 * speckles(0))._detection.scene)


@pytest.mark.parametrize("seed", range(3))
def test_starlight_that_the_fit_may_have_left_is_no_disk(seed):
    pattern = 0.05 * np.exp(-(((abs(PLACES) - 5) / 0.8) ** 2))
    result = observed([0], starlight=0.8 * pattern, seed=seed, declared=pattern)
    known = result.views.starlight._replace(declared=np.zeros(1, bool))
    result = replace(result, views=result.views._replace(starlight=known))
    assert result._detection.extended == () and trusted(result) == [pytest.approx(PLANET[0], abs=0.2)]


@pytest.mark.parametrize("seed", range(2))
def test_a_planet_that_is_wider_than_a_guessed_psf_is_one_source_and_no_ring(seed):
    wide = observed([0], seed=seed, planet=(0, 0), sky=lambda places: 0.25 * airy((places - PLANET[0]) / 1.4))
    result = replace(wide, sky=replace(wide.sky, psf=None))
    assert (
        trusted(result) == [pytest.approx(PLANET[0], abs=0.2)]
        and result._detection.scene.background.disk is None
    )


def test_planets_that_pass_for_the_ends_of_rings_are_named_and_keep_their_flux():
    places = np.array([3.2, -3.2, 6, -6]) * np.exp(0.4j)
    results = [
        observed([0], seed=seed, planet=(0, 0), sky=lambda at: sum(0.2 * airy(at - each) for each in places))
        for seed in range(5)
    ]
    assert any(result.disk() for result in results)
    for result in results:
        named = [sentence for sentence in result.set_aside() if "a planet fits as well" in sentence]
        assert len(trusted(result)) + len(named) == len(places)
        flux, error = result.photometry(places.real, places.imag)
        assert np.all(abs(flux - 0.2) < 3.5 * error) and np.all(error < NOISE)
        x, y = places[0].real, places[0].imag
        assert result.photometry(x, y)[0] == pytest.approx(flux[0])
        assert result.spectrum(x, y).flux[0] == pytest.approx(flux[0])


def test_a_resolved_ring_is_not_offered_as_planets():
    result = observed([0], planet=(0, 0), sky=disk(60, 30, peak=0.15))
    assert result.disk() and not result.set_aside()
