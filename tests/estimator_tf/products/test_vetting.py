"""Candidates against their impostors."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from drawn import NOISE, PLACES, PLANE, PLANET, SAMPLING, airy, failed, in_time, observed, trusted

import estimator_tf
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.listing import list_sources
from estimator_tf.products.detection.search import Search
from estimator_tf.products.detection.template import make_template
from estimator_tf.products.detection.tracks import at_rest
from estimator_tf.products.vetting.battery import vetted
from estimator_tf.products.vetting.rivals import Subject, duel
from synthetic import hcil_estimate

NOTHING = (0, 0)


def outcomes(result):
    return {name: test.outcome for name, test in result.candidates()[0].tests.items()}


def test_a_test_is_possible_only_with_the_data_that_it_needs():
    alone = outcomes(observed([0]))
    open_tests = ["turns with the sky", "absent from the reference", "steady", "same in each visit"]
    assert [name for name, outcome in alone.items() if outcome != "passed"] == open_tests
    assert "roll" in observed([0]).candidates()[0].advice[0]
    assert outcomes(observed([-12, 12]))["turns with the sky"] == "passed"
    assert outcomes(observed([-0.2, 0.2]))["turns with the sky"] == "not possible"
    assert outcomes(observed([0, np.nan]))["absent from the reference"] == "passed"
    assert outcomes(in_time(lambda at, _: 0.4 * airy(at - PLANET[0]))[0])["steady"] == "passed"


def test_a_duel_is_one_dense_solve_with_both_free():
    result = observed([-4, 4])
    scene = result._detection.scene
    subject = Subject.of(scene, at_rest(SAMPLING * PLANET[0]), 1.0)
    rival = np.repeat(airy(PLACES - PLANET[0]), 2)
    shared = result.views.errors.transpose(0, 2, 1).reshape(4, -1) / 2
    covariance = 2 * NOISE**2 * np.eye(len(rival)) + shared.T @ shared
    design = np.array([subject.image, rival, np.ones(len(rival))])
    weighted = np.linalg.solve(covariance, design.T).T
    posterior = np.linalg.inv(weighted @ design.T)
    flux = posterior @ weighted @ result.views.incoherent.T.ravel()
    verdict = duel(subject, rival[None], "", "")
    assert verdict.sigma == pytest.approx(flux[0] / posterior[0, 0] ** 0.5, rel=1e-3) and verdict.sigma > 4


def test_a_ghost_loses_its_duels_and_is_named_when_set_aside():
    for rolls, name in (([-12, 12], "turns with the sky"), ([0, np.nan], "absent from the reference")):
        result = observed(rolls, starlight=0.5 * airy(PLACES + 4.5 - 2j), planet=NOTHING)
        assert not trusted(result) and "(-4." in result.set_aside()[0] and "camera" in result.set_aside()[0]
        # A search that had kept it as a source would doubt it.
        plain = observed(rolls)._detection
        scene = plain.scene._replace(
            images=plain.scene.images.with_values(result._detection.scene.images.values)
        )
        place = SAMPLING * (-4.5 + 2j) * np.exp(-1j * np.radians(rolls[0]))
        listed = plain.listed[0]._replace(track=at_rest(place))
        detection = plain._replace(scene=scene._replace(tracks=()), listed=[listed])
        assert name in failed(vetted(detection)[0])


@pytest.mark.parametrize("rolls", [[0], [-10, 10]])
@pytest.mark.parametrize("place", [8.2 + 1j, -3 - 8.5j])
def test_the_rings_of_a_source_outside_are_no_planets(rolls, place):
    result = observed(rolls, sky=lambda at: 25 * airy(at - place))
    assert trusted(result) == [pytest.approx(PLANET[0], abs=0.2)]
    said = " ".join([*result.set_aside(), *(doubt for each in result.candidates() for doubt in each.doubts)])
    assert "outside the dark hole" in said


def test_a_faint_trace_of_a_huge_source_outside_hides_no_firm_planet():
    def dark_psf(offsets):
        return np.exp(-2.2 * np.abs(offsets) ** 2)

    planet, outside = -6.7 - 1j, 8.9 + 2j
    result = observed(
        [0], planet=(0, 0), sky=lambda at: 0.5 * dark_psf(at - planet) + 1e4 * dark_psf(at - outside)
    )
    result = replace(result, sky=replace(result.sky, psf=dark_psf(PLANE)))
    search = Search(Images.of(result), make_template(result.sky, None))
    search.keep(0, [at_rest(SAMPLING * place) for place in (planet, outside)])
    listed, set_aside = list_sources(search, None)
    first, second = (each.candidate for each in listed)
    assert complex(first.x, first.y) == pytest.approx(planet, abs=0.3) and first.snr > 5
    assert second.flux > 1000 and second.snr < 5 and not set_aside


def test_a_faint_neighbour_is_listed_but_a_wrong_ring_is_not():
    pair = observed([0], planet=(4 + 2j, 30), sky=lambda at: 0.3 * airy(at - 4 + 0.3j))
    assert trusted(pair) == [pytest.approx(place, abs=0.2) for place in (4 + 2j, 4 - 0.3j)]

    def lobes(at):
        return sum(0.22 * airy(at - 4 - 2j - 2.1 * np.exp(2j * np.pi * k / 3)) for k in range(3))

    trefoil = observed([0], planet=(4 + 2j, 30), sky=lobes)
    assert trusted(trefoil) == [pytest.approx(4 + 2j, abs=0.2)] and "rings" in trefoil.set_aside()[0]


def test_a_resolved_source_beside_a_brighter_point_is_not_trusted():
    result = observed(
        [0], planet=(4 + 2j, 1.5), sky=lambda at: 0.25 * airy((at.real + 4.5) / 2.2 + 1j * at.imag)
    )
    assert trusted(result) == [pytest.approx(4 + 2j, abs=0.2)]


@pytest.mark.parametrize(
    "flux", [lambda at: 2.4 * np.exp(-2 * at), lambda at: 0.6 * (at > 5), lambda at: 2.5 * (at == 7)]
)
@pytest.mark.parametrize("rolls", [(0,) * 12, (-10, 10) * 6])
def test_passing_light_is_doubted(flux, rolls):
    result, _ = in_time(lambda at, epoch: flux(epoch) * airy(at - PLANET[0]), rolls)
    assert not trusted(result)
    if len(set(rolls)) == 1:
        assert "steady" in failed(result.candidates()[0]) and "afterimage" in result.candidates()[0].doubts[0]


def test_the_report_the_table_and_the_fits_file_show_tests_dates_and_fakes(simulated, tmp_path):
    data = simulated(observation__frames=400, observation__seed=0) | {"mjd": 61000 + np.arange(400) / 1000}
    data["counts"][200:] = estimator_tf.inject(data, -5, -1.5, 1.0, seed=2)["counts"][200:]
    result = estimator_tf.fit(estimator_tf.inject(data, -5, 1.5, 0.8, seed=1))
    assert "1 fake" in repr(result) and result.injected.tolist() == [[-5, 1.5, 0.8]]
    result.save(path := tmp_path / "result.h5")
    text = hcil_estimate("report", path, "-o", tmp_path / "r.png", "--table", tmp_path / "r.csv")
    hcil_estimate("export", path, "-o", tmp_path / "r.fits", "--table")
    header = fits.getheader(tmp_path / "r.fits")
    for said in (text, "".join(header["COMMENT"])):
        assert all(word in said for word in ("fake", "steady", "passed", "reference"))
    assert (header["NINJECT"], header["MJD-AVG"]) == (1, pytest.approx(61000.1995))
    with open(tmp_path / "r.csv", newline="") as file:
        rows = sorted(list(csv.DictReader(file))[:3], key=lambda row: float(row["y"]))
    assert [(row["steady"], row["fake"]) for row in rows] == [
        ("failed", "False"),
        ("passed", "False"),
        ("passed", "True"),
    ]
    assert float(rows[0]["mjd"]) == pytest.approx(61000.1995, abs=1e-6) and "not steady" in rows[0]["doubts"]
    assert sorted(fits.getdata(tmp_path / "r.fits", "CANDIDATES")["STEADY"][:3]) == [
        "failed",
        "passed",
        "passed",
    ]


def test_a_psf_that_changes_over_the_field_gives_the_true_place_and_flux():
    def passed(at):
        return np.clip((abs(at) - 1.8) / 2.5, 0, 1) ** 2

    axis = np.arange(-9, 10) / SAMPLING
    stamp = axis + 1j * axis[:, None]
    place = -2.2 + 2.4j
    result = observed([-8, 8], planet=NOTHING, sky=lambda at: 5 * airy(at - place) * passed(at))
    radii = np.arange(2.4, 7.5, 0.4)
    for places in (radii + 0j, np.outer(radii, np.exp(2j * np.pi * np.arange(20) / 20)).ravel()):
        psf = np.array([airy(stamp) * passed(stamp + each) for each in places])
        camera = replace(result.sky, psf=psf, psf_places=np.c_[places.real, places.imag])
        (best,) = [each for each in replace(result, sky=camera).candidates() if each.snr > 5]
        assert abs(complex(best.x, best.y) - place) < 0.03 and best.flux == pytest.approx(5, rel=0.04)
    assert abs(complex(*result.candidates()[0][5:7]) - place) > 0.1


def test_a_mirrored_camera_shows_the_same_sky():
    plain = observed([-12, 12], sky=lambda at: 0.2 * airy(at + 5j))
    mirrored = replace(plain, sky=replace(plain.sky, east_right=True))
    assert trusted(mirrored) == [pytest.approx(-np.conj(each), abs=0.01) for each in trusted(plain)]
    np.testing.assert_allclose(mirrored.image(), plain.image()[:, ::-1], atol=0.01)


def test_a_flux_ratio_is_over_the_target():
    result = observed([0])
    result = replace(result, sky=replace(result.sky, photons_per_contrast=1e8))
    dimmer = replace(result, views=result.views._replace(flux=np.full(1, 1 / 16)))
    np.testing.assert_allclose(dimmer.contrast_curve()[1], 16 * result.contrast_curve()[1], rtol=1e-3)
