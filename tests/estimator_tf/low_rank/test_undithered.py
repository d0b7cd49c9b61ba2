"""A target without a dither, and drifts that are no random walk."""

import numpy as np
import pytest
from scipy.fft import idct

import estimator_tf
from estimator_tf.low_rank.numerics.spectra import learn_spectra
from estimator_tf.low_rank.numerics.timeline import Timeline
from estimator_tf.low_rank.numerics.walks import stiffness
from estimator_tf.low_rank.undithered.means import Departures
from estimator_tf.low_rank.undithered.patterns import mode_beats, principal_components
from estimator_tf.products.places import pixel_places
from synthetic import hcil_estimate, slow, write

OPEN = {"control__controller": "open-loop", "drift__zernike_step_nm": 0.003, "drift__white_nm": 0.15}
ROLLS = {"schedule__roll_deg": 12, "schedule__roll_frames": 100}
REFERENCE = {"schedule__reference_frames": 80, "schedule__reference_every": 400}
PROBED = REFERENCE | {"schedule__reference_dither": 0.5, "scene__declare_starlight": True}
STARLIGHT = {"scene__polarized_light": 0.1, "scene__star_disc_light": 0.03, "schedule__reference_diameter": 0.5}


def assert_finds_the_planet_alone(result):
    (best,) = (each for each in result.candidates() if each.snr > 5)
    assert (best.x, best.y) == pytest.approx((5, 0), abs=0.25) and abs(best.flux - 0.4) < 3.5 * best.flux_error
    assert result.warnings == [] and not best.doubts


def empty_scores(result):
    places = pixel_places(result.sky) / result.sky.resolution
    places = places[places.real < 0]
    flux, error = result.photometry(places.real, places.imag)
    return flux / error


@pytest.mark.parametrize(
    "plan",
    [
        ROLLS,
        REFERENCE,
        PROBED | STARLIGHT,
        slow(ROLLS | {"detector__counting_reads": 4}),
        slow(
            PROBED
            | {"detector__dead_pixels": 2, "detector__dropped_frames": 9, "detector__missing_fraction": 0.01}
        ),
        slow(ROLLS | REFERENCE | {"scene__jitter_glow": 0.1, "schedule__exposure_ratio": 2}),
        slow({"schedule__roll_sweep_deg": 40}),
        slow(PROBED | ROLLS | {"instrument__bandwidth": 0.1, "instrument__wavelength_samples": 3}),
    ],
)
def test_rolls_or_a_reference_star_find_the_planet_with_true_errors(simulated, plan):
    results = [estimator_tf.fit(simulated(**OPEN, **plan, observation__seed=seed)) for seed in range(4)]
    for result in results:
        assert result.attributes["drift_model"] == "patterns"
        assert_finds_the_planet_alone(result)
    assert 0.7 < np.sqrt(np.nanmean(np.square([empty_scores(result) for result in results]))) < 1.3


def test_each_views_image_is_its_mean_count(simulated):
    data = simulated(**OPEN, **ROLLS)
    views = estimator_tf.fit(data).views
    first, second = (data["counts"][data["roll"] == roll] for roll in views.roll)
    np.testing.assert_allclose(np.diff(views.incoherent, axis=0)[0], second.mean(0) - first.mean(0), atol=2e-3)
    variance = np.einsum("v,vwn,w->n", [1, -1], views.covariance, [1, -1])
    assert np.median(variance / (first.mean(0) / len(first) + second.mean(0) / len(second))) == pytest.approx(
        1, abs=0.1
    )


def test_with_nothing_to_tell_a_planet_from_a_speckle_it_says_so(simulated, tmp_path):
    result = estimator_tf.fit(simulated(**OPEN), save_field=True)
    assert "nothing in these data can tell" in result.warnings[0] and not result.candidates()
    assert np.isnan(result.datasets["field"]).all() and len(result.datasets["field"]) == 801
    result.save(tmp_path / "result.h5")
    assert "No candidates" in hcil_estimate("report", tmp_path / "result.h5", "-o", tmp_path / "report.png")
    slight = estimator_tf.fit(simulated(**OPEN, schedule__roll_deg=1.5))
    assert "little tells a planet from a speckle" in slight.warnings[0]


def test_probes_that_are_too_few_to_fit_cost_the_rolls_nothing(simulated):
    rolled = estimator_tf.fit(simulated(**OPEN, **ROLLS))
    probed = estimator_tf.fit(simulated(**OPEN, **ROLLS, **PROBED | {"schedule__reference_frames": 5}))
    assert "Left out the 10 probed frames" in probed.warnings[0]
    assert probed.photometry(5, 0)[1] == pytest.approx(rolled.photometry(5, 0)[1], rel=0.15)
    assert len([each for each in probed.candidates() if each.snr > 5]) == 1


