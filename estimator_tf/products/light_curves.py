"""A source's flux in each epoch. The views give its mean in each of them, and the epochs what departs from
that.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.flicker import cosines, flicker
from estimator_tf.products.detection.scene import Scene
from estimator_tf.products.detection.sources import inverse
from estimator_tf.products.detection.tracks import Track
from estimator_tf.products.photometry import is_seen
from hcil_sim.core.errors import InputError
from hcil_sim.core.scales import ratio

_LEAST_SEEN = 1e-4
"""Of the best bin's information. With less, the source was outside the dark hole."""


class LightCurve(NamedTuple):
    """A point source in B bins of time."""

    time: np.ndarray
    """(B,) their middles: MJD if the history had dates, and else in its own unit."""
    flux: np.ndarray
    """(B,) peak photons per pixel per frame; NaN where the source was outside the dark hole."""
    error: np.ndarray
    """(B,) standard errors."""
    covariance: np.ndarray
    """(B, B). The bins of one view share the error of its mean."""
    visit: np.ndarray
    """(B,) counted from 0."""


class Bins(NamedTuple):
    """What the data say of B fluxes."""

    information: np.ndarray
    """(B, B)."""
    pull: np.ndarray
    time: np.ndarray
    weight: np.ndarray
    """(B,) the share of its visit."""
    visit: np.ndarray


def by_epoch(scene: Scene, background: Background, track: Track, with_flicker: bool = True) -> Bins:
    """A visit that keeps no epochs is one bin."""
    images = scene.images
    shapes = []
    parts = []
    for index, visit in enumerate(images.visits):
        place = track.place_in(index)
        timing = visit.timing
        if timing is None:
            shapes.append(visit.source(scene.template, place)[None])
            time = np.nan if visit.mjd is None else visit.mjd
            parts.append(Bins(np.zeros((1, 1)), np.zeros(1), np.array([time]), np.ones(1), np.array([index])))
            continue
        epochs = timing.epochs
        light = epochs.members[..., None] * visit.in_cells(scene.template, place, track.path_in(index))
        shapes.append(timing.in_views(light) * np.tile(visit.target, len(visit.pixels)))
        information = timing.products(light)
        pull = timing.pulls(light)
        if with_flicker:
            factors = flicker(visit, scene.template, place, scene.sources)
            information, pull = _with_flicker(information, pull, factors)
        weights = epochs.members @ epochs.weight
        times = epochs.members @ (epochs.weight * epochs.time) / weights
        parts.append(Bins(information, pull, times, weights, np.full(epochs.bins, index)))

    in_views = block_diag(*shapes)
    return Bins(
        information=background.products(in_views) + block_diag(*(part.information for part in parts)),
        pull=in_views @ background.weigh(images.values) + np.concatenate([part.pull for part in parts]),
        time=np.concatenate([part.time for part in parts]),
        weight=np.concatenate([part.weight for part in parts]),
        visit=np.concatenate([part.visit for part in parts]),
    )


def _with_flicker(
    information: np.ndarray, pull: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Beside a false flux that raises the variance along each cosine by those factors."""
    changes = cosines(len(pull))
    variances = ratio(factors - 1, np.sum(changes @ information * changes, axis=1))
    spoiling = np.eye(len(pull)) + information @ (changes.T * variances @ changes)
    return np.linalg.solve(spoiling, information), np.linalg.solve(spoiling, pull)


def light_curve(scene: Scene, place: np.ndarray, bins: int | None) -> LightCurve:
    """With at most so many `bins` in each visit."""
    if place.ndim:
        raise InputError("A light curve is of one place. Give x and y as single numbers.")
    if bins is not None and not (isinstance(bins, int | np.integer) and bins > 0):
        raise InputError(f"bins is {bins!r}. Give a whole number above 0.")
    visits = scene.images.visits
    if len(visits) == 1 and visits[0].timing is None:
        raise InputError("The result keeps nothing of time. Fit its history again, with low-rank.")
    background = scene.beside(scene.source_near(place[None])[0])
    found = by_epoch(scene, background, scene.track_through(complex(place)))

    groups = []
    for index in range(len(visits)):
        own = np.flatnonzero(found.visit == index)
        groups += np.array_split(own, min(bins or len(own), len(own)))
    joined = np.array([np.isin(np.arange(len(found.pull)), group) for group in groups], float)
    information = joined @ found.information @ joined.T / scene.scale**2
    covariance = inverse(information)
    in_the_hole = is_seen(scene, scene.images.sources(scene.template, place[None]))
    seen = np.where(in_the_hole & (np.diag(information) > _LEAST_SEEN * np.diag(information).max()), 1, np.nan)
    return LightCurve(
        time=np.array([np.average(found.time[group], weights=found.weight[group]) for group in groups]),
        flux=seen * (covariance @ joined @ found.pull) / scene.scale**2,
        error=seen * np.sqrt(np.diag(covariance)),
        covariance=np.outer(seen, seen) * covariance,
        visit=np.array([found.visit[group[0]] for group in groups]),
    )
