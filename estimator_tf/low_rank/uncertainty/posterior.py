"""The posterior of the sky: a block for each pixel, and a low-rank part that couples the pixels."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.numerics.kernels import Linear, low_rank_root
from estimator_tf.low_rank.terms.ghost import given_ghost, learn_ghost
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.low_rank.uncertainty.missed_light import MissedLight
from estimator_tf.record import Cause
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.scales import ratio


class SkyPosterior(NamedTuple):
    by_pixel: Bundle
    """The result's datasets whose last axis is the pixels."""
    datasets: Bundle
    photon_variance: np.ndarray
    """(N,) of `incoherent`, were the field known."""
    field_variance: np.ndarray
    """(N,) what the errors of the static field and the drift add to it."""


def less_missed(observation: Observation, light: Light, missed: MissedLight) -> Light:
    if not missed.intensity:
        return light
    flux, uneven = observation.carriers.flux, missed.scatter * missed.shape
    light = light._replace(
        mean=light.mean - np.outer(missed.intensity * missed.shape, flux),
        inferred=(flux[0] * uneven) ** 2,
        missed=missed.intensity,
    )
    overall = Linear(np.outer(missed.error * missed.shape, flux)[..., None].astype(np.float32))
    return light.plus(Cause.INSTRUMENT, overall, observation.smooth_light(uneven, flux))


def sky_posterior(now: Round, light: Light) -> SkyPosterior:
    observation, carriers = now.problem.observation, now.problem.observation.carriers
    views, kept = carriers.views, carriers.filtered.shape[-1]
    noise, own, roots = np.diagonal(light.own, 0, 1, 2), light.own.copy(), []
    for cause in Cause:
        root, rest = low_rank_root([kernel for each, kernel in light.shared if each == cause], noise, kept)
        own[:, :kept, :kept] += rest
        roots.append(root)
    causes, root = np.repeat(list(Cause), [each.shape[-1] for each in roots]), np.concatenate(roots, axis=-1)
    mean, own = light.mean[:, :kept], own[:, :kept, :kept]
    # The fit counts in the detector's photons, and the result in the sky's.
    history, dark = observation.history, np.arange(kept) < views
    response, stated = history.response[:, None], history.dark_current / history.efficiency
    mean = (mean - np.outer(history.dark_current, dark)) / response + np.outer(stated, dark)
    own, root = own / response[..., None] ** 2, root / response[..., None].astype(np.float32)
    by_pixel = _as_views("views", np.eye(views, kept), mean, own, root)
    if kept > views:
        by_pixel |= _as_views("spectrum", carriers.filtered, mean, own, root)
    shares = observation.survey.exposures * np.isfinite(carriers.rolls)
    shares = ratio(shares, shares.sum(axis=1, keepdims=True))

    def on_target(blocks: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("nv,nvw,nw->n", shares, blocks[:, :views, :views], shares))

    shared = np.einsum("nv,nvs->ns", shares, root[:, :views])
    estimate, variance = np.sum(shares * mean[:, :views], axis=1), on_target(own) + np.sum(shared**2, axis=1)
    photons = on_target(now.pixels.free_covariance) / history.response**2
    others = sum(on_target(kernel.blocks()) for cause, kernel in light.shared if cause == Cause.INSTRUMENT)
    others = (others + light.instrumental) / history.response**2
    if np.isnan(carriers.rolls[-1]):
        last, flux = views - 1, carriers.flux[views - 1]
        seen = (
            (mean[:, last] - stated) / flux,
            own[:, last, last] / flux**2,
            root[:, last] / flux,
        )
        prior = learn_ghost(observation, *seen)
        change, explained = given_ghost(
            prior, *seen, np.sum(shares * own[:, :views, last], axis=1) / flux, shared
        )
        estimate, variance = estimate - change, np.maximum(variance - explained, photons)
        by_pixel |= {"views/ghost_free": prior.free, "views/ghost_modes": prior.root.T.astype(np.float32)}
    datasets = {
        "views/roll": carriers.rolls,
        "views/flux": carriers.flux[:views],
        "views/cause": causes.astype(np.int8),
        "spectrum/passband": carriers.passbands,
        "spectrum/wavelengths": observation.history.wavelengths,
    }
    by_pixel |= {"incoherent": estimate, "sigma": np.sqrt(variance)}
    return SkyPosterior(by_pixel, datasets, photons, np.maximum(variance - photons - others, 0))


def _as_views(group: str, maps: np.ndarray, mean: np.ndarray, own: np.ndarray, root: np.ndarray) -> Bundle:
    """For (..., V, J) maps of β. The errors are scaled so that their mean product is their covariance."""
    known = np.nan_to_num(maps)
    errors = np.einsum("...vj,njs->...svn", known.astype(np.float32), root, optimize=True)
    return {
        f"{group}/incoherent": maps @ mean.T,
        f"{group}/covariance": np.einsum("...vj,njk,...wk->...vwn", known, own, known, optimize=True),
        f"{group}/errors": errors * np.float32(np.sqrt(root.shape[-1])),
    }
