"""Choosing the extended light that the data ask for: a slope, clouds, a disk, and a bright source's rings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator_tf.covariance import likeliest_variance
from estimator_tf.products.detection.background import PENALTY, Background, Part
from estimator_tf.products.detection.disk_search import DiskFit, RingScan, likeliest_disk
from estimator_tf.products.detection.disks import FLUX, further_rings, uneven_light
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.sources import Sources, fit_sources
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.tracks import Track, at_rest
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import threshold

Ringed = tuple[Track, float]
"""A source's track and its flux."""
WINGS = "the rings of a bright source"
_FALSE_REST = 0.01
"""The chance that noise adds to a disk. It is that of starlight, which would take the rest of a disk."""
_CLOUD_STEP = 1.4
"""In λ/D. Clouds are wider than the PSF, or they would be planets."""
_PATCH_SIZES = (1.3, 2.6)
"""In steps of the clouds."""
_PATCH_EDGE = 0.01
_MOST_FUNCTIONS = 250
_WING_STEP = 0.25
"""Of the PSF's width: four to each of its rings."""
_WING_SNR = 3.0
_BEYOND_A_POINT = 0.25
"""Of a disk's χ². A PSF that is wrong by half, in the r.m.s., leaves as much."""
_FLUX_RANGE = 10.0
"""The prior of a disk's flux over what was fitted, and the widest of other light's over all there is."""


class _Choice(NamedTuple):
    """Of parts, on top of a level and the sources."""

    background: Background
    gain: float
    """Twice the logarithm of their evidence, less their penalties."""


