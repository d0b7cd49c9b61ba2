"""Extended light on the sky: a level, and whichever of a slope, a ring and smooth clouds the data ask for.

Each is a set of functions with one prior variance. A search marginalises over them, so a planet on top of
them keeps its flux, and loses only the significance that they really take from it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from estimator_tf.covariance import likeliest_variance, times
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.visit import Visit
from hcil_sim.core.scales import floored, ratio

PENALTY = 25.0
"""In χ², for each part and each source: that of a 5σ detection."""
_RING_STEP, _CLOUD_STEP, _MOST_FUNCTIONS = 0.5, 1.4, 250
"""In λ/D. A ring may be as thin as the PSF, but clouds are wider, or they would be planets."""
_WING_STEP = 0.25
"""Of the PSF's width: four to each of its rings."""
_WING_SNR = 3.0
_AXIS_RATIOS, _ANGLES = (0.9, 0.8, 0.68, 0.55, 0.42, 0.3), 12
_LEVEL_RANGE = 1e4
"""The level's prior, over a pixel's error: flat, but for keeping it finite where rolls cannot see it."""


class Background:
    """All that a source is measured beside, as (k, N V) functions that are scaled to have a unit prior."""

    def __init__(
        self, images: Images, sky: np.ndarray, instrument: np.ndarray, parts: tuple[str, ...] = ()
    ) -> None:
        """`sky` is the light on the sky. `instrument` is the declared starlight, a level and the ghosts."""
        self._images = images
        self.sky = sky
        self.instrument = instrument
        self.parts = parts
        self.functions = np.vstack([sky, instrument])
        self.weighted = images.weigh(self.functions)
        matrix = self.weighted @ self.functions.T + np.eye(len(self.functions))
        self.covariance = np.linalg.inv(matrix)
        self.cost = np.linalg.slogdet(matrix)[1] + PENALTY * len(parts)

    def under(self, images: Images) -> "Background":
        """The same functions, with other errors."""
        return Background(images, self.sky, self.instrument, self.parts)

    def plus(self, functions: np.ndarray, *parts: str) -> "Background":
        """With more on the sky."""
        return Background(self._images, np.vstack([self.sky, functions]), self.instrument, self.parts + parts)

    def with_ghosts(self, functions: list[np.ndarray]) -> "Background":
        """With these in place of any that it has."""
        instrument = np.vstack([_instrument_images(self._images), *functions])
        return Background(self._images, self.sky, instrument, self.parts)

    def light(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sky's and the instrument's (N V,) posterior means."""
        on_sky, in_instrument = np.split(self.amounts(values), [len(self.sky)])
        return on_sky @ self.sky, in_instrument @ self.instrument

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
        level[part] = np.isfinite(visit.on_sky) * _LEVEL_RANGE * error
    return Background(images, levels, _instrument_images(images))


def _instrument_images(images: Images) -> np.ndarray:
    return np.asarray(block_diag(*(freed(visit, visit.instrument_images()) for visit in images.visits)))


def freed(visit: Visit, shapes: np.ndarray) -> np.ndarray:
    """(m, N V) shapes, scaled so that a unit prior leaves their amounts free."""
    sizes = ratio(_LEVEL_RANGE, np.sqrt(shapes**2 @ visit.noise.photons.diagonal))
    return np.asarray(sizes[:, None] * shapes)


def choose_background(
    images: Images, background: Background, values: np.ndarray, scale: float, wings: np.ndarray
) -> Background:
    """Add parts to a level while each raises the evidence by more than its penalty.

    The errors are `scale` times the stated. `wings` are the sources' `wing_functions`.
    """
    places = images.on_sky / images.resolution
    parts = {"a slope": _slopes(places), "clouds": _clouds(places)}
    parts["a ring"] = _ring(places, *_likeliest_ring(images, places, background.weigh(values)))
    if len(wings):
        parts["the rings of a bright source"] = wings
    while parts:
        trials = {name: _evidence(background, functions, values / scale) for name, functions in parts.items()}
        name = max(trials, key=lambda each: trials[each][0])
        if trials[name][0] < PENALTY:
            break
        added = np.sqrt(trials[name][1]) * parts.pop(name)
        background = background.plus(added, name)
    return background


def _evidence(background: Background, functions: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Twice the log of the largest evidence for more functions, and their variance there."""
    weighted = background.weigh(functions)
    return likeliest_variance(weighted @ functions.T, weighted @ values)


def wing_functions(images: Images, template: Template, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """(k, N V) any round profile about each source, as far out as the template's error could pass the noise."""
    noise = 1 / np.sqrt(floored(np.median(images.diagonal[images.usable])))
    step = _WING_STEP * template.width
    functions = []
    for place, flux in zip(places, fluxes):
        distances = np.abs(np.nan_to_num(images.on_sky, nan=np.inf) - place)
        knots = np.arange(template.width, distances[np.isfinite(distances)].max(), step)
        sizes = flux * template.wings(knots)
        # A ring of many pixels shows a small part of one pixel's noise.
        shown = sizes * np.sqrt(2 * np.pi * knots * step) > _WING_SNR * noise
        profiles = np.exp(-(((distances - knots[shown, None]) / step) ** 2) / 1.3)
        functions.extend(sizes[shown, None] * profiles)
    return np.reshape(functions[:_MOST_FUNCTIONS], (-1, len(images.values)))


def _slopes(places: np.ndarray) -> np.ndarray:
    z = places - np.nanmean(places)
    z /= floored(np.nanmax(np.abs(z)))
    return np.nan_to_num([z.real, z.imag, np.abs(z) ** 2, (z * z).real, (z * z).imag])


def _clouds(places: np.ndarray) -> np.ndarray:
    step, seen = _CLOUD_STEP, places[np.isfinite(places)]
    while len(centers := np.unique(np.round(seen / step)) * step) > _MOST_FUNCTIONS:
        step *= 1.2
    return np.nan_to_num(np.exp(-(np.abs(places - centers[:, None]) ** 2) / (1.3 * step**2)))


def _radii(places: np.ndarray, aspect: float, angle: float) -> np.ndarray:
    turned = places * np.exp(-1j * angle)
    return np.hypot(turned.real, turned.imag / aspect) * np.sqrt(aspect)


def _ring(places: np.ndarray, aspect: float, angle: float) -> np.ndarray:
    """Any profile along ellipses about the star, which may be brighter on one side."""
    radii, side = _radii(places, aspect, angle), np.exp(1j * np.angle(places))
    step = max(_RING_STEP * np.sqrt(aspect), 3 * (np.nanmax(radii) - np.nanmin(radii)) / _MOST_FUNCTIONS)
    knots = np.arange(np.nanmin(radii), np.nanmax(radii) + step, step)
    profiles = np.exp(-(((radii - knots[:, None]) / step) ** 2) / 1.3)
    return np.nan_to_num(np.vstack([profiles, 0.4 * profiles * side.real, 0.4 * profiles * side.imag]))


def _likeliest_ring(images: Images, places: np.ndarray, pull: np.ndarray) -> tuple[float, float]:
    """The ellipses along which the weighted values add up best."""
    seen, weights = np.isfinite(places), images.diagonal

    def power(shape: tuple[float, float]) -> float:
        radii = _radii(places[seen], *shape)
        bins = (radii / max(_RING_STEP / 2, radii.max() / 1000)).astype(int)
        return float(np.sum(ratio(np.bincount(bins, pull[seen]) ** 2, np.bincount(bins, weights[seen])) - 1))

    def nearby(aspect: float, angle: float, step: float) -> Iterator[tuple[float, float]]:
        return ((min(aspect + a * step, 1), angle + 2 * b * step) for a in (0, -1, 1) for b in (0, -1, 1))

    shapes = [(1.0, 0.0), *((aspect, np.pi * k / _ANGLES) for aspect in _AXIS_RATIOS for k in range(_ANGLES))]
    best = max(shapes, key=power)
    for step in (0.05, 0.03, 0.02, 0.01):
        best = max(nearby(*best, step), key=power)
    return best
