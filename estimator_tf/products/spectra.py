"""A point source's flux in each filter, with the covariance between the filters."""

from typing import NamedTuple, Self

import numpy as np

from estimator_tf.products.detection.background import level_only
from estimator_tf.products.detection.disk_search import RingScan
from estimator_tf.products.detection.extended import Chooser
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.projection import Projection
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.sources import fit_sources
from estimator_tf.products.photometry import forced_photometry
from estimator_tf.record import Record
from hcil_sim.core.errors import InputError
from hcil_sim.core.scales import ratio


class _Fluxes(NamedTuple):
    passbands: np.ndarray
    flux: np.ndarray
    error: np.ndarray


class Spectrum(_Fluxes):
    """A point source through F filters. It is flat for a source of the star's colour.

    Attributes:
        passbands: (F, L) the share of each wavelength that each filter passes.
        flux: (F,) peak photons per pixel per frame in the filter, over the share of the band that it passes.
        error: (F,) standard errors.
        covariance: (F, F) of the fluxes.
    """

    covariance: np.ndarray

    def correlated(self, correlation: np.ndarray) -> Self:
        self.covariance = correlation * np.outer(self.error, self.error)
        return self


class Filters:
    """The scene in each of a result's filters."""

    def __init__(self, record: Record, scene: Scene) -> None:
        self._record = record
        several = len(record.passbands) > 1
        self._scenes = [
            _through(record, passband, scene) if several else scene for passband in record.passbands
        ]
        self._visits = record.visits or (record,)
        self._indices = [
            [visit.filter_index(passband) for passband in record.passbands] for visit in self._visits
        ]

    def spectrum(self, place: np.ndarray) -> Spectrum:
        if place.ndim:
            raise InputError("A spectrum is of one place. Give x and y as single numbers.")
        flux, error = np.transpose([forced_photometry(scene, place) for scene in self._scenes])
        return Spectrum(self._record.passbands, flux, error).correlated(self._correlation(complex(place)))

    def _correlation(self, place: complex) -> np.ndarray:
        """Each flux is a weighted sum of its filter's views, and those share the fit's errors."""
        count = len(self._scenes)
        covariance = np.zeros((count, count))
        weights = [iter(_weights(scene, place)) for scene in self._scenes]
        for visit, indices in zip(self._visits, self._indices):
            shown = [at for at, index in enumerate(indices) if index is not None]
            own = [next(weights[at]) for at in shown]
            covariance[np.ix_(shown, shown)] += _covariance(visit, [indices[at] or 0 for at in shown], own)
        sizes = np.sqrt(np.diag(covariance))
        return np.where(np.eye(count), 1, ratio(covariance, np.outer(sizes, sizes)))


class _Weights(NamedTuple):
    """Of one flux, in one visit."""

    on_views: np.ndarray
    """(V′, N) in the views that saw the filter."""
    by_fit: np.ndarray
    """(S,) their response to the errors that pixels share."""
    by_starlight: float
    """The standard deviation that the instrument's starlight gives them."""
    by_own: float
    """And the pixels' own noise."""


def _weights(scene: Scene, place: complex) -> list[_Weights]:
    image = scene.track_through(place).image(scene.images, scene.template)
    weights = scene.beside(scene.source_near(np.array([place]))[0]).weigh(image)
    found = []
    for visit, part in zip(scene.images.visits, scene.images.parts):
        noise = visit.noise
        on_views = weights[part].reshape(len(visit.pixels), -1).T
        by_fit = weights[part] @ noise.root
        own = np.einsum("vn,vwn,wn->", on_views, np.nan_to_num(noise.views.covariance), on_views)
        starlight = noise.covariance(weights[None, part]).item() - own - by_fit @ by_fit
        found.append(_Weights(on_views, by_fit, np.sqrt(max(starlight, 0)), np.sqrt(own)))
    return found


def _covariance(visit: Record, filters: list[int], weights: list[_Weights]) -> np.ndarray:
    """Steady speckles change little across a band, so all filters are taken to share them."""
    shared = np.array([np.append(each.by_fit, each.by_starlight) for each in weights])
    own = np.diag([each.by_own**2 for each in weights])
    if "spectrum/maps" in visit.datasets:
        on_light = []
        for index, each in zip(filters, weights):
            maps = visit.datasets["spectrum/maps"][index]
            on_light.append(maps[np.isfinite(maps).all(axis=1)].T @ each.on_views)
        joint = np.nan_to_num(visit.datasets["spectrum/joint_covariance"])
        own = np.einsum("fjn,jkn,gkn->fg", on_light, joint, on_light, optimize=True)
    return np.asarray(own + shared @ shared.T)


def _through(record: Record, passband: np.ndarray, scene: Scene) -> Scene:
    """The same sources in one filter's views, on a background and starlight of their own."""
    images = Images.of(record.through(passband) or record)
    tracks = scene.tracks
    if record.visits:
        shown = [at for at, visit in enumerate(record.visits) if visit.filter_index(passband) is not None]
        tracks = tuple(track.in_visits(shown) for track in tracks)
    else:
        (visit,) = images.visits
        defects = np.flatnonzero(visit.usable & ~scene.images.visits[0].usable)
        images = images.with_visits([visit.without(list(defects))])
    background = level_only(images)
    sources = fit_sources(images, scene.template, background, [each._replace(paths=()) for each in tracks])
    if scene.background.parts:
        scan = RingScan(Projection(images, scene.template))
        chooser = Chooser(images, background, sources, scene.scale)
        background = chooser.background(scene.template, scan)
    images = images.with_starlight(scene.template, images.values - sources.image, background.functions)
    return scene._replace(images=images, background=background.under(images), tracks=tracks)
