"""Point sources, fitted together above a background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.tracks import Track, places_of
from hcil_sim.core.scales import floored, ratio

_NUDGE = 0.02
_STEPS = 12
_POSITION_PRIOR = 2.0
"""Pixels. It keeps a source that the data hardly place from wandering off."""


class Sources(NamedTuple):
    tracks: tuple[Track, ...]
    fluxes: np.ndarray
    """(k,). Unequal ones are averaged by their information."""
    errors: np.ndarray
    """(3, k) of the flux, the column and the row."""
    correlations: np.ndarray
    """(k,) of the column's error with the row's."""
    snr: np.ndarray
    """(k,) of that flux, or of one visit's if it is higher."""
    images: np.ndarray
    """(k, N V) of each."""
    misfit: float
    """χ²."""

    @property
    def places(self) -> np.ndarray:
        return places_of(self.tracks)

    @property
    def image(self) -> np.ndarray:
        """(N V,) of them all."""
        return np.asarray(self.images.sum(axis=0))


class _Data:
    """The views, and after them the cells of each visit in which one of some tracks has a path."""

    def __init__(self, images: Images, template: Template, background: Background, tracks: Sequence[Track]):
        self._images = images
        self._template = template
        self._background = background
        self._weighted = background.weigh(images.values)
        self._timed = []
        self.size = len(images.values)
        for index, visit in enumerate(images.visits):
            if visit.timing and any(track.path_in(index) for track in tracks):
                cells = slice(self.size, self.size + visit.timing.epochs.pull.size)
                self._timed.append((index, visit.timing, cells))
                self.size = cells.stop

    def shapes(self, track: Track) -> np.ndarray:
        """(m, size) the image of each of its fluxes."""
        in_views = track.shapes(self._images, self._template)
        shapes = np.pad(in_views, ((0, 0), (0, self.size - in_views.shape[1])))
        for index, _, cells in () if track.unsteady else self._timed:
            visit = self._images.visits[index]
            light = visit.in_cells(self._template, track.place_in(index), track.path_in(index))
            shapes[index if track.unequal else 0, cells] = light.ravel()
        return shapes

    def slopes(self, track: Track, fluxes: np.ndarray, shapes: np.ndarray) -> list[np.ndarray]:
        """Of its light, by the column and the row of each of its unknowns."""
        nudges = np.kron(np.eye(len(track.unknowns)), [[_NUDGE], [1j * _NUDGE]])
        nudged = (self.shapes(track.with_unknowns(track.unknowns + nudge)) for nudge in nudges)
        return [fluxes @ (each - shapes) / _NUDGE for each in nudged]

    def in_views(self, rows: np.ndarray) -> np.ndarray:
        return rows[..., : len(self._weighted)]

    def in_epochs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m, m) information and the (m,) pull that the cells give."""
        information = np.zeros((len(rows), len(rows)))
        pull = np.zeros(len(rows))
        for _, timing, cells in self._timed:
            light = rows[:, cells].reshape(len(rows), *timing.epochs.pull.shape)
            information += timing.products(light)
            pull += timing.pulls(light)
        return information, pull

    def along(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same of all the data."""
        information, pull = self.in_epochs(rows)
        in_views = self.in_views(rows)
        return information + self._background.products(in_views), pull + in_views @ self._weighted


class _Fluxes(NamedTuple):
    """The best along some tracks."""

    tracks: tuple[Track, ...]
    design: np.ndarray
    """(m, size) the fluxes' images."""
    owners: np.ndarray
    """(m,) their tracks."""
    fluxes: np.ndarray
    gain: float
    """In χ², over no source."""

    @classmethod
    def of(cls, data: _Data, tracks: tuple[Track, ...]) -> "_Fluxes":
        shapes = [data.shapes(track) for track in tracks]
        design = np.vstack([np.zeros((0, data.size)), *shapes])
        owners = np.repeat(np.arange(len(tracks)), np.array([len(each) for each in shapes], int))
        information, pull = data.along(design)
        fluxes = inverse(information) @ pull
        return cls(tracks, design, owners, fluxes, float(fluxes @ (2 * pull - information @ fluxes)))

    def moved(self, data: _Data, step: np.ndarray) -> "_Fluxes":
        ends = np.cumsum([len(track.unknowns) for track in self.tracks])
        pairs = zip(self.tracks, np.split(step, ends[:-1]))
        return self.of(data, tuple(track.with_unknowns(track.unknowns + own) for track, own in pairs))


