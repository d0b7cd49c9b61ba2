"""Light curves, motion, and sources that are followed over visits."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from drawn import NOISE, PLACES, PLANET, SAMPLING, airy, failed, in_time, observed, trusted

import estimator_tf
from estimator_tf import InputError
from synthetic import hcil_estimate

PLACE = PLANET[0]
SWING = 1 + 0.5 * np.sin(np.arange(12) / 2)


@pytest.mark.parametrize("rolls", [(0,) * 12, (-10,) * 5 + (10,) * 7])
def test_a_light_curve_is_the_dense_solve_of_all_epochs(rolls):
    result, cells = in_time(lambda at, epoch: SWING[epoch] * airy(at - PLACE), rolls)
    template = result._detection.template
    images = [template.at(SAMPLING * (PLACES - PLACE * np.exp(1j * np.radians(roll)))) for roll in rolls]
    design = np.vstack([(np.eye(12)[..., None] * images).reshape(12, -1), np.ones(cells.size)])
    posterior = np.linalg.inv(design @ design.T)
    curve = result.light_curve(PLACE.real, PLACE.imag)
    assert not any(result._detection.scene.images.starlight_in_use)
    np.testing.assert_allclose(curve.flux, (posterior @ design @ cells.ravel())[:12], atol=1e-3)
    np.testing.assert_allclose(curve.covariance, 12 * NOISE**2 * posterior[:12, :12], atol=1e-6)
    assert curve.time == pytest.approx(61000 + (np.arange(12) - 5.5) / 12, abs=1e-9)
    assert result.light_curve(PLACE.real, PLACE.imag, bins=3).error == pytest.approx(
        curve.error[:3] / 2, rel=0.05
    )


def test_speckles_that_come_and_go_enter_the_errors_and_doubt_no_planet():
    results = [in_time(lambda at, _: airy(at - PLACE), seed=seed, flicker=0.2)[0] for seed in range(3)]
    curves = [result.light_curve(PLACE.real, PLACE.imag) for result in results]
    assert 0.7 < np.std([(curve.flux - curve.flux.mean()) / curve.error for curve in curves]) < 1.3
    assert not any(any(result.candidates()[0].motion) for result in results)


def test_the_drifts_share_of_a_varying_light_is_given_back(simulated):
    """With a weak dither the drift's beat with the static field absorbs much of it."""
    data = simulated(observation__frames=400, control__dither=0.2, scene__planet_peak=0)
    rows, columns = np.nonzero(data["mask"])
    pixels = (columns + 1j * rows - (16.5 + 16.5j)) / 2.5
    swing = 0.1 * np.cos(2 * np.pi * (np.arange(400) + 0.5) / 400)
    places = (5 + 1.4j, 5.3 - 1.4j, -5 + 1.4j, -5.3 - 1.4j)
    added = swing[:, None] * sum(0.5 ** (2 * abs(pixels - at) / 1.2) ** 2 for at in places)
    plain, varied = (estimator_tf.fit(data | {"counts": data["counts"] + each}) for each in (0, added))
    truth = np.array([part.mean() for part in np.array_split(swing, 12)])
    changes = [
        varied.light_curve(at.real, at.imag, fwhm=3).flux - plain.light_curve(at.real, at.imag, fwhm=3).flux
        for at in places
    ]
    assert np.mean(changes @ truth) / (truth @ truth) == pytest.approx(1, abs=0.1)
    assert np.mean(np.einsum("c,cdn,d->n", truth, varied.epochs.kept, truth)) < 0.8 * truth @ truth


@pytest.mark.parametrize("rolls", [(0,) * 12, (-10, 10) * 6])
@pytest.mark.parametrize("path", [1j, 3 - 2j])
def test_a_moving_planet_is_one_source_at_the_middle_of_its_path(rolls, path):
    result, _ = in_time(lambda at, epoch: 0.6 * airy(at - PLACE - path * (epoch - 5.5) / 12), rolls)
    (best,) = [each for each in result.candidates() if each.snr > 5]
    assert abs(best.x - PLACE.real) < 3.5 * best.x_error and abs(best.y - PLACE.imag) < 3.5 * best.y_error
    assert complex(*best.motion) == pytest.approx(path, abs=0.3) and not best.doubts
    assert abs(best.flux - 0.6) < 3 * best.flux_error
    flux, error = result.photometry(best.x, best.y)
    assert abs(flux - 0.6) < 3 * error < 0.1


def visits(*skies):
    return [in_time(sky, seed=at, mjd=61000 + 100 * at)[0] for at, sky in enumerate(skies)]


