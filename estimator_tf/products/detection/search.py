"""Growing a model of the scene: sources, a background, the instrument's light, and pixels that fit none."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from estimator_tf.products.detection.background import PENALTY, Background, level_only
from estimator_tf.products.detection.defects import SHARPER, lone_pixel
from estimator_tf.products.detection.disk_search import DiskFit, RingScan
from estimator_tf.products.detection.extended import WINGS, Chooser, Ringed
from estimator_tf.products.detection.flicker import flicker
from estimator_tf.products.detection.ghosts import Ghost, likeliest_ghost, significance
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.projection import Projection
from estimator_tf.products.detection.scene import NOTABLE_SHARE, Scene, speckle_shares, sure_snr
from estimator_tf.products.detection.sources import fit_sources, promised_gain
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.tracks import Track, at_rest
from estimator_tf.products.detection.wings import CLEAR, clearance, wings_at
from hcil_sim.core.scales import clipped_rms, ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

FIRM_SNR = 4.5
MOST_SOURCES = 12
_MOST_DEFECTS = 0.05
_TRUSTED_SCATTER = 1.25
_REFINEMENTS = 6
SOURCES_AT_ONCE = 3
_BLENDED = 1.5
"""Of the PSF's width. One source that moves cannot stand in for two that lie further apart."""
_RING_SHARE = 0.6
"""Of the sources' χ². The scan's coarse rings reach more of a true ring's, and less of a true point's."""


