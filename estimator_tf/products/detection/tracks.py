"""Where a point source is in time: at rest, crossing the sky during a visit, or elsewhere in each visit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.template import Template
from hcil_sim.core.significance import TO_EXTEND, chi_square_threshold

_FIRST_PATH = 1e-3
"""Pixels. A path of zero is not fitted."""


class Track(NamedTuple):
    places: tuple[complex, ...]
    """One for all visits, or one for each. It is at the middle of any path."""
    paths: tuple[complex, ...] = ()
    """For each visit, from its first frame to its last; 0 where the source is at rest. Empty if it always is.
    """
    unequal: bool = False
    """Whether each visit has a flux of its own."""
    lead: int = 0
    """The visit that gives its `place`."""
    unsteady: bool = False
    """Whether each view has a flux of its own. It then has no path."""

    @property
    def place(self) -> complex:
        return self.place_in(self.lead)

    @property
    def at_rest(self) -> bool:
        return len(self.places) == 1 and not self.paths

    @property
    def motion(self) -> complex:
        """From the leading visit to the last, or else within the visits."""
        return self.places[-1] - self.place if len(self.places) > 1 else sum(self.paths, 0j)

    def place_in(self, visit: int) -> complex:
        return self.places[min(visit, len(self.places) - 1)]

    def path_in(self, visit: int) -> complex:
        return self.paths[visit] if self.paths else 0j

    def in_visits(self, visits: list[int]) -> "Track":
        """Were those the only ones."""
        places = tuple(map(self.place_in, visits)) if len(self.places) > 1 else self.places
        paths = tuple(map(self.path_in, visits))
        return Track(places, paths if any(paths) else (), self.unequal and len(visits) > 1, 0, self.unsteady)

    def shifted(self, step: complex) -> "Track":
        return self._replace(places=tuple(place + step for place in self.places))

    @property
    def unknowns(self) -> np.ndarray:
        """The places, and half of each path that is fitted."""
        return np.array([*self.places, *(path / 2 for path in self.paths if path)], complex)

    def with_unknowns(self, values: np.ndarray) -> "Track":
        halves = iter(values[len(self.places) :])
        paths = tuple(2 * complex(next(halves)) if path else 0j for path in self.paths)
        return self._replace(places=tuple(map(complex, values[: len(self.places)])), paths=paths)

    def cost(self, images: Images) -> float:
        """In χ², for what it has beyond one place and one flux."""
        extras = [2 * (len(self.places) - 1), *(2 for path in self.paths if path)]
        if self.unequal:
            extras.append(len(images.visits) - 1)
        if self.unsteady:
            extras.append(images.target_views - len(images.visits))
        return sum(chi_square_threshold(TO_EXTEND, count) for count in extras if count)

    def freer(self, images: Images) -> Iterator["Track"]:
        """The same track, each time with one more way to change."""
        count = len(images.visits)
        if count > 1 and not self.unequal:
            yield self._replace(unequal=True)
        if len(self.places) < count:
            yield self._replace(places=self.places * count)
        for index, visit in enumerate(images.visits):
            if visit.timing and not (self.unsteady or self.path_in(index)):
                paths = [self.path_in(other) for other in range(count)]
                paths[index] = _FIRST_PATH
                yield self._replace(paths=tuple(paths))
        if images.target_views > count and not (self.unsteady or self.paths):
            yield self._replace(unsteady=True)

    def image(self, images: Images, template: Template) -> np.ndarray:
        """(N V,) at unit flux."""
        parts = [
            visit.source(template, self.place_in(index), self.path_in(index))
            for index, visit in enumerate(images.visits)
        ]
        return np.concatenate(parts)

    def shapes(self, images: Images, template: Template) -> np.ndarray:
        """(m, N V) the image of each of its fluxes."""
        image = self.image(images, template)
        if self.unsteady:
            return images.by_view(image)
        return images.by_visit(image) if self.unequal else image[None]


def at_rest(place: complex) -> Track:
    return Track((complex(place),))


def places_of(tracks: tuple[Track, ...]) -> np.ndarray:
    return np.array([track.place for track in tracks], complex)


def distances(tracks: tuple[Track, ...], places: np.ndarray) -> np.ndarray:
    """(k, m) from the nearest of each track's places to m others. A place of NaN is infinitely far."""
    places = np.where(np.isnan(places), np.inf, places)
    rows = [np.abs(places - np.array(track.places)[:, None]).min(axis=0) for track in tracks]
    return np.reshape(rows, (len(tracks), len(places)))