def test_the_check_asks_for_no_dither_beside_a_reference_star(simulated, tmp_path):
    data = simulated(**OPEN, **REFERENCE)
    names = ("counts", "commands", "jacobian", "dark_current", "reference", "flux")
    hcil_estimate("check", "--strict", write(tmp_path / "h.h5", {n: data[n] for n in names}, format_version=2))


def departures(patterns, sizes, generator, frames=600):
    pixels = np.linspace(0.5, 2, patterns.shape[1])
    table = (sizes * generator.standard_normal((frames, len(patterns)))) @ patterns * pixels
    table += generator.standard_normal(table.shape)
    return Departures(table.astype(np.float32), np.ones(frames), pixels, np.full(len(pixels), frames))


def test_the_principal_components_have_the_covariance_of_the_frames():
    generator = np.random.default_rng(0)
    smooth = generator.standard_normal((200, 60))
    patterns = generator.standard_normal((2, 60)) @ smooth.T / 20
    found = principal_components([departures(patterns, 1, generator)], smooth)
    truth = patterns.T @ patterns
    assert len(found.patterns) == 2 and np.median(found.misfit) == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(found.patterns.T @ found.patterns - truth) < 0.2 * np.linalg.norm(truth)
    assert not len(principal_components([departures(patterns, 0, generator)], smooth).patterns)


def test_the_modes_own_light_is_that_of_their_motion_and_their_jump():
    generator = np.random.default_rng(0)
    field, modes = generator.standard_normal((300, 2)), generator.standard_normal((300, 2, 3))
    beats, sizes, jump = 2 * np.einsum("nl,nlr->rn", field, modes), np.array([0.2, 0.1, 0]), [0, 0.2, -0.3]
    squares = np.sum(modes**2, axis=1) @ sizes**2 + np.sum((modes @ jump) ** 2, axis=1)
    difference = 0.3 + jump @ beats + squares + 0.01 * generator.standard_normal(300)
    difference[:4] += 5
    by_star = [departures(beats, sizes, generator), departures(beats, 0, generator)]
    found = mode_beats(field, modes, by_star, difference, np.full(300, 1e-4), np.ones((1, 300)))
    np.testing.assert_allclose(found.squares, squares, rtol=0.15, atol=0.003)


@pytest.mark.parametrize("smooth, white", [(0, 0), (0, 0.5), (1e-4, 0), (1e-4, 0.5)])
def test_smooth_and_white_parts_are_found_where_they_are_and_only_there(smooth, white):
    generator, frames, count = np.random.default_rng(0), 1500, 12
    normals = generator.standard_normal((4, frames, count))
    series = np.cumsum(0.01 * normals[0], axis=0) + np.sqrt(white) * normals[1] + normals[2]
    series += idct(
        np.sqrt(smooth) * normals[3] / np.r_[np.inf, stiffness(frames)][:, None], axis=0, norm="ortho"
    )
    table = Timeline(np.ones(frames - 1), np.zeros(frames, bool)).spectrum(series, 0 * series, np.ones(frames))
    found = learn_spectra(table.values, table.omega, table.weights, np.ones(count), np.full(count, 1e-4))
    assert found.white.mean() == pytest.approx(white, rel=0.1)
    assert np.median(found.smooth) == pytest.approx(smooth, rel=0.3)


@pytest.mark.parametrize("declared", [True, slow(False)])
def test_a_white_drift_under_a_dither_leaves_no_glow(simulated, declared):

    changes = OPEN | {"drift__white_nm": 0.4, "control__open_loop_dither": 0.5}
    data = simulated(**changes, scene__declare_starlight=declared)
    result = estimator_tf.fit(data)
    errors = (result.incoherent - data["truth/incoherent"]) / result.sigma
    assert result.attributes["white_modes"] > 2 and abs(np.median(errors)) < 0.5
    assert np.mean(np.abs(errors) < 1.96) > 0.88
    assert_finds_the_planet_alone(result)


def test_frames_far_out_on_a_white_drift_are_fitted_and_not_left_out(simulated, tmp_path):
    table = np.random.default_rng(0).normal(0, 0.8, (800, 2))
    table[50::100] = np.outer([4, -4, 4.5, -4.5] * 2, [0.8, 0])
    np.save(tmp_path / "drift.npy", table)
    changes = OPEN | {
        "drift__white_nm": 0,
        "drift__table": str(tmp_path / "drift.npy"),
        "drift__table_first_mode": 11,
    }
    result = estimator_tf.fit(
        simulated(**changes, control__open_loop_dither=0.5, scene__declare_starlight=True)
    )
    assert np.max(result.datasets["residuals/chi_square"]) < 1.6
    assert_finds_the_planet_alone(result)