class Search:
    """The scene's model as it grows. Its methods replace its parts, so a shallow copy is a model of its own."""

    def __init__(
        self,
        images: Images,
        template: Template,
        defects: tuple[int, ...] = (),
        ghosts: tuple[Ghost, ...] = (),
        followed: tuple[Track, ...] = (),
    ) -> None:
        """The images are without those `defects` already. It starts with the sources `followed` over visits."""
        self.template = template
        self.defects = defects
        self.ghosts = ghosts
        self.scale = 1.0
        """On the errors. It stays 1 unless they are not `exact`."""
        self._shapes = images.sources(template, images.grid)
        self.followed = followed
        self.scan = RingScan(Projection(images, template))
        self.ringed: tuple[Ringed, ...] = ()
        """Sources outside the dark hole, of which only rings are fitted."""
        self._disk_fit: DiskFit | None = None
        self._weigh(images)
        self._start_anew()

    def _start_anew(self) -> None:
        self.start(self._with_ghosts(level_only(self.images), self.ghosts), self.followed)
        for index in range(len(self.followed)):
            self._try_freer(index)

    def _weigh(self, images: Images) -> None:
        self.images = images
        self._power, self._inflation = images.power(self._shapes)

    def _under(self, images: Images) -> None:
        """Go on with other errors."""
        if images is not self.images:
            self._weigh(images)
            self.start(self.background.under(images), self.sources.tracks)

    def start(self, background: Background, tracks: Sequence[Track]) -> None:
        self.background = background
        information = background.information(self._shapes, self._power)
        known = information > 1e-6 * self._power.max()
        visit = self.images.visits[0]
        if self.images.as_camera and not visit.several_views:
            known &= visit.usable
        self._information = np.where(known, information, np.nan)
        self.error = np.sqrt(self._inflation / self._information)
        self.sources = fit_sources(self.images, self.template, background, tracks)

    @property
    def scene(self) -> Scene:
        return Scene(
            self.images, self.template, self.background, self.sources.tracks, self.ghosts, self.scale, self.scan
        )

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
        changes = sum(track.cost(self.images) for track in self.sources.tracks)
        return float(misfit + self.background.cost + starlight + PENALTY * points + changes)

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
        """From what the sources leave. Where their wings may be wrong, that counts as no more than noise.

        A source outside the dark hole has no such licence. Its rings are all the evidence for it, and may be
        speckles themselves.
        """
        images = self.images
        rest = self.rest
        inside = images.depth_outside(self.sources.places) <= self.template.width
        wings = wings_at(self.template, self.sources, images.on_sky)[inside].max(axis=0, initial=0)
        photons = np.concatenate([visit.noise.photons.diagonal for visit in images.visits])
        extended = sum(self.background.light(rest))
        values = extended + (rest - extended) / np.sqrt(1 + photons * wings**2)
        self._under(images.with_starlight(self.template, values, self.background.functions))

    def extract(self, least: float, most: int = MOST_SOURCES) -> None:
        """Add the highest peak and fit all sources again, until none reaches `least` or `most` are added."""
        room = min(len(self.sources.tracks) + most, MOST_SOURCES) + len(self.ghosts)
        tried: list[complex] = []
        for _ in range(2 * MOST_SOURCES):
            while self._set_defect_aside():
                pass
            before = self.sources
            peak = (
                self._highest_peak(0.85 * least, tried)
                if len(before.tracks) + len(self.ghosts) < room
                else None
            )
            if peak is None:
                break
            self.keep(least, (*before.tracks, at_rest(peak)))
            if not before.misfit - self.sources.misfit > 1e-3 * self.scale**2:
                self.sources = before
                tried.append(peak)
            elif self.sources.tracks:
                index = int(np.abs(self.sources.places - peak).argmin())
                if not self._try_as_ghost(index):
                    self._try_freer(index)

    def _highest_peak(self, least: float, tried: list[complex]) -> complex | None:
        """In the dark hole, or of a source outside whose rings reach in. None if there is none of that S/N."""
        grid = self.images.grid
        width = self.template.width
        sources = self.sources
        snr = self.snr(self.rest) / self.scale
        peaks = np.nan_to_num(snr)
        for place in tried:
            peaks[np.abs(grid - place) < width] = 0

        wings = wings_at(self.template, sources, grid)
        in_wings = ~(peaks * self.scale * self.error > wings.max(axis=0, initial=0))
        index = int(peaks.argmax())
        if in_wings[index] and sources.tracks:
            center = sources.places[wings[:, index].argmax()]
            in_wings[index] = clearance(peaks[index], grid[index], center, width, grid, snr) < CLEAR
        peaks[in_wings] = 0

        beyond, beyond_snr = self._peak_beyond()
        if beyond_snr > peaks.max() and not any(abs(beyond - place) < width for place in tried):
            return beyond
        return complex(grid[peaks.argmax()]) if peaks.max() >= least else None

    def _peak_beyond(self) -> tuple[complex, float]:
        """The likeliest source outside the dark hole, and its S/N; 0 unless significant and clear of others."""
        if self.template.guessed or not self.images.exact:
            return 0j, 0.0
        projection = self.scan.projection
        weighted = self.background.weigh(self.rest)
        place, _ = projection.likeliest_beyond(weighted)
        image = self.images.source(self.template, place)
        information = self.background.products(image[None]).item()
        snr = ratio(image @ weighted, np.sqrt(abs(information)))
        wings = wings_at(self.template, self.sources, self.images.on_sky).max(axis=0, initial=0)
        by_wings = np.abs(image) @ wings > ratio(snr, np.sqrt(abs(information))) * image @ image
        if by_wings or snr < threshold(TO_EXTEND, projection.beyond.sum() / self.template.width**2):
            return place, 0.0
        return place, float(snr)

    def keep(self, least: float, tracks: Sequence[Track] | None = None) -> None:
        """Fit its sources, or these, and drop the weakest until all reach `least`."""
        tracks = self.sources.tracks if tracks is None else tracks
        self.sources = fit_sources(self.images, self.template, self.background, tracks)
        snr = self.sources.snr / self.scale
        if len(snr) and snr.min() < least:
            self.keep(least, self._others(int(snr.argmin())))
        else:
            self._join_nearest(least)

    def _join_nearest(self, least: float) -> None:
        """Each half of a source that was split has a high S/N, so a close pair must beat one source between."""
        tracks = self.sources.tracks
        places = self.sources.places
        if len(tracks) < 2:
            return
        apart = np.abs(places - places[:, None]) + np.diag(np.full(len(places), np.inf))
        pair = list(np.unravel_index(apart.argmin(), apart.shape))
        if apart.min() > _BLENDED * self.template.width or not all(tracks[index].at_rest for index in pair):
            return
        between = at_rest(np.average(places[pair], weights=np.abs(self.sources.fluxes[pair])))
        joined = [*(track for index, track in enumerate(tracks) if index not in pair), between]
        misfit = fit_sources(self.images, self.template, self.background, joined).misfit
        if misfit - self.sources.misfit < (least * self.scale) ** 2:
            self.keep(least, joined)

    def _others(self, index: int) -> tuple[Track, ...]:
        tracks = self.sources.tracks
        return (*tracks[:index], *tracks[index + 1 :])

    def _alone(self, index: int) -> Images:
        """With one source, and none of the others, in the values."""
        return self.images.with_values(self.rest + self.sources.images[index])

    def _try_freer(self, index: int) -> None:
        """A source may move, or change between visits, if that fits clearly better."""
        if not self.images.exact or self.sources.snr[index] < FIRM_SNR:
            return
        alone = self._alone(index)
        track = self.sources.tracks[index]
        as_it_is = promised_gain(alone, self.template, self.background, track)
        for freer in track.freer(self.images):
            needed = freer.cost(self.images) - track.cost(self.images)
            if promised_gain(alone, self.template, self.background, freer) < as_it_is + needed:
                continue
            tracks = list(self.sources.tracks)
            tracks[index] = freer
            sources = fit_sources(self.images, self.template, self.background, tracks)
            if self.sources.misfit - sources.misfit > needed * self._flicker(track, freer):
                self.sources = sources
                self._try_freer(index)
                return

    def _flicker(self, track: Track, freer: Track) -> float:
        """The factor by which speckles that come and go raise the χ² of a new path."""
        for index, visit in enumerate(self.images.visits):
            if freer.path_in(index) and not track.path_in(index):
                return float(flicker(visit, self.template, track.place_in(index), self.sources.places)[0])
        return 1.0

    def _with_ghosts(self, background: Background, ghosts: tuple[Ghost, ...]) -> Background:
        if not (ghosts or self.ghosts):
            return background
        return background.with_ghosts([ghost.functions(self.images, self.template) for ghost in ghosts])

    def _try_as_ghost(self, index: int) -> bool:
        """A source becomes a ghost if that fits clearly better. Views that cannot tell leave it a source."""
        sources = self.sources
        several_views = any(visit.several_views for visit in self.images.visits)
        if not (several_views and self.images.exact) or len(self.ghosts) == MOST_SOURCES:
            return False
        misfit, ghost = likeliest_ghost(
            self._alone(index), self.template, self.background, sources.places[index]
        )
        if ghost is None or misfit + SHARPER >= self.background.products(self.rest[None]).item():
            return False
        self.ghosts = (*self.ghosts, ghost)
        self.start(self._with_ghosts(self.background, self.ghosts), self._others(index))
        return True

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
            self.start(self._with_ghosts(self.background, firm), self.sources.tracks)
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
        sure: tuple[Track, ...] = ()
        for index in np.argsort(-sources.snr):
            self.start(self.background, (*sure, sources.tracks[index]))
            self.learn_starlight()
            share = speckle_shares(self.scene, self.sources.places[-1:]).speckles[0]
            if self.sources.snr[-1] < sure_snr(share):
                self.start(self.background, sure)
                self.choose_background()
                self.learn_starlight()
                return
            sure = self.sources.tracks

    def choose_background(self) -> None:
        level = self._with_ghosts(level_only(self.images), self.ghosts)
        chooser = Chooser(self.images, level, self.sources, self._smooth_scale, self._disk_fit)
        before = self.sources
        self.start(chooser.background(self.template, self.scan, self.ringed), before.tracks)
        if WINGS in self.background.parts:
            # A source outside the dark hole gives way to its own rings, which then stay.
            outside = self.images.depth_outside(before.places) > self.template.width
            lost = np.flatnonzero(outside & (self.sources.snr < FIRM_SNR))
            self.ringed += tuple((before.tracks[index], before.fluxes[index]) for index in lost)
        self._disk_fit = chooser.disk_fit

    def _outline(self) -> tuple[object, ...]:
        return self.background.parts, len(self.sources.places), len(self.ghosts), self.defects

    def may_hide_a_ring(self) -> bool:
        """Whether a ring explains much of what its weakest sources do, or the starlight may hold the rest of
        one.
        """
        sources = self.sources
        if not sources.tracks:
            return False
        if len(sources.tracks) > 1 and any(self.images.starlight_in_use):
            return True
        order = np.argsort(sources.snr)
        weighted = self.background.weigh(self.rest + np.cumsum(sources.images[order], axis=0))
        by_rings = np.array([self.scan.scores(each).max() ** 2 for each in weighted])
        weakest = self.rest + sources.images[order[0]]
        by_rings[0] = self.scan.starts(self.background, weakest)[1] ** 2
        return bool(np.any(by_rings > _RING_SHARE * np.cumsum(sources.snr[order] ** 2)))

    def with_background_first(self) -> "Search":
        """The model that grows if extended light is fitted before any source; this one if it is the same."""
        other = copy(self)
        other._start_anew()
        for _ in range(2):
            other.choose_background()
            other.keep(FIRM_SNR)
            other.extract(FIRM_SNR, max(len(self.sources.places) - len(other.sources.places), 1))
        if other._outline() == self._outline() and other.cost > self.cost - SHARPER:
            return self
        other.refine()
        return other

    def with_starlight_first(self) -> "Search":
        """Extended light that went first may have taken the instrument's own. So that gets its turn without it.

        The extended light stays only if it is still clearly needed.
        """
        if not (self.background.parts and self.images.exact):
            return self
        other = copy(self)
        level = tuple(part for part in self.background.on_sky if not part.name)
        other.start(self.background.with_sky(level), self.sources.tracks)
        if not other.sources.tracks:
            other.extract(FIRM_SNR, 1)
        other.learn_starlight()
        other.keep(FIRM_SNR)
        if other.cost > self.cost + PENALTY:
            return self
        other.refine()
        return other if self._yields_to(other) else self

    def _yields_to(self, other: "Search") -> bool:
        """Extended light must clearly beat a model that has none."""
        margin = SHARPER if not other.background.parts else 0
        return other.cost < self.cost + margin

    def with_more_sources(self) -> "Search":
        """Extended light bends to take in a point that was not yet fitted. So points get their turn before it.

        They are sought beside the bare disk, and beside nothing. The model with them stays if it is likelier.
        """
        level = tuple(part for part in self.background.on_sky if not part.name)
        disk = tuple(part for part in self.background.on_sky if part.disk)
        trials = [(*level, *disk), level] if disk else [level]
        for parts in trials:
            if len(parts) == len(self.background.on_sky):
                continue
            other = copy(self)
            other.start(self.background.with_sky(parts), self.sources.tracks)
            other.extract(FIRM_SNR, SOURCES_AT_ONCE)
            if len(other.sources.tracks) <= len(self.sources.tracks):
                continue
            other.choose_background()
            other.keep(FIRM_SNR)
            if len(other.sources.tracks) <= len(self.sources.tracks):
                continue
            other.refine()
            if self._yields_to(other) and len(other.sources.tracks) > len(self.sources.tracks):
                return other.with_more_sources()
        return self

    def refine(self) -> None:
        """Choose the background, the sources and the starlight in turn, until they agree.

        Sources come a few at a time, so that they take up few speckles before the starlight has its turn.
        """
        learned_at = None
        for _ in range(_REFINEMENTS):
            self.choose_background()
            self.keep(FIRM_SNR)
            if learned_at is not None or not len(self.sources.places):
                self.extract(FIRM_SNR, SOURCES_AT_ONCE)
            if self._outline() == learned_at:
                return
            learned_at = self._outline()
            self.learn_starlight()
            self._drop_faint_ghosts()
            self.keep(FIRM_SNR)
        self.extract(FIRM_SNR)
