"""Growing a model of the scene: sources, a background, the instrument's light, and pixels that fit none."""

from copy import copy

import numpy as np

from estimator_tf.products.detection.background import (
    PENALTY,
    Background,
    choose_background,
    level_only,
    wing_functions,
)
from estimator_tf.products.detection.defects import SHARPER, lone_pixel
from estimator_tf.products.detection.ghosts import Ghost, likeliest_ghost, significance
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.scene import NOTABLE_SHARE, Scene, speckle_shares, sure_snr
from estimator_tf.products.detection.sources import fit_sources
from estimator_tf.products.detection.template import Template
from hcil_sim.core.scales import clipped_rms, ratio

FIRM_SNR = 4.5
_MOST_SOURCES = 12
_MOST_DEFECTS = 0.05
_TRUSTED_SCATTER = 1.25
_REFINEMENTS = 6
SOURCES_AT_ONCE = 3


class Search:
    """The scene's model as it grows. Its methods replace its parts, so a shallow copy is a model of its own."""

    def __init__(
        self, images: Images, template: Template, defects: tuple[int, ...] = (), ghosts: tuple[Ghost, ...] = ()
    ) -> None:
        """The images are without those `defects` already."""
        self.template = template
        self.defects = defects
        self.ghosts = ghosts
        self.scale = 1.0
        """On the errors. It stays 1 unless they are not `exact`."""
        self._shapes = images.sources(template, images.grid)
        self._weigh(images)
        self.start(self._with_ghosts(level_only(images), ghosts), np.zeros(0, complex))

    def _weigh(self, images: Images) -> None:
        self.images = images
        self._power, self._inflation = images.power(self._shapes)

    def _under(self, images: Images) -> None:
        """Go on with other errors."""
        if images is not self.images:
            self._weigh(images)
            self.start(self.background.under(images), self.sources.places)

    def start(self, background: Background, places: np.ndarray) -> None:
        self.background = background
        information = background.information(self._shapes, self._power)
        known = information > 1e-6 * self._power.max()
        visit = self.images.visits[0]
        if self.images.as_camera and not visit.several_views:
            known &= visit.usable
        self._information = np.where(known, information, np.nan)
        self.error = np.sqrt(self._inflation / self._information)
        self.sources = fit_sources(self.images, self.template, background, places)

    @property
    def scene(self) -> Scene:
        return Scene(self.images, self.template, self.background, self.sources.places, self.ghosts, self.scale)

    @property
    def rest(self) -> np.ndarray:
        return self.images.values - self.sources.image

    @property
    def _smooth_scale(self) -> float:
        """For broad patterns. Errors that pixels share do not average down in them, and are no clouds."""
        return self.scale * float(np.sqrt(max(np.median(self._inflation), 1)))

    @property
    def cost(self) -> float:
        """Minus twice the logarithm of the evidence, but for a constant."""
        misfit = self.sources.misfit / self._smooth_scale**2
        starlight = sum(visit.noise.cost for visit in self.images.visits)
        points = len(self.sources.places) + len(self.ghosts) + len(self.defects)
        return float(misfit + self.background.cost + starlight + PENALTY * points)

    def snr(self, values: np.ndarray) -> np.ndarray:
        """(N,) by the stated errors."""
        return self._shapes @ self.background.weigh(values) / self._information / self.error

    def flux(self, values: np.ndarray) -> np.ndarray:
        """(N,) of a source at each place, for values with no background left."""
        return ratio(self._shapes @ self.images.weigh(values), self._power)

    def rescale(self, measured: bool) -> None:
        """For errors that are not `exact`. If they were `measured`, trust them unless the map scatters more."""
        scatter = clipped_rms(self.snr(self.rest))
        independent = max(np.isfinite(self.error).sum() / self.template.width**2, 1)
        limit = max(_TRUSTED_SCATTER, 1 + 3 / np.sqrt(2 * independent))
        self.scale = 1.0 if measured and scatter < limit else scatter

    def learn_starlight(self) -> None:
        """From what the sources leave. Where their wings may be wrong, that counts as no more than noise."""
        images = self.images
        rest = self.rest
        distances = np.abs(np.nan_to_num(images.on_sky, nan=np.inf) - self.sources.places[:, None])
        wings = np.max(np.abs(self.sources.fluxes[:, None]) * self.template.wings(distances), axis=0, initial=0)
        photons = np.concatenate([visit.noise.photons.diagonal for visit in images.visits])
        extended = sum(self.background.light(rest))
        values = extended + (rest - extended) / np.sqrt(1 + photons * wings**2)
        self._under(images.with_starlight(self.template, values, self.background.functions))

    def extract(self, least: float, most: int = _MOST_SOURCES) -> None:
        """Add the highest peak and fit all sources again, until none reaches `least` or `most` are added."""
        room = min(len(self.sources.places) + most, _MOST_SOURCES) + len(self.ghosts)
        places = self.images.grid
        tried = np.zeros(len(places), bool)
        for _ in range(2 * _MOST_SOURCES):
            while self._set_defect_aside():
                pass
            before = self.sources
            snr = np.nan_to_num(self.snr(self.rest))
            wings = self.template.wings(np.abs(places - before.places[:, None])) * before.fluxes[:, None]
            snr[tried | ~(snr * self.error > wings.max(axis=0, initial=0))] = 0
            if len(before.places) + len(self.ghosts) >= room or snr.max() < 0.85 * least * self.scale:
                break
            peak = places[snr.argmax()]
            self.keep(np.append(before.places, peak), least)
            if not before.misfit - self.sources.misfit > 1e-3 * self.scale**2:
                self.sources = before
                tried |= np.abs(places - peak) < self.template.width
            elif len(self.sources.places):
                self._try_as_ghost(int(np.abs(self.sources.places - peak).argmin()))

    def keep(self, places: np.ndarray, least: float) -> None:
        """Fit sources there, and drop the weakest until all reach `least`."""
        self.sources = fit_sources(self.images, self.template, self.background, places)
        snr = self.sources.fluxes / (self.scale * self.sources.errors[0])
        if len(snr) and snr.min() < least:
            self.keep(np.delete(self.sources.places, snr.argmin()), least)

    def _with_ghosts(self, background: Background, ghosts: tuple[Ghost, ...]) -> Background:
        if not (ghosts or self.ghosts):
            return background
        return background.with_ghosts([ghost.functions(self.images, self.template) for ghost in ghosts])

    def _try_as_ghost(self, index: int) -> None:
        """A source becomes a ghost if that fits clearly better. Views that cannot tell leave it a source."""
        sources = self.sources
        several_views = any(visit.several_views for visit in self.images.visits)
        if not (several_views and self.images.exact) or len(self.ghosts) == _MOST_SOURCES:
            return
        place = sources.places[index]
        values = self.rest + sources.fluxes[index] * self.images.source(self.template, place)
        misfit, ghost = likeliest_ghost(self.images, self.template, self.background, values, place)
        if ghost and misfit + SHARPER < sources.misfit:
            self.ghosts = (*self.ghosts, ghost)
            self.start(self._with_ghosts(self.background, self.ghosts), np.delete(sources.places, index))

    def _drop_faint_ghosts(self) -> None:
        if not self.ghosts:
            return
        without = self.background.with_ghosts([])
        firm = tuple(
            ghost
            for ghost in self.ghosts
            if significance(ghost, self.images, self.template, without, self.rest) > FIRM_SNR
        )
        if firm != self.ghosts:
            self.start(self._with_ghosts(self.background, firm), self.sources.places)
            self.ghosts = firm

    def _set_defect_aside(self) -> bool:
        """Combined visits have had their search."""
        images = self.images
        visit = images.visits[0]
        if len(images.visits) > 1 or len(self.defects) >= _MOST_DEFECTS * len(visit.pixels):
            return False
        weighted = self.background.weigh(self.rest)
        formal_snr = self._shapes @ weighted / np.sqrt(self._information)
        pixel = lone_pixel(images, self.template, self.sources, weighted, formal_snr, self.scale)
        if pixel is None:
            return False
        self.defects = (*self.defects, pixel)
        self._under(images.with_visits([visit.without([pixel])]))
        return True

    def weigh_sources_as_speckles(self) -> None:
        """Where the map holds steady speckles that no view tells from sources, those may be its brightest.

        So they join the starlight. Strongest first, each is a source again if it stands clear of what all the
        others imply.
        """
        sources = self.sources
        if not (len(sources.places) and any(self.images.starlight_in_use)):
            return
        places = np.append(sources.places, self.scene.sampled_places)
        if speckle_shares(self.scene, places).unexplained.max() < NOTABLE_SHARE:
            return
        sure = np.zeros(0, complex)
        for place in sources.places[np.argsort(-sources.fluxes / sources.errors[0])]:
            self.start(self.background, np.append(sure, place))
            self.learn_starlight()
            share = speckle_shares(self.scene, self.sources.places[-1:]).speckles[0]
            if self.sources.fluxes[-1] < sure_snr(share) * self.sources.errors[0, -1]:
                self.start(self.background, sure)
                self.choose_background()
                self.learn_starlight()
                return
            sure = self.sources.places

    def choose_background(self) -> None:
        level = self._with_ghosts(level_only(self.images), self.ghosts)
        wings = wing_functions(self.images, self.template, self.sources.places, self.sources.fluxes)
        background = choose_background(self.images, level, self.rest, self._smooth_scale, wings)
        self.start(background, self.sources.places)

    def _outline(self) -> tuple[object, ...]:
        return self.background.parts, len(self.sources.places), len(self.ghosts), self.defects

    def with_background_first(self) -> "Search":
        """The model that grows if extended light is fitted before any source; this one if it is the same."""
        other = copy(self)
        other.start(self._with_ghosts(level_only(self.images), self.ghosts), np.zeros(0, complex))
        for _ in range(2):
            other.choose_background()
            other.keep(other.sources.places, FIRM_SNR)
            other.extract(FIRM_SNR, max(len(self.sources.places) - len(other.sources.places), 1))
        if other._outline() == self._outline() and other.cost > self.cost - SHARPER:
            return self
        other.refine()
        return other

    def refine(self) -> None:
        """Choose the background, the sources and the starlight in turn, until they agree.

        Sources come a few at a time, so that they take up few speckles before the starlight has its turn.
        """
        learned_at = None
        for _ in range(_REFINEMENTS):
            self.choose_background()
            self.keep(self.sources.places, FIRM_SNR)
            if learned_at is not None or not len(self.sources.places):
                self.extract(FIRM_SNR, SOURCES_AT_ONCE)
            if self._outline() == learned_at:
                return
            learned_at = self._outline()
            self.learn_starlight()
            self._drop_faint_ghosts()
            self.keep(self.sources.places, FIRM_SNR)
        self.extract(FIRM_SNR)