class Chooser:
    def __init__(
        self, images: Images, level: Background, sources: Sources, scale: float, last: DiskFit | None = None
    ) -> None:
        """The errors are `scale` times the stated. The sources' fluxes are free: they may be parts of it."""
        self.disk_fit = last
        """The last that was tried, whether or not it was chosen."""
        self._images = images
        self._level = level
        self._sources = sources
        self._values = (images.values - sources.image) / scale
        self._start = _Choice(level.beside(sources.images), 0.0)
        self._misfit = level.products(self._values[None]).item()

    def background(self, template: Template, scan: RingScan, ringed: Sequence[Ringed] = ()) -> Background:
        """`ringed` are further sources, of which only the rings show."""
        places = self._images.on_sky / self._images.resolution
        wings = _wing_functions(
            self._images, template, [*zip(self._sources.tracks, self._sources.fluxes), *ringed]
        )
        options = {"a slope": _slopes(places), WINGS: wings}
        parts = [Part.of(self._images, each, name) for name, each in options.items() if len(each)]
        parts += self._clouds(places)
        best = self._grown(self._start, parts)

        start = self._start.background
        starts, snr = scan.starts(start, self._values)
        hinted = snr > scan.hint or {"a slope", "clouds", "a patch"} & set(best.background.parts)
        fit = likeliest_disk(scan.projection, starts, start, self._values, self.disk_fit) if hinted else None
        self.disk_fit = fit
        if fit and fit.gain > _disk_penalty(fit) and not self._is_a_point(template, scan, fit):
            for name, build in (("uneven light in the disk", uneven_light), ("further rings", further_rings)):
                functions = build(scan.projection, fit.disk)
                if len(functions):
                    parts.append(
                        Part.of(self._images, functions, name)._replace(cost=threshold(_FALSE_REST) ** 2)
                    )
            best = max(best, self._grown(self._with_disk(scan, fit), parts), key=lambda choice: choice.gain)
        return self._level.plus(*(part for part in best.background.on_sky if part.name))

    def _clouds(self, places: np.ndarray) -> list[Part]:
        """All over the dark hole, and in patches of two sizes about the strongest."""
        centers, step = _cloud_centers(places)
        functions = np.nan_to_num(np.exp(-(np.abs(places - centers[:, None]) ** 2) / (1.3 * step**2)))
        clouds = Part.of(self._images, functions, "clouds")
        pulls = functions @ self._start.background.weigh(self._values)
        scores = ratio(pulls, np.sqrt(np.abs(np.sum(clouds.weighted * functions, axis=1))))
        parts = [clouds]
        for size in _PATCH_SIZES:
            window = np.exp(-((np.abs(centers - centers[scores.argmax()]) / (size * step)) ** 2))
            near = window > _PATCH_EDGE
            sizes = window[near, None]
            parts.append(Part("a patch", sizes * functions[near], sizes * clouds.weighted[near], PENALTY))
        return parts

    def _is_a_point(self, template: Template, scan: RingScan, fit: DiskFit) -> bool:
        """One end of a ring that is edge-on may be all that shows. The vetting then judges it as a source."""
        projection = scan.projection
        background = self._start.background
        image = fit.slopes[FLUX]
        scores = ratio(projection.pulls(background.weigh(image)), np.sqrt(projection.power)) * projection.seen
        start = at_rest(projection.places[scores.argmax()])
        as_point = fit_sources(self._images.with_values(image), template, background, [start])
        return bool(as_point.misfit < _BEYOND_A_POINT * background.products(image[None]).item())

    def _with_disk(self, scan: RingScan, fit: DiskFit) -> _Choice:
        """It is linear in small changes of its parameters. Its penalty stands for all their freedom."""
        disk = fit.disk
        sizes = disk.prior(scan.projection)[1].copy()
        sizes[FLUX] = _FLUX_RANGE * disk.parameters[FLUX]
        name = "a ring" if disk.is_ring else "a smooth disk"
        part = Part.of(self._images, sizes[:, None] * fit.slopes, name)._replace(cost=0.0, disk=disk)
        volume = self._level.plus(part).cost - self._level.cost
        part = part._replace(cost=_disk_penalty(fit) - volume)
        return _Choice(self._start.background.plus(part), fit.gain - _disk_penalty(fit))

    def _grown(self, choice: _Choice, parts: list[Part]) -> _Choice:
        """Add the part that raises the evidence most, while that is by more than its penalty."""
        background, total = choice
        waiting = list(parts)
        while waiting:
            trials = [self._evidence(background, part) for part in waiting]
            index = int(np.argmax([gain - part.cost for (gain, _), part in zip(trials, waiting)]))
            gain, variance = trials[index]
            if gain < waiting[index].cost:
                break
            part = waiting.pop(index)
            size = np.sqrt(variance)
            background = background.plus(
                part._replace(functions=size * part.functions, weighted=size * part.weighted)
            )
            total += gain - part.cost
        return _Choice(background, total)

    def _evidence(self, background: Background, part: Part) -> tuple[float, float]:
        """Twice the log of the largest evidence for a further part, and its variance there."""
        weighted = part.weighted - background.amounts(part.functions) @ background.weighted
        # Functions that nearly repeat the others' could fit anything, by amounts that are vast and cancel.
        most = ratio(_FLUX_RANGE**2 * self._misfit, np.sum(part.weighted * part.functions, axis=1).max())
        return likeliest_variance(weighted @ part.functions.T, weighted @ self._values, most)


def _disk_penalty(fit: DiskFit) -> float:
    """That of any part, and what noise gives its parameters."""
    return PENALTY + len(fit.disk.parameters)


def _wing_functions(images: Images, template: Template, sources: Sequence[Ringed]) -> np.ndarray:
    """(k, N V) any round profile about each source, as far out as the template's error could pass the noise."""
    noise = 1 / np.sqrt(floored(np.median(images.diagonal[images.usable])))
    step = _WING_STEP * template.width
    seen_at = np.nan_to_num(images.on_sky, nan=np.inf)
    functions = []
    for track, flux in sources:
        distances = np.concatenate(
            [np.abs(seen_at[part] - track.place_in(index)) for index, part in enumerate(images.parts)]
        )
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


def _cloud_centers(places: np.ndarray) -> tuple[np.ndarray, float]:
    """And the step between them."""
    step = _CLOUD_STEP
    seen = places[np.isfinite(places)]
    while len(np.unique(np.round(seen / step))) > _MOST_FUNCTIONS:
        step *= 1.2
    return np.unique(np.round(seen / step)) * step, step
