"""The estimate without a dither on the target.

Nothing then tells a pixel's steady starlight from its sky, so the result holds each view's mean image with that
starlight left free, and the patterns by which it changes. The scene tells the two apart by the views.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.data.cells import as_epochs, beside_carriers, find_cells, trial_sources
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.linalg import quadratic_forms
from estimator_tf.low_rank.numerics.pivoting import low_rank_root
from estimator_tf.low_rank.uncertainty.left_starlight import known_starlight, star_disc
from estimator_tf.low_rank.uncertainty.posterior import sky_posterior
from estimator_tf.low_rank.undithered.means import Departures, Means, cell_sums, find_residuals, fit_means
from estimator_tf.low_rank.undithered.patterns import Beats, mode_beats, principal_components
from estimator_tf.low_rank.undithered.probes import Probes
from estimator_tf.record import labelled
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

_STEADY_RANGE = 10.0
"""The prior of a pixel's steady starlight, over its mean light. A planet then loses under 1% to it."""
_SMOOTH_TO = 0.01
"""Of a pattern's variance: what the smooth functions, in which patterns are sought, may leave out."""
_FLUX_DOUBT = 0.1
"""How far a star's stated flux, or the probes' light, may be off. The map tells how far they are."""


class UnditheredEstimate(NamedTuple):
    by_pixel: Bundle
    """The result's datasets whose last axis is the pixels."""
    datasets: Bundle
    attributes: dict[str, Any]


def estimate_undithered(observation: Observation, probes: Probes | None) -> UnditheredEstimate:
    history = observation.history
    carriers = observation.carriers
    by_probes = None
    if probes:
        frames = observation.excluded.frames.copy()
        frames[observation.on_reference] |= probes.left_out
        observation = observation.without(observation.excluded._replace(frames=frames))
        by_probes = probes.light
    means = fit_means(observation, by_probes)
    residuals = find_residuals(observation, means, by_probes)
    speckles = _steady_light(observation, means)
    light = means.light - np.outer(speckles, carriers.flux)

    beats = _beats(observation, means, residuals.by_star, probes)
    light -= np.outer(beats.squares, carriers.target_star.mean(axis=1))
    components = principal_components(beats.left, _smooth_functions(observation))
    usable = observation.survey.usable
    noise_ratio = float(np.median(components.misfit[usable]))
    photons = means.covariance * _widening(components.misfit, noise_ratio, beats.left[0])[:, None, None]

    steady_errors = _STEADY_RANGE * history.bands * observation.survey.levels[:, 0] / carriers.flux[0]
    steady = steady_errors[:, None, None] ** 2 * (carriers.star @ carriers.star.T) / (2 * history.bands**2)
    nothing = np.zeros(history.pixels)
    posterior = LightPosterior(light, photons + steady, photons, (), nothing, nothing)
    sky = sky_posterior(observation, posterior, less_reference=True)

    patterns = np.vstack([beats.patterns, components.patterns]) / history.response
    images, amounts = _doubted_images(observation, means, speckles, beats, probes)
    known = known_starlight(observation, speckles, images, amounts)._replace(patterns=patterns)
    datasets = sky.datasets | known.datasets
    datasets |= _variability(observation, means, by_probes, patterns * history.response, max(noise_ratio, 1))
    datasets |= {
        "residuals/chi_square": residuals.chi_square,
        "residuals/level": residuals.level,
        "residuals/left_out": observation.excluded.frames,
    }
    attributes = {
        "drift_model": "patterns",
        "rank": len(patterns),
        "smooth_modes": 0,
        "white_modes": 0,
        "rounds": 0,
        "jacobian_gain": np.nan,
        "jacobian_gain_sigma": np.nan,
        "unexplained_intensity": 0.0,
        "noise_ratio": noise_ratio,
        **(probes.attributes if probes else {}),
    }
    hits = np.bincount(observation.excluded.samples % history.pixels, minlength=history.pixels)
    return UnditheredEstimate(labelled(sky.by_pixel, usable, hits), datasets, attributes)


