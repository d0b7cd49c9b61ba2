"""The sky's mean brightness in regions, as the PSF shows it: in an aperture, or in annuli about the star.

Each region gets a free, even light on top of the scene. Its brightness is the posterior of all that the sky
then holds there. So its error has all that pixels share, and whatever the views cannot tell from starlight.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.scene import Scene
from hcil_sim.core.errors import InputError
from hcil_sim.core.scales import ratio

_ERASED = 0.1
"""Of the information on light that goes up and down around the same annulus. Round light then has three times
that light's error.
"""


class Profile(NamedTuple):
    """The sky in R annuli about the star."""

    separation: np.ndarray
    """(R,) the mean of each one's pixels, in λ/D."""
    brightness: np.ndarray
    """(R,) photons per pixel per frame, without the dark current."""
    error: np.ndarray
    covariance: np.ndarray
    """(R, R)."""


def brightness(scene: Scene, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In (m, N V) bool regions that hold usable values: their (m,) means, and the covariance."""
    images = scene.images
    background = scene.beside().beside(regions.astype(float))
    weights = regions * np.concatenate([visit.noise.alone.diagonal for visit in images.visits])
    weights /= weights.sum(axis=1, keepdims=True)
    count = len(background.sky)
    means = weights @ background.sky.T
    pedestals = np.concatenate([np.full(len(visit.values), visit.pedestal) for visit in images.visits])
    values = means @ background.amounts(images.values)[:count] - weights @ pedestals
    covariance = means @ background.covariance[:count, :count] @ means.T
    if not images.exact:
        covariance = images.covariance(means @ (background.covariance @ background.weighted)[:count])
    return values, scene.scale**2 * covariance


def in_aperture(scene: Scene, place: np.ndarray, radius: np.ndarray) -> tuple[float, float]:
    """NaN if the dark hole saw none of it."""
    if place.ndim or radius.ndim or not radius > 0:
        raise InputError("An aperture has one place and one radius above 0. Give three single numbers.")
    region = (np.abs(scene.images.on_sky - place) <= radius) & scene.images.usable
    if not region.any():
        return np.nan, np.nan
    values, covariance = brightness(scene, region[None])
    return values.item(), float(np.sqrt(covariance.item()))


def radial_profile(scene: Scene, step: np.ndarray | None) -> Profile:
    """In annuli `step` pixels wide; by default half the PSF's width, or a pixel."""
    images = scene.images
    width = max(scene.template.width / 2, 1) if step is None else step
    if np.ndim(width) or not width >= 1 - 1e-9:
        raise InputError("step must be one number, and at least a pixel.")
    radii = np.where(images.usable, np.abs(images.on_sky), np.nan)
    annuli = np.floor((radii - np.nanmin(radii)) / width)
    regions = np.equal.outer(np.unique(annuli[np.isfinite(annuli)]), annuli)
    values, covariance = brightness(scene, regions)
    separations = np.array([radii[region].mean() for region in regions])
    unit = images.sky.pixels_per_lambda_over_d or 1
    return Profile(separations / unit, values, np.sqrt(np.diag(covariance)), covariance)


def round_light_is_erased(scene: Scene) -> bool:
    """Rolls tell the sky from the instrument's starlight only where it is not round about the star."""
    images = scene.images
    spans = [np.nanmax(roll) - np.nanmin(roll) for roll in (visit.noise.views.roll for visit in images.visits)]
    if not max(spans):
        return False
    radii = np.abs(images.on_sky)
    annulus = np.nan_to_num(np.exp(-(((radii - np.nanmedian(radii)) / scene.template.width) ** 2)))
    # These waves change their sign between the rolls, unless they would be finer than the PSF.
    waves = min(np.ceil(180 / max(spans)), np.ceil(np.pi * np.nanmedian(radii) / scene.template.width))
    wavy = np.sqrt(2) * annulus * np.cos(waves * np.angle(np.nan_to_num(images.on_sky)))
    on_round, on_wavy = np.diag(images.products(np.array([annulus, wavy])))
    return bool(ratio(on_round, on_wavy) < _ERASED)
