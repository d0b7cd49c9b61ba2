"""The instrument's starlight in the scene, on views that are drawn from its model."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from drawn import EMPTY, MASK, NOISE, PLACES, PLANET, SAMPLING, airy, observed, speckles, trusted
from scipy.optimize import minimize
from scipy.special import ndtr
from scipy.stats import chi2, norm

from estimator_tf.diagnostics.geometry import geometry_faults
from estimator_tf.diagnostics.scene_faults import contradicted_images, unexplained_starlight
from estimator_tf.products.detection.scene import NOTABLE_SHARE, speckle_shares, sure_snr
from estimator_tf.products.detection.starlight import contrasts
from estimator_tf.variances import Group, learn_variances


def scores(result):
    flux, error = result.photometry(EMPTY.real, EMPTY.imag)
    return flux / error


def error_at_planet(result):
    return result.photometry(PLANET[0].real, PLANET[0].imag)[1]


def test_the_variances_are_those_of_the_largest_dense_evidence():
    generator = np.random.default_rng(0)
    shapes = generator.standard_normal((60, 90))
    envelopes = np.array(
        [np.linspace(0, 1, 60) * (np.arange(60) < 40), np.arange(60) < 20, np.arange(60) >= 40]
    )
    values = (np.sqrt([0.3, 0.1, 0] @ envelopes) * generator.standard_normal(60)) @ shapes
    values += generator.standard_normal(90)

    def deviance(factors):
        covariance = np.eye(90) + shapes.T * (factors @ envelopes[:2]) @ shapes
        return values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]

    best = minimize(deviance, [0.1, 0.1], bounds=[(0, None)] * 2)
    learned = learn_variances(shapes @ shapes.T, shapes @ values, [Group(envelopes[:2]), Group(envelopes[2:])])
    factors = np.linalg.lstsq(envelopes[:2].T, learned.variances[0], rcond=None)[0]
    assert deviance(factors) == pytest.approx(best.fun, abs=0.2) and not learned.variances[1].any()


@pytest.mark.parametrize("always, size", [(False, 1.3), (True, 1.3), (True, 1.05)])
def test_a_group_of_equal_amounts_is_as_significant_as_their_chi_square(always, size):
    pull = size * np.random.default_rng(0).standard_normal(100)
    learned = learn_variances(np.eye(100), pull, [Group(np.ones((1, 100)), always)])
    assert learned.significances == pytest.approx([norm.isf(chi2.sf(pull @ pull, 100))])


def test_speckles_widen_the_errors_but_are_warned_of_only_if_noise_could_not_feign_them():
    result = observed([0], None, 0.015 * speckles(0))
    detection = result._detection
    outcome = SimpleNamespace(broadband=False, unresolved=0, error=1)
    assert "rougher" in next(unexplained_starlight(detection, outcome))
    noise = detection.scene.images.visits[0].noise
    noise.starlight = noise.starlight._replace(significance=3)
    assert not list(unexplained_starlight(detection, outcome))
    assert speckle_shares(detection.scene, detection.scene.sampled_places).unexplained.max() > NOTABLE_SHARE
    assert error_at_planet(result) > error_at_planet(observed([0]))


def test_photometry_is_one_dense_solve_of_the_scene():
    steady = 0.1 * speckles(0)
    result = observed(
        [-12, 12, np.nan], starlight=steady + np.outer([0, 0, 0.1], speckles(1)), declared=steady**0.5
    )
    scene, views = result._detection.scene, result.views
    prior = scene.images.visits[0].noise.starlight
    assert prior.variances[0].any() or prior.variances[1].any()

    shared = views.errors.transpose(0, 2, 1).reshape(4, -1) / 2
    smooth, directions = prior.root.toarray(), contrasts(views)
    covariance = np.diag(np.einsum("vvn->nv", views.covariance).ravel()) + shared.T @ shared + smooth.T @ smooth
    for rough, direction in zip(prior.rough.T, directions):
        covariance += np.kron(np.diag(rough), np.outer(direction, direction))
    place = -3.0 + 3.5j
    turned = PLACES[:, None] * np.exp(-1j * np.radians([-12, 12, 0]))
    free = [
        [1, 1, 0] * scene.template.at(SAMPLING * (turned - at)) for at in (place, *scene.sources / SAMPLING)
    ]
    free += [np.outer(PLACES.real**0, level) for level in ([1, 1, 0], [1, 1, 1])]
    design = np.reshape([*free, np.outer(steady**0.5, np.ones(3))], (len(free) + 1, -1))
    weighted = np.linalg.solve(covariance, design.T).T
    posterior = np.linalg.inv(weighted @ design.T)
    flux, error = result.photometry(place.real, place.imag)
    assert not scene.background.parts and error == pytest.approx(posterior[0, 0] ** 0.5, rel=0.01)
    assert flux == pytest.approx((posterior @ weighted @ views.incoherent.T.ravel())[0], abs=0.03 * error)


@pytest.mark.parametrize("starlight", [0, 0.05])
@pytest.mark.parametrize(
    "roll, share", [(0.5, 1.0), (3, 1.0), (25, 0.01), (25, 0.2), (np.nan, 0.003), (np.nan, 3)]
)
def test_another_view_never_raises_a_planets_error(starlight, roll, share):
    """The two results learn their starlight from other noise, which moves an error by a few percent."""
    light = starlight * speckles(2)
    alone = error_at_planet(observed([0], [1], light))
    assert error_at_planet(observed([0, roll], [1, share], light)) < (1.1 if starlight else 1.001) * alone


@pytest.mark.parametrize("rolls", [[-12, 12], [0, np.nan], [-6, 0, 6]])
@pytest.mark.parametrize("width", [1, 1.5])
def test_a_ghost_is_no_planet_and_costs_the_planet_nothing(rolls, width):
    result = observed(rolls, starlight=0.8 * airy((PLACES + 4.5 - 2.2j) / width))
    assert trusted(result) == [pytest.approx(PLANET[0], abs=0.2)]
    assert error_at_planet(result) < 1.15 * error_at_planet(observed(rolls))
    assert not list(geometry_faults(result._detection.scene))


def test_a_ghosts_peak_is_no_hot_pixel_and_a_hot_pixel_is_no_ghost():
    pixel = int(np.abs(PLACES + 5.5 - 2j).argmin())
    ghost = 0.3 * airy(1.3 * (PLACES - PLACES[pixel]))
    for seed in range(3):
        assert observed([-20, 0, 20], starlight=ghost, seed=seed)._detection.defects == []
    assert observed([-20, 0, 20], starlight=0.3 * (ghost == ghost.max()))._detection.defects == [pixel]


def test_ghosts_on_an_empty_sky_do_not_blame_the_rolls_sign_and_a_planet_does():
    ghosts = sum(0.5 * airy(PLACES - at) for at in (-4.5 + 2.2j, -4 + 4j, 3 - 4j))
    assert not list(geometry_faults(observed([-12, 12], None, ghosts, planet=(0, 0))._detection.scene))
    result = observed([-12, 12], None, ghosts)
    mirrored = replace(result, views=result.views._replace(roll=-result.views.roll))
    assert "opposite sign" in next(geometry_faults(mirrored._detection.scene))


@pytest.mark.parametrize("rolls", [[0], [-12, 12], [0, np.nan]])
@pytest.mark.slow
def test_steady_speckles_leave_true_errors_and_no_trusted_source(rolls):
    results = [observed(rolls, None, 0.15 * speckles(seed), seed, (PLANET[0], 0)) for seed in range(5)]
    assert 0.85 < np.std([scores(result) for result in results]) < 1.15
    assert not any(map(trusted, results))
    outcome = SimpleNamespace(broadband=False, unresolved=0, error=1)
    warnings = [" ".join(unexplained_starlight(result._detection, outcome)) for result in results]
    assert all(("polarisation" in said) == (len(rolls) == 1) for said in warnings)


@pytest.mark.slow
def test_warm_pixels_and_a_change_of_star_are_counted_in_the_errors():
    warm = 0.1 * np.random.default_rng(3).exponential(size=len(PLACES))
    for rolls, light in (([-12, 12], warm), ([0, np.nan], np.outer([0, 0.2], speckles(0) - speckles(1)))):
        assert 0.8 < np.std([scores(observed(rolls, starlight=light, seed=seed)) for seed in range(2)]) < 1.2


def test_a_models_image_takes_its_speckles_out_and_a_wrong_one_does_no_harm():
    light = 0.15 * speckles(0)
    hidden = observed([0], starlight=light)
    declared = observed([0], starlight=light, declared=1.3 * light * (1 + 0.02 * PLACES.real))
    assert trusted(declared) == [pytest.approx(PLANET[0], abs=0.2)]
    assert error_at_planet(declared) < error_at_planet(hidden) / 2
    assert not list(contradicted_images(declared._detection))
    assert np.std(declared.image()[MASK] - PLANET[1] * airy(PLACES - PLANET[0])) < 1.2 * NOISE

    wrong = observed([0], declared=light)
    assert "contradict image 0" in next(contradicted_images(wrong._detection))
    assert trusted(wrong) == [pytest.approx(PLANET[0], abs=0.2)]
    assert error_at_planet(wrong) < 1.1 * error_at_planet(observed([0]))


@pytest.mark.parametrize("rolls", [[0], [-12, 12]])
def test_a_disk_is_not_taken_for_starlight(rolls):
    result = observed(rolls, sky=lambda at: 0.4 * np.exp(-((np.hypot(at.real, at.imag / 0.7) - 5.5) ** 2)))
    assert result._detection.extended and not any(result._detection.scene.images.starlight_in_use)
    assert trusted(result) == [pytest.approx(PLANET[0], abs=0.2)]


def test_several_planets_are_not_taken_for_speckles():
    others = (-4 + 1j, 5j, 2 - 5j, -3 - 4j)
    result = observed([0], sky=lambda at: sum(0.3 * airy(at - other) for other in others))
    assert len(trusted(result)) == 5


@pytest.mark.parametrize("share", [0.1, 0.4, 1.0])
def test_a_sure_source_is_as_rare_as_five_sigma(share):
    """By the sum over the exponential part of the normal part's tail."""
    speckle = np.linspace(0, 40, 400_001)
    beyond = ndtr((np.sqrt(share) * (speckle - 1) - sure_snr(share)) / np.sqrt(1 - share + 1e-12))
    assert np.sum(np.exp(-speckle) * beyond) * 1e-4 == pytest.approx(ndtr(-5), rel=0.3)