def _variability(
    observation: Observation, means: Means, by_probes: np.ndarray | None, patterns: np.ndarray, noise: float
) -> Bundle:
    """The result's `epochs/`. Each of the (k, N) patterns may have its usual size anew in each cell."""
    cells = find_cells(observation)
    if cells is None:
        return {}
    pulls, informations = (sums / noise for sums in cell_sums(observation, means, by_probes, cells))
    sources, to_pixels = trial_sources(observation)
    for pull, information, view in zip(pulls.T, informations.T, cells.view):
        shapes = observation.carriers.flux[view] * patterns
        weighted = shapes * information
        covariance = np.linalg.inv(np.eye(len(shapes)) + weighted @ shapes.T)
        pull -= shapes @ pull @ covariance @ weighted
        overlaps = sources @ weighted.T
        absorbed = ratio(np.sum(overlaps @ covariance * overlaps, axis=1), sources.power(2) @ information)
        information *= 1 - to_pixels @ absorbed
    kept = beside_carriers(observation, cells)[..., None]
    return as_epochs(observation, cells, pulls, informations, kept, observation.history.response).datasets


def _steady_light(observation: Observation, means: Means) -> np.ndarray:
    """(N,) at unit flux: all that the reference star shows, or else all that the target's views do."""
    carriers = observation.carriers
    views = slice(carriers.views)
    weights = observation.survey.exposures.copy()
    if observation.on_reference.any():
        weights[weights[:, -1] > 0, :-1] = 0
    light = means.light[:, views] - observation.history.dark_current[:, None]
    return np.asarray(ratio(np.sum(weights * light, axis=1), weights @ carriers.flux[views]))


def _beats(observation: Observation, means: Means, by_star: list[Departures], probes: Probes | None) -> Beats:
    history = observation.history
    if not (probes and observation.modes.shape[-1]):
        return Beats(np.zeros((0, history.pixels)), np.zeros(history.pixels), by_star)
    carriers = observation.carriers
    views = slice(carriers.views)
    exposures = observation.survey.exposures[:, :-1].sum(axis=0)
    contrast = np.append(exposures / (exposures @ carriers.flux[views][:-1]), -1 / carriers.flux[views][-1])
    difference = (means.light[:, views] - history.dark_current[:, None]) @ contrast
    variance = quadratic_forms(means.covariance[:, views, views], np.tile(contrast, (history.pixels, 1)))
    others = np.vstack([np.ones(history.pixels), history.starlight.images * history.response])
    return mode_beats(probes.field, observation.modes, by_star, difference, variance, others)


def _smooth_functions(observation: Observation) -> np.ndarray:
    ones = np.ones(observation.history.pixels)
    root, _ = low_rank_root([observation.smooth_light(ones, np.ones(1))], _SMOOTH_TO / 0.03 * ones[:, None])
    return root[:, 0]


def _widening(misfit: np.ndarray, usual: float, target: Departures) -> np.ndarray:
    """(N,) factors on the variance: the usual misfit, or a pixel's own where that is significantly more."""
    usual = max(usual, 1)
    limit = threshold(TO_EXTEND, len(misfit)) * np.sqrt(2 / np.maximum(target.expected, 1))
    return np.where(misfit > usual * (1 + limit), misfit, usual)


def _doubted_images(
    observation: Observation, means: Means, speckles: np.ndarray, beats: Beats, probes: Probes | None
) -> tuple[np.ndarray, np.ndarray]:
    """(m, N) light that may differ between the views, each as bright as it can be, and its (V, m) amounts."""
    carriers = observation.carriers
    views = slice(carriers.views)
    on_target = carriers.target_star.mean(axis=1)[views]
    on_reference = carriers.flux[views] - on_target
    pairs = [(_FLUX_DOUBT * speckles, on_reference), (beats.squares, on_target)]
    if probes:
        pairs.append((_FLUX_DOUBT * probes.image, on_reference))
    channels = carriers.jitter.shape[1]
    if channels:
        slopes = np.linalg.solve(carriers.jitter[-channels:], means.light[:, -channels:].T)
        pairs += zip(slopes, carriers.jitter[views].T)
        pairs.append((star_disc(carriers.jitter[0] @ slopes / carriers.flux[0]), on_target))
    return np.array([image for image, _ in pairs]), np.array([amounts for _, amounts in pairs]).T
