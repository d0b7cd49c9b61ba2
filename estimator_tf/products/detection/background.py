"""All that a point source is measured beside: light on the sky, and the instrument's whole images.

Each part is a set of functions with a normal prior. A search marginalises over them, so a planet on top of
them keeps its flux, and loses only the significance that they really take from it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from estimator_tf.covariance import times
from estimator_tf.products.detection.disks import Disk
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.visit import Visit
from hcil_sim.core.scales import floored, ratio

PENALTY = 25.0
"""In χ², for each part and each source: that of a 5σ detection."""
_FREE_RANGE = 1e4
"""The prior of a free amount, over its error: flat, but for keeping it finite where rolls cannot see it."""


class Part(NamedTuple):
    name: str
    """Empty for a level, and for whatever else is always there."""
    functions: np.ndarray
    """(k, N V), scaled to have a unit prior."""
    weighted: np.ndarray
    """Those times the images' inverse covariance."""
    cost: float = 0.0
    """In χ², beside what their freedom takes from the evidence."""
    disk: Disk | None = None
    """If they are the slopes of one."""

    @classmethod
    def of(cls, images: Images, functions: np.ndarray, name: str = "") -> "Part":
        return cls(name, functions, images.weigh(functions), PENALTY if name else 0.0)

    def under(self, images: Images) -> "Part":
        return self._replace(weighted=images.weigh(self.functions))


class Background:
    def __init__(self, images: Images, on_sky: tuple[Part, ...], instrument: Part) -> None:
        """`instrument` is the declared starlight, a level and the ghosts."""
        self._images = images
        self.on_sky = on_sky
        self.instrument = instrument
        self.functions = np.vstack([part.functions for part in (*on_sky, instrument)])
        self.weighted = np.vstack([part.weighted for part in (*on_sky, instrument)])
        self.sky = self.functions[: len(self.functions) - len(instrument.functions)]
        matrix = self.weighted @ self.functions.T + np.eye(len(self.functions))
        self.covariance = np.linalg.inv(matrix)
        self.cost = float(np.linalg.slogdet(matrix)[1] + sum(part.cost for part in on_sky))

    @property
    def parts(self) -> tuple[str, ...]:
        """What the sky holds beside its level."""
        return tuple(dict.fromkeys(part.name for part in self.on_sky if part.name))

    @property
    def disk(self) -> Disk | None:
        return next((part.disk for part in self.on_sky if part.disk), None)

    def under(self, images: Images) -> "Background":
        """The same functions, with other errors."""
        return Background(
            images, tuple(part.under(images) for part in self.on_sky), self.instrument.under(images)
        )

    def with_sky(self, parts: tuple[Part, ...]) -> "Background":
        return Background(self._images, parts, self.instrument)

    def plus(self, *parts: Part) -> "Background":
        return self.with_sky((*self.on_sky, *parts))

    def beside(self, shapes: np.ndarray) -> "Background":
        """With any amount of (m, N V) shapes on the sky."""
        if not len(shapes):
            return self
        sizes = ratio(_FREE_RANGE, np.sqrt(shapes**2 @ self._images.diagonal))
        return self.plus(Part.of(self._images, sizes[:, None] * shapes))

    def with_ghosts(self, functions: list[np.ndarray]) -> "Background":
        """With these in place of any that it has."""
        instrument = np.vstack([_instrument_images(self._images), *functions])
        return Background(self._images, self.on_sky, Part.of(self._images, instrument))

    def in_visit(self, alone: Images, values: slice) -> "Background":
        """For the images of one visit, whose values those are."""

        def cut(part: Part) -> Part:
            return part._replace(functions=part.functions[:, values], weighted=part.weighted[:, values])

        return Background(alone, tuple(map(cut, self.on_sky)), cut(self.instrument))

    def light(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sky's and the instrument's (N V,) posterior means."""
        on_sky, in_instrument = np.split(self.amounts(values), [len(self.sky)])
        return on_sky @ self.sky, in_instrument @ self.instrument.functions

    def amounts(self, values: np.ndarray) -> np.ndarray:
        return values @ self.weighted.T @ self.covariance

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """(..., N V) values times the inverse covariance of noise and background together."""
        return self._images.weigh(values) - self.amounts(values) @ self.weighted

    def products(self, rows: np.ndarray) -> np.ndarray:
        """(m, m) of (m, N V) rows with each other, through the same."""
        overlap = rows @ self.weighted.T
        return np.asarray(self._images.products(rows) - overlap @ self.covariance @ overlap.T)

    def information(self, shapes: sparse.csr_array, power: np.ndarray) -> np.ndarray:
        """(m,) the information on the amount of each shape, of which `power` is that without a background."""
        overlap = times(shapes, self.weighted.T)
        return np.asarray(power - np.sum(overlap @ self.covariance * overlap, axis=1))


def level_only(images: Images) -> Background:
    """Each visit has a level of its own."""
    levels = np.zeros((len(images.visits), len(images.values)))
    for level, visit, part in zip(levels, images.visits, images.parts):
        error = np.sqrt(visit.usable.sum() / floored(visit.noise.photons.diagonal.sum()))
        level[part] = np.isfinite(visit.on_sky) * _FREE_RANGE * error
    return Background(images, (Part.of(images, levels),), Part.of(images, _instrument_images(images)))


def _instrument_images(images: Images) -> np.ndarray:
    return np.asarray(block_diag(*(freed(visit, visit.instrument_images()) for visit in images.visits)))


def freed(visit: Visit, shapes: np.ndarray) -> np.ndarray:
    """(m, N V) shapes, scaled so that a unit prior leaves their amounts free."""
    sizes = ratio(_FREE_RANGE, np.sqrt(shapes**2 @ visit.noise.photons.diagonal))
    return np.asarray(sizes[:, None] * shapes)
