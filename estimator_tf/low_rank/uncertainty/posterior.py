"""The posterior of the sky: a block for each pixel, and a low-rank part that couples the pixels."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.linalg import diagonals, quadratic_forms, row_squares
from estimator_tf.low_rank.numerics.pivoting import low_rank_root
from estimator_tf.low_rank.uncertainty.ghost import Image, given_ghost, learn_ghost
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


class _Stored(NamedTuple):
    """The J′ views and colours, in the sky's photons."""

    mean: np.ndarray
    """(N, J′)."""
    own: np.ndarray
    """(N, J′, J′) covariance."""
    root: np.ndarray
    """(N, J′, S) of the covariance that pixels share."""
    causes: np.ndarray
    """(S,) of its columns."""


def sky_posterior(
    observation: Observation, light: LightPosterior, less_reference: bool = False
) -> SkyPosterior:
    """`less_reference` says that all the reference star's light has been taken off the target's."""
    carriers = observation.carriers
    history = observation.history
    views = carriers.views
    stored = _stored(observation, light)
    by_pixel = _as_views("views", np.eye(views, stored.mean.shape[1]), stored)
    by_filter = {}
    if carriers.filtered.shape[-1] > views:
        by_filter["spectrum/maps"] = carriers.filtered[..., : carriers.reported]
        by_pixel |= _as_views("spectrum", by_filter["spectrum/maps"], stored)
        by_pixel["spectrum/joint_covariance"] = stored.own.transpose(1, 2, 0).astype(np.float32)

    exposures = np.where(np.isfinite(carriers.rolls), observation.survey.exposures, 0)
    shares = ratio(exposures, exposures.sum(axis=1, keepdims=True))

    def on_target(covariances: np.ndarray) -> np.ndarray:
        return quadratic_forms(covariances[:, :views, :views], shares)

    shared = (shares[:, None].astype(np.float32) @ stored.root[:, :views])[:, 0]
    estimate = np.sum(shares * stored.mean[:, :views], axis=1)
    variance = on_target(stored.own) + row_squares(shared)
    photon_variance = on_target(light.photons) / history.response**2
    instrumental = light.instrumental + sum(
        on_target(each.blocks()) for each in light.kernels(Cause.INSTRUMENT)
    )

    if observation.on_reference.any() and less_reference:
        shares[:, -1] = -shares @ carriers.flux[:views] / carriers.flux[views - 1]
        variance = np.minimum(on_target(stored.own), variance)
    elif observation.on_reference.any():
        last = views - 1
        flux = carriers.flux[last]
        ghost = Image(
            (stored.mean[:, last] - history.dark_current / history.efficiency) / flux,
            stored.own[:, last, last] / flux**2,
            stored.root[:, last] / np.float32(flux),
        )
        prior = learn_ghost(observation, ghost)
        own_cross = np.sum(shares * stored.own[:, :views, last], axis=1) / flux
        change, explained = given_ghost(prior, ghost, own_cross, shared)
        estimate = estimate - change
        variance = np.maximum(variance - explained, photon_variance)

    by_pixel |= {"incoherent": estimate, "sigma": np.sqrt(variance)}
    datasets = {
        "views/roll": carriers.rolls,
        "views/flux": carriers.flux[:views],
        "views/cause": stored.causes.astype(np.int8),
        "spectrum/passband": carriers.passbands,
        "spectrum/wavelengths": history.wavelengths,
        **by_filter,
    }
    field_variance = np.maximum(variance - photon_variance - instrumental / history.response**2, 0)
    return SkyPosterior(by_pixel, datasets, photon_variance, field_variance)


def _stored(observation: Observation, light: LightPosterior) -> _Stored:
    history = observation.history
    count = observation.carriers.reported
    own = light.own[:, :count, :count].copy()
    roots = []
    for cause in Cause:
        root, rest = low_rank_root(light.kernels(cause), diagonals(light.own), count)
        own += rest
        roots.append(root)
    causes = np.repeat(list(Cause), [root.shape[-1] for root in roots])

    # The fit counts in the detector's photons, and the result in the sky's.
    response = history.response[:, None]
    dark = np.outer(history.dark_current, np.arange(count) < observation.carriers.views)
    mean = (light.mean[:, :count] - dark) / response + dark / history.efficiency
    root = np.concatenate(roots, axis=-1) / response[..., None].astype(np.float32)
    return _Stored(mean, own / response[..., None] ** 2, root, causes)


def _as_views(group: str, maps: np.ndarray, stored: _Stored) -> Bundle:
    """For (..., V, J′) maps of β. The errors are scaled so that their mean product is their covariance."""
    known = np.nan_to_num(maps)
    scaled = (known * np.sqrt(stored.root.shape[-1])).astype(np.float32)
    return {
        f"{group}/incoherent": maps @ stored.mean.T,
        f"{group}/covariance": np.einsum("...vj,njk,...wk->...vwn", known, stored.own, known, optimize=True),
        f"{group}/errors": np.einsum("...vj,njs->...svn", scaled, stored.root, optimize=True),
    }
