"""Skies that are more than one planet on a flat background."""

import csv

import numpy as np
import pytest
from scipy.special import j1

from estimator_tf.products.detection.matched_filter import detect
from estimator_tf.record import KnownStarlight, Record, Views
from hcil_sim.core.sky import Sky
from synthetic import PLANET_AT, estimate, gaussian, hcil_estimate, observe, slow

Y, X = (np.indices((55, 55)) - 27) / 3
ANNULUS = (np.hypot(X, Y) > 2.5) & (np.hypot(X, Y) < 9)


def airy(x, y):
    radius = 2.7 * np.hypot(X - x, Y - y) + 1e-9
    return (2 * j1(radius) / radius) ** 2


def search(image, mask=ANNULUS, psf=True, seed=0):
    values = 0.4 + image[mask] + 0.025 * np.random.default_rng(seed).standard_normal(mask.sum())
    sky = Sky(mask, 3.0, (27, 27), airy(0, 0)[12:-12, 12:-12] if psf else None)
    detection = detect(Record(values, np.full(len(values), 0.025), values > -9, 0 * values, 0, sky, {}))
    return sorted((c for c in detection.candidates if c.snr > 5), key=lambda c: c.y), detection


def assert_lists(found, *planets):
    assert [(c.x, c.y) for c in found] == [pytest.approx(planet[:2], abs=0.2) for planet in planets]
    assert all(abs(c.flux - planet[2]) < 3.5 * c.flux_error for c, planet in zip(found, planets))


@pytest.mark.parametrize(
    "extended",
    [
        slow(0.3 * np.exp(-((np.hypot(X, Y) - 6.5) ** 2) / 0.8)),
        0.3 * np.exp(-((np.hypot(0.8 * X + 0.6 * Y, (0.8 * Y - 0.6 * X) / 0.6) - 7) ** 2) / 1.5) * (1 + X / 20),
        slow(0.03 * X + 0.6 * np.exp(-np.hypot(X, Y) / 4)),
        0.3 * np.exp(-((X + 5) ** 2 + Y**2) / 6),
    ],
    ids=["ring", "inclined ring", "zodi", "cloud"],
)
def test_extended_light_neither_hides_a_planet_nor_becomes_one(extended):
    found, detection = search(extended + 0.25 * airy(4.6, 2))
    assert_lists(found, (4.6, 2, 0.25))
    assert found[0].snr > 15 and detection.extended and not any(detection.scene.images.starlight_in_use)


@pytest.mark.parametrize("seed", range(3))
def test_a_close_pair_is_two(seed):
    assert_lists(
        search(0.5 * airy(5.2, 1) + 0.3 * airy(5.2, 2.1), seed=seed)[0], (5.2, 1, 0.5), (5.2, 2.1, 0.3)
    )


def test_one_bright_pixel_is_a_defect():
    found, detection = search(0.25 * airy(4.6, 2) + 2.0 * ((X == -5) & (Y == 3)))
    assert_lists(found, (4.6, 2, 0.25))
    assert np.argwhere(ANNULUS)[detection.defects].tolist() == [[36, 12]]


@pytest.mark.slow
def test_without_a_psf_rings_are_no_planets_but_a_distant_planet_is():
    found, detection = search(10 * airy(5.2, 1) + 0.25 * airy(-5, 3), psf=False)
    assert [(c.x, c.y) for c in found] == [pytest.approx(place, abs=0.2) for place in ((5.2, 1), (-5, 3))]
    assert not detection.defects and not any(detection.scene.images.starlight_in_use)


def test_a_field_hardly_wider_than_the_psf():
    assert_lists(search(0.25 * airy(4.6, 2), np.hypot(X - 4.6, Y - 2) < 0.9)[0], (4.6, 2, 0.25))


def test_errors_that_pixels_share_lower_the_significance():
    generator, count = np.random.default_rng(0), ANNULUS.sum()
    bump = airy(4.6, 2)[ANNULUS]
    values = 0.25 * bump + 0.025 * generator.standard_normal(count)
    errors = 0.01 * generator.standard_normal((256, 1, 1)) * bump
    views = Views(
        values[None],
        np.full((1, 1, count), 0.025**2),
        errors,
        np.zeros(1),
        np.ones(1),
        None,
        KnownStarlight.none(1, count),
    )
    result = Record(
        values,
        np.hypot(0.025, 0.01 * bump),
        values > -9,
        0 * values,
        0,
        Sky(ANNULUS, 3.0, None, airy(0, 0)),
        {},
        views=views,
    )
    assert detect(result).candidates[0].flux_error == pytest.approx(
        np.hypot(0.01, 0.025 / np.linalg.norm(bump)), rel=0.12
    )


def test_report_takes_a_psf_writes_a_table_and_states_what_it_assumed(tmp_path):
    estimate(tmp_path, observe(), "low-rank")
    np.save(tmp_path / "psf.npy", gaussian(np.ones((13, 13), bool), (6, 6)).reshape(13, 13))
    options = ("--psf", tmp_path / "psf.npy", "--table", tmp_path / "a.csv")
    text = hcil_estimate("report", tmp_path / "result.h5", "-o", tmp_path / "a.png", *options)
    assert "Matched to the PSF" in text and "No star centre" in text and "No sampling" in text
    with open(tmp_path / "a.csv", newline="") as file:
        best = next(csv.DictReader(file))
    for axis, truth in zip("yx", PLANET_AT):
        assert abs(float(best[axis]) + 9.5 - truth) < 4 * float(best[f"{axis}_error"]) < 0.8
