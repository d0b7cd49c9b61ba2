"""The flux of a point source at given places, and what limits it."""

import numpy as np
from scipy import sparse

from estimator_tf.products.detection.matched_filter import Detection
from estimator_tf.products.detection.noise import Noise
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.starlight import Kind
from estimator_tf.record import Cause
from hcil_sim.core.scales import ratio

_LEAST_SEEN = 1e-4
"""Of a source's image, by its squares. With less in the dark hole there is no measurement."""
_CAUSES = ("photons", "static field", "drift", "instrument", "steady starlight")


def point_photometry(detection: Detection, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Forced photometry. Extended light takes nothing from a place where it may as well be a point."""
    flux, error = forced_photometry(detection.scene, places)
    if detection.as_points:
        own = detection.as_points.stands_at(places)
        flux[own], error[own] = forced_photometry(detection.as_points.scene, places[own])
    return flux, error


def forced_photometry(scene: Scene, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flux at each place and its error, with the background and the other sources free; NaN outside the
    hole. At a source that moves, it follows that source.
    """
    images = scene.images
    flat = places.ravel()
    flux, error = np.full((2, len(flat)), np.nan)
    nearest = scene.source_near(flat)
    for source in np.unique(nearest):
        own = nearest == source
        if source < 0 or scene.tracks[source].at_rest:
            shapes = images.sources(scene.template, flat[own])
        else:
            shapes = sparse.csr_array(
                [scene.track_through(at).image(images, scene.template) for at in flat[own]]
            )
        background = scene.beside(source)
        power, inflation = images.power(shapes)
        information = background.information(shapes, power)
        information = np.where(is_seen(scene, shapes) & (information > 0), information, np.nan)
        flux[own] = shapes @ background.weigh(images.values) / information
        error[own] = scene.scale * np.sqrt(inflation / information)
    return flux.reshape(places.shape), error.reshape(places.shape)


def is_seen(scene: Scene, shapes: sparse.csr_array) -> np.ndarray:
    """(m,) whether enough of each of (m, N V) sources' images lies in the dark hole."""
    return np.asarray(shapes.power(2) @ scene.images.usable > _LEAST_SEEN * np.sum(scene.template.image**2))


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
    return dict(zip(_CAUSES, map(float, ratio(shares, shares.sum()))))


def _by_cause(noise: Noise, shapes: sparse.csr_array) -> np.ndarray:
    causes = np.equal.outer(np.asarray(noise.views.cause), list(Cause))
    filters = noise.precision.weigh(shapes.toarray())
    squares = (filters @ noise.root) ** 2 @ causes
    squares[:, Cause.DRIFT] += noise.starlight.variance_along(filters, Kind.FITTED)
    squares[:, Cause.DRIFT] += noise.starlight.variance_along(filters, Kind.VARYING)
    steady = noise.starlight.variance_along(filters, Kind.DECLARED) + noise.unexplained_variance(filters)
    return np.column_stack([squares, steady])
