"""The flux of a point source at given places, in the whole band and in each filter, and what limits it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from estimator_tf.products.detection.background import Background, choose_background, level_only, wing_functions
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.noise import Noise
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.sources import fit_sources
from estimator_tf.products.detection.starlight import Kind
from estimator_tf.record import Cause, Record
from hcil_sim.core.errors import InputError
from hcil_sim.core.scales import ratio

_SAME_SOURCE = 0.75
"""Of the PSF's width. A source this near to the place asked is the one that is being measured."""
_FLUX_RANGE = 1e4
"""The prior of another source's flux, over its error."""
_LEAST_SEEN = 1e-4
"""Of a source's image, by its squares. With less in the dark hole there is no measurement."""


class Spectrum(NamedTuple):
    """A point source through F filters. It is flat for a source of the star's colour."""

    passbands: np.ndarray
    """(F, L) the share of each wavelength that each filter passes."""
    flux: np.ndarray
    """(F,) peak photons per pixel per frame in the filter, over the share of the band that it passes."""
    error: np.ndarray
    """(F,) standard errors."""


def forced_photometry(scene: Scene, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flux at each place and its error, with the background and the other sources free; NaN outside the
    hole.
    """
    images, template, flat = scene.images, scene.template, places.ravel()
    flux, error = np.full((2, len(flat)), np.nan)
    distances = np.abs(flat[:, None] - np.append(scene.sources, np.inf))
    nearest = np.where(distances.min(axis=1) < _SAME_SOURCE * template.width, distances.argmin(axis=1), -1)
    for source in np.unique(nearest):
        background, shapes = _beside(scene, source), images.sources(template, flat[own := nearest == source])
        power, inflation = images.power(shapes)
        information = background.information(shapes, power)
        seen = sparse.csr_array((shapes.data**2, shapes.indices, shapes.indptr), shapes.shape) @ images.usable
        information = np.where(
            (seen > _LEAST_SEEN * np.sum(template.image**2)) & (information > 0), information, np.nan
        )
        flux[own] = shapes @ background.weigh(images.values) / information
        error[own] = scene.scale * np.sqrt(inflation / information)
    return flux.reshape(places.shape), error.reshape(places.shape)


def _beside(scene: Scene, source: int) -> Background:
    """The background, with all sources but that one."""
    others = [
        scene.images.source(scene.template, place)
        for index, place in enumerate(scene.sources)
        if index != source
    ]
    if not others:
        return scene.background
    shapes = np.array(others)
    sizes = ratio(_FLUX_RANGE, np.sqrt(shapes**2 @ scene.images.diagonal))
    return scene.background.plus(sizes[:, None] * shapes)


def spectrum(record: Record, scene: Scene, place: np.ndarray) -> Spectrum:
    if place.ndim:
        raise InputError("A spectrum is of one place. Give x and y as single numbers.")
    flux, error = by_filter(record, scene, place)
    return Spectrum(record.passbands, flux, error)


def by_filter(record: Record, scene: Scene, places: np.ndarray) -> np.ndarray:
    """(2, F, ...) the fluxes at some places in each filter, and their errors."""
    scenes = (
        scene if len(record.passbands) == 1 else _through(record, passband, scene)
        for passband in record.passbands
    )
    return np.stack([forced_photometry(each, places) for each in scenes], axis=1)


def _through(record: Record, passband: np.ndarray, scene: Scene) -> Scene:
    """The same sources in one filter's views, on a background and starlight of their own."""
    images = Images.of(record.through(passband) or record)
    if not record.visits:
        (visit,) = images.visits
        defects = np.flatnonzero(visit.usable & ~scene.images.visits[0].usable)
        images = images.with_visits([visit.without(list(defects))])
    background = level_only(images)
    sources = fit_sources(images, scene.template, background, scene.sources)
    rest = images.values - sources.image
    if scene.background.parts:
        wings = wing_functions(images, scene.template, sources.places, sources.fluxes)
        background = choose_background(images, background, rest, scene.scale, wings)
    images = images.with_starlight(scene.template, rest, background.functions)
    return scene._replace(images=images, background=background.under(images))


def error_budget(scene: Scene) -> dict[str, float] | None:
    """The shares of a point source's variance, by cause; None if the result does not tell them.

    It is that of the first source found, or else the median over the dark hole. The photons' share is the
    variance that would be left if pixels shared no error. The rest is split as the filter's output has it.
    """
    images = scene.images
    shares_errors = any(visit.noise.root.size for visit in images.visits) or any(images.starlight_in_use)
    if not (images.exact and shares_errors):
        return None
    shapes = images.sources(scene.template, scene.sources[:1] if len(scene.sources) else scene.sampled_places)
    photons = np.minimum(
        ratio(images.power(shapes)[0], images.summed(lambda noise, own: noise.photons.power(own), shapes)), 1
    )
    squares = images.summed(_by_cause, shapes)
    shares = np.median(
        np.c_[photons, (1 - photons)[:, None] * ratio(squares, squares.sum(axis=1, keepdims=True))], axis=0
    )
    return dict(
        zip(("photons", "static field", "drift", "instrument"), map(float, ratio(shares, shares.sum())))
    )


def _by_cause(noise: Noise, shapes: sparse.csr_array) -> np.ndarray:
    causes = np.equal.outer(np.asarray(noise.views.cause), list(Cause))
    filters = noise.precision.weigh(shapes.toarray())
    squares = (filters @ noise.root) ** 2 @ causes
    squares[:, Cause.DRIFT] += noise.starlight.variance_along(filters, Kind.FITTED)
    squares[:, Cause.DRIFT] += noise.starlight.variance_along(filters, Kind.VARYING)
    squares[:, Cause.INSTRUMENT] += noise.starlight.variance_along(filters, Kind.DECLARED)
    squares[:, Cause.INSTRUMENT] += noise.unexplained_variance(filters)
    return np.asarray(squares)