@pytest.mark.parametrize("step", [4, 25, 70])
def test_an_orbit_is_one_source_beside_one_at_rest(step):
    angles = 10 + step * np.arange(3)
    places = 5j * np.exp(1j * np.radians(angles))
    skies = [lambda at, _, place=place: 0.5 * airy(at - place) + 0.3 * airy(at - 5) for place in places]
    total = estimator_tf.combine(visits(*skies))
    assert trusted(total) == [pytest.approx(places[0], abs=0.1), pytest.approx(5, abs=0.1)]
    assert complex(*total.candidates()[0].motion) == pytest.approx(places[2] - places[0], abs=0.15)
    assert not total.warnings and len(total.light_curve(5, 0).flux) == 36
    table = total.astrometry()
    assert table["object"].tolist() == [1, 1, 1, 2, 2, 2] and table["epoch"][:3].tolist() == [
        61000,
        61100,
        61200,
    ]
    assert np.max(np.abs(table["pa"] - [*angles, 270, 270, 270]) / table["pa_err"]) < 3.5
    assert np.max(np.abs(table["sep"] - 5 * SAMPLING * 20) / table["sep_err"]) < 3.5


def test_visits_that_disagree_are_named_even_if_their_mean_is_faint():
    skies = [lambda at, _, flux=flux: flux * airy(at - PLACE) for flux in (0.15, 0, 0, 0, 0)]
    total = estimator_tf.combine(visits(*skies))
    assert "same in each visit" in failed(max(total.candidates(), key=lambda each: each.x * each.y))
    assert "visits disagree" in total.warnings[0] and len(total.astrometry()) == 0


def test_the_calibrations_errors_are_added_and_what_is_missing_is_named():
    (result,) = visits(lambda at, _: airy(at - 4j))
    (plain,) = result.astrometry()
    (wider,) = result.astrometry(star_center_error=0.1, plate_scale_error=2e-4, north_error=0.5)
    pixels = plain["sep"] / 20
    assert wider["sep_err"] ** 2 - plain["sep_err"] ** 2 == pytest.approx(2**2 + (0.2 * pixels) ** 2)
    assert wider["pa_err"] ** 2 - plain["pa_err"] ** 2 == pytest.approx(np.degrees(0.1 / pixels) ** 2 + 0.25)
    with pytest.raises(InputError, match="mjd and position_angle and plate_scale"):
        observed([0]).astrometry()
    with pytest.raises(InputError, match="candidate"):
        result.astrometry([9])
    with pytest.raises(InputError, match="nothing of time"):
        observed([0]).light_curve(4, 2)


@pytest.mark.parametrize("name", ["unit_exposure", "photons_per_contrast"])
def test_visits_are_put_in_the_first_ones_unit(name):
    first, second = visits(lambda at, _: 0.5 * airy(at - PLACE), lambda at, _: 1.5 * airy(at - PLACE))
    pair = [replace(each, sky=replace(each.sky, **{name: unit})) for each, unit in ((first, 30), (second, 90))]
    total = estimator_tf.combine(pair)
    flux, error = total.photometry(PLACE.real, PLACE.imag)
    assert abs(flux - 0.5) < 3 * error and not total.warnings
    assert error == pytest.approx(first.photometry(PLACE.real, PLACE.imag)[1] / np.sqrt(10), rel=0.03)
    assert total.light_curve(PLACE.real, PLACE.imag, bins=2).flux == pytest.approx([0.5] * 4, abs=0.06)
    if name == "unit_exposure":
        assert "unit_exposure" in estimator_tf.combine([pair[0], second]).warnings[0]


def test_from_dated_frames_on_a_mirrored_camera_to_the_orbits_table(simulated, tmp_path):
    paths = []
    for seed, angle in enumerate((30, 55)):
        data = simulated(observation__frames=400, observation__seed=seed)
        dates = Time(61468 + 60 * seed + np.arange(400) / 1000, format="mjd")
        data |= {"mjd": dates, "position_angle": np.full(400, angle), "plate_scale": 0.02, "east_right": True}
        paths.append(tmp_path / f"{seed}.h5")
        estimator_tf.fit(data).save(paths[-1])
    hcil_estimate("combine", *paths, "-o", tmp_path / "both.h5")
    options = ("--astrometry", tmp_path / "orbit.csv", "--north-error", 0.2)
    assert "moves by" in hcil_estimate("report", tmp_path / "both.h5", "-o", tmp_path / "both.png", *options)
    table = Table.read(tmp_path / "orbit.csv", comment="#")
    assert table["epoch"].tolist() == pytest.approx([61468.1995, 61528.1995], abs=1e-6)
    # The planet lies toward the rising columns, which here is east of the rising rows.
    assert np.max(np.abs(table["pa"] - [120, 145]) / table["pa_err"]) < 3.5


@pytest.mark.slow
def test_light_too_bright_to_stay_in_the_residuals_is_named(simulated):
    data = simulated(observation__frames=400, observation__seed=0)
    data["counts"][200:] = estimator_tf.inject(data, -5, 1, 12.0, seed=1)["counts"][200:]
    assert "comes and goes in pixels" in estimator_tf.fit(data).warnings[0]
