"""Growing a model of the sky: sources, a background, and the pixels that fit neither."""

from collections.abc import Sequence

import numpy as np

from estimator_tf.products.detection.background import PENALTY, Background, choose_background, level_only
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.sources import Sources, fit_sources
from estimator_tf.products.detection.template import Template
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_CORRECT, threshold

FIRM_SNR = 4.5
_MOST_SOURCES, _MOST_DEFECTS = 12, 0.05
TRUSTED_SCATTER = 1.25
_SHARPER = 9.0
"""In χ²: by this much one pixel must beat the PSF to be a defect.

Noise does that to one planet in a thousand.
"""


class Search:
    """The sky's model as it grows. Errors are `scale` times the stated ones."""

    def __init__(self, images: Images, template: Template, measured: bool, defects: Sequence[int] = ()) -> None:
        self.images, self.template, self._measured = images, template, measured
        self.defects = list(defects)
        self.scale, self._shapes = 1.0, images.sources(template, images.grid)
        self._weigh()
        self.start(level_only(images), np.zeros(0, complex))

    def _weigh(self) -> None:
        self._power, self._inflation = self.images.power(self._shapes)

    def start(self, background: Background, places: np.ndarray) -> None:
        self.background, information = background, background.information(self._shapes, self._power)
        visit = self.images.visits[0]
        known = information > 1e-6 * self._power.max()
        self._information = np.where(
            known & (visit.usable | visit.separates if self.images.as_camera else True), information, np.nan
        )
        self.error = np.sqrt(self._inflation / self._information)
        self.sources = fit_sources(self.images, self.template, background, places)

    @property
    def rest(self) -> np.ndarray:
        return self.images.values - self.sources.image

    @property
    def _smooth_scale(self) -> float:
        """The scale for broad patterns.

        Errors that pixels share do not average down in them, and are no clouds.
        """
        return self.scale * float(np.sqrt(max(np.median(self._inflation), 1)))

    @property
    def cost(self) -> float:
        return (
            self.sources.misfit / self._smooth_scale**2
            + self.background.cost
            + PENALTY * len(self.sources.places)
        )

    def snr(self, values: np.ndarray) -> np.ndarray:
        """(N,) by the stated errors."""
        return self._shapes @ self.background.weigh(values) / self._information / self.error

    def flux(self, values: np.ndarray) -> np.ndarray:
        """(N,) of a source at each place, for values with no background left."""
        return ratio(self._shapes @ self.images.weigh(values), self._power)

    def scores(self) -> np.ndarray:
        """(N V,) what the model leaves in each value, over its error."""
        return ratio(self.background.weigh(self.rest), np.sqrt(self.images.diagonal))

    def rescale(self) -> None:
        """Trust σ unless the map scatters clearly more."""
        scatter = _clipped_rms(self.snr(self.rest))
        independent = max(np.isfinite(self.error).sum() / self.template.width**2, 1)
        limit = max(TRUSTED_SCATTER, 1 + 3 / np.sqrt(2 * independent))
        self.scale = 1.0 if self._measured and scatter < limit else scatter

    def extract(self, least: float) -> None:
        """Add the highest peak and fit all sources again, until none reaches `least`."""
        places, tried = self.images.grid, np.zeros(len(self.images.grid), bool)
        for _ in range(2 * _MOST_SOURCES):
            while self._set_defect_aside():
                pass
            before, snr = self.sources, np.nan_to_num(self.snr(self.rest))
            wings = self.template.wings(np.abs(places - before.places[:, None])) * before.fluxes[:, None]
            snr[tried | ~(snr * self.error > wings.max(axis=0, initial=0))] = 0
            if len(before.places) == _MOST_SOURCES or snr.max() < 0.85 * least * self.scale:
                break
            self.keep(np.append(before.places, places[snr.argmax()]), least)
            if not before.misfit - self.sources.misfit > 1e-3 * self.scale**2:
                self.sources = before
                tried |= np.abs(places - places[snr.argmax()]) < self.template.width

    def keep(self, places: np.ndarray, least: float) -> None:
        """Fit sources there, and drop the weakest until all reach `least`."""
        self.sources = found = fit_sources(self.images, self.template, self.background, places)
        snr = found.fluxes / (self.scale * found.errors[0])
        if len(snr) and snr.min() < least:
            self.keep(np.delete(found.places, snr.argmin()), least)

    def _set_defect_aside(self) -> bool:
        """Rolls take a pixel's own light for the instrument's, and combined visits have had their search."""
        images, visit = self.images, self.images.visits[0]
        if (
            len(images.visits) > 1
            or visit.target.sum() > 1
            or len(self.defects) >= _MOST_DEFECTS * len(visit.pixels)
        ):
            return False
        views = len(visit.turns)
        scores = self.scores()[::views] / self.scale
        pixel, spread = int(np.abs(scores).argmax()), max(_clipped_rms(scores[visit.usable]), 1)
        near = np.abs(images.grid - images.on_sky[pixel * views]) < self.template.width
        rival = np.nan_to_num(np.abs(self.snr(self.rest)) * np.sqrt(self._inflation) / self.scale)[near].max(
            initial=0
        )
        peaks = np.abs(self.sources.fluxes) @ self.template.wings(
            np.abs(self.sources.places - images.on_sky[pixel * views])
        )
        size = (abs(scores[pixel]) - peaks * np.sqrt(images.diagonal[pixel * views]) / self.scale) / spread
        if size < threshold(TO_CORRECT, 2 * len(scores)) or scores[pixel] ** 2 < rival**2 + _SHARPER:
            return False
        self.defects.append(pixel)
        visit.ignore(pixel)
        self._weigh()
        self.start(Background(images, self.background.functions, self.background.parts), self.sources.places)
        return True

    def refine(self) -> tuple[float, Background, Sources]:
        """Choose the background under the present sources and the sources on it, in turn, until they agree."""
        for _ in range(3):
            before = (self.background.parts, len(self.sources.places))
            self.start(choose_background(self.images, self.rest, self._smooth_scale), self.sources.places)
            self.keep(self.sources.places, FIRM_SNR)
            self.extract(FIRM_SNR)
            if before == (self.background.parts, len(self.sources.places)):
                break
        return self.cost, self.background, self.sources


def _clipped_rms(snr: np.ndarray) -> float:
    """The r.m.s. of the values within 4 times it, approached from below so that planets cannot inflate it."""
    sizes = np.abs(snr[np.isfinite(snr)])
    if not len(sizes):
        return 1.0
    rms = 1.4826 * np.median(sizes)
    for _ in range(5):
        rms = np.sqrt(np.mean(sizes[sizes <= 4 * rms] ** 2))
    return max(float(rms), 1e-12)
