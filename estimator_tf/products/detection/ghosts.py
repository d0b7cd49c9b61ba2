"""Ghosts: points of starlight that stay on the camera. Only another view can tell one from a planet."""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.sources import fit_sources
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.tracks import at_rest
from estimator_tf.products.detection.visit import Visit

_SHAPE_DOUBT = 0.3
"""Of a ghost's peak: what a shift or a blur by half its width may add. A ghost is seldom in focus."""


class Ghost(NamedTuple):
    visit: int
    place: complex
    """On the camera."""
    flux: float

    def image(self, images: Images, template: Template, step: complex = 0j) -> np.ndarray:
        """(N V,) at unit flux, that far from its place."""
        image = np.zeros(len(images.values))
        visit = images.visits[self.visit]
        image[images.parts[self.visit]] = visit.on_detector(template, self.place + step).ravel()
        return image

    def functions(self, images: Images, template: Template) -> np.ndarray:
        """(7, N V) of unit prior: its image, and the ways in which that may be wrong."""
        image = self.image(images, template)
        steps = template.width / 2 * np.exp(2j * np.pi * np.arange(6) / 6)
        changes = [_SHAPE_DOUBT * (self.image(images, template, step) - image) for step in steps]
        return np.asarray(self.flux * np.array([image, *changes]))


class _OnCamera(Visit):
    """A visit whose sources stay on its camera, and follow the star. Unless it is `haunted`, it shows none."""

    def __init__(self, visit: Visit, haunted: bool) -> None:
        vars(self).update(vars(visit))
        self._haunted = haunted

    def source(self, template: Template, place: complex, path: complex = 0j) -> np.ndarray:
        return self.on_detector(template, place).ravel() if self._haunted else np.zeros(len(self.values))


def likeliest_ghost(
    images: Images, template: Template, background: Background, place: complex
) -> tuple[float, Ghost | None]:
    """The one that best explains what looks like a source at a place on the sky, and the χ² that it leaves."""
    best: tuple[float, Ghost | None] = (np.inf, None)
    weighted = background.weigh(images.values)
    for index, visit in enumerate(images.visits):
        if len(visit.turns) == 1:
            continue
        camera = images.with_visits([_OnCamera(each, each is visit) for each in images.visits])
        start = max(visit.on_camera(place)[visit.target], key=lambda at: camera.source(template, at) @ weighted)
        found = fit_sources(camera, template, background, [at_rest(start)])
        if found.fluxes[0] > 0 and found.misfit < best[0]:
            best = (found.misfit, Ghost(index, complex(found.places[0]), float(found.fluxes[0])))
    return best


def significance(
    ghost: Ghost, images: Images, template: Template, background: Background, values: np.ndarray
) -> float:
    """Its S/N in (N V,) values, beside a background that lacks it."""
    image = ghost.image(images, template)
    weighted = background.weigh(image)
    return float(weighted @ values / np.sqrt(abs(weighted @ image)))