class _Newton(NamedTuple):
    """About some fluxes. Its rows are those, then the column and the row of each of the tracks' unknowns."""

    slopes: np.ndarray
    information: np.ndarray
    covariance: np.ndarray
    pull: np.ndarray

    @classmethod
    def about(cls, data: _Data, best: _Fluxes) -> "_Newton":
        count = len(best.fluxes)
        rows = [best.design]
        for index, track in enumerate(best.tracks):
            own = best.owners == index
            rows.extend(data.slopes(track, best.fluxes[own], best.design[own]))
        slopes = np.vstack(rows)
        information, pull = data.along(slopes)
        prior = np.diag(np.where(np.arange(len(slopes)) < count, 0, _POSITION_PRIOR**-2))
        return cls(
            slopes, information, inverse(information + prior), pull - information[:, :count] @ best.fluxes
        )


def fit_sources(images: Images, template: Template, background: Background, tracks: Sequence[Track]) -> Sources:
    """Gauss-Newton on all places at once, from those given, with the fluxes solved at each step."""
    data = _Data(images, template, background, tracks)
    best = _Fluxes.of(data, tuple(tracks))
    count = len(best.fluxes)
    for steps_left in reversed(range(_STEPS)):
        newton = _Newton.about(data, best)
        step = (newton.covariance @ newton.pull)[count:].reshape(-1, 2) @ [1, 1j]
        longest = np.abs(step).max(initial=0)
        if not steps_left or longest < _NUDGE / 4:
            break
        trials = (best.moved(data, share * step / max(longest, 1)) for share in (1, 0.3, 0.1))
        better = next((trial for trial in trials if trial.gain > best.gain), None)
        if better is None:
            break
        best = better

    covariance = newton.covariance
    if not images.exact:
        covariance = images.covariance(covariance @ background.weigh(data.in_views(newton.slopes)))
    owned = np.equal.outer(np.arange(len(tracks)), best.owners)
    own_light = owned * best.fluxes @ best.design
    light = own_light.sum(axis=0)
    misfit = background.products((images.values - data.in_views(light))[None]).item()
    information, pull = data.in_epochs(light[None])
    misfit += information.item() - 2 * pull.item()

    weights = owned * floored(np.diag(newton.information)[:count])
    weights /= weights.sum(axis=1, keepdims=True)
    fluxes = weights @ best.fluxes
    sizes = floored(np.sqrt(np.abs(np.diag(covariance))), 1e-30)
    columns = count + _lead_columns(best.tracks)
    flux_errors = np.sqrt(np.abs(np.sum(weights @ covariance[:count, :count] * weights, axis=1)))
    errors = np.array([floored(flux_errors), sizes[columns], sizes[columns + 1]])
    alone = np.where(owned, best.fluxes / sizes[:count], -np.inf).max(axis=1, initial=-np.inf)
    return Sources(
        tracks=best.tracks,
        fluxes=fluxes,
        errors=errors,
        correlations=ratio(covariance[columns, columns + 1], errors[1] * errors[2]),
        snr=np.maximum(fluxes / errors[0], alone),
        images=data.in_views(own_light),
        misfit=misfit,
    )


def _lead_columns(tracks: tuple[Track, ...]) -> np.ndarray:
    """(k,) where each track's `place` stands among the columns and rows of all their unknowns."""
    counts = np.array([len(track.unknowns) for track in tracks], int)
    leads = np.array([min(track.lead, len(track.places) - 1) for track in tracks], int)
    return np.asarray(2 * (np.cumsum(counts) - counts + leads))


def promised_gain(images: Images, template: Template, background: Background, track: Track) -> float:
    """In χ², by one Gauss-Newton step, if this track alone is to explain the images' values."""
    data = _Data(images, template, background, [track])
    best = _Fluxes.of(data, (track,))
    newton = _Newton.about(data, best)
    return best.gain + float(newton.pull @ newton.covariance @ newton.pull)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, whatever the units of its rows."""
    scale = floored(np.sqrt(np.abs(np.diag(matrix))))
    return np.linalg.inv(matrix / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))) / np.outer(scale, scale)
