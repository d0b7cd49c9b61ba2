"""Ghosts: points of starlight that stay on the camera. Only another view can tell one from a planet."""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.sources import fit_sources
from estimator_tf.products.detection.template import Template

_SHAPE_DOUBT = 0.3
"""Of a ghost's peak: what a shift or a blur by half its width may add. A ghost is seldom in focus."""


class Ghost(NamedTuple):
    visit: int
    place: complex
    """On the camera."""
    flux: float

    def functions(self, images: Images, template: Template) -> np.ndarray:
        """(7, N V) of unit prior: its image, and the ways in which that may be wrong."""
        camera = _OnCamera(images, self.visit, images.values)
        image = camera.source(template, self.place)
        steps = template.width / 2 * np.exp(2j * np.pi * np.arange(6) / 6)
        changes = [_SHAPE_DOUBT * (camera.source(template, self.place + step) - image) for step in steps]
        return np.asarray(self.flux * np.array([image, *changes]))


class _OnCamera(Images):
    """The same errors with other values. Its sources stay on one visit's camera, and follow the star."""

    def __init__(self, images: Images, visit: int, values: np.ndarray) -> None:
        vars(self).update(vars(images))
        self.values = values
        self._visit = visit

    def source(self, template: Template, place: complex) -> np.ndarray:
        visit = self.visits[self._visit]
        image = np.zeros(len(self.values))
        on_camera = template.at(visit.pixels - place)
        image[self.parts[self._visit]] = np.outer(on_camera, visit.noise.views.flux).ravel()
        return image


def likeliest_ghost(
    images: Images, template: Template, background: Background, values: np.ndarray, place: complex
) -> tuple[float, Ghost | None]:
    """The one that best explains what looks like a source at a place on the sky, and the χ² that it leaves."""
    best: tuple[float, Ghost | None] = (np.inf, None)
    weighted = background.weigh(values)
    for index, visit in enumerate(images.visits):
        if len(visit.turns) == 1:
            continue
        camera = _OnCamera(images, index, values)
        starts = place * visit.turns[visit.target]
        pulls = [camera.source(template, start) @ weighted for start in starts]
        found = fit_sources(camera, template, background, starts[[np.argmax(pulls)]])
        if found.fluxes[0] > 0 and found.misfit < best[0]:
            best = (found.misfit, Ghost(index, complex(found.places[0]), float(found.fluxes[0])))
    return best


def significance(
    ghost: Ghost, images: Images, template: Template, background: Background, values: np.ndarray
) -> float:
    """Its S/N in (N V,) values, beside a background that lacks it."""
    image = _OnCamera(images, ghost.visit, values).source(template, ghost.place)
    weighted = background.weigh(image)
    return float(weighted @ values / np.sqrt(abs(weighted @ image)))
