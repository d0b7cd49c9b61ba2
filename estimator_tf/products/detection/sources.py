"""Point sources, fitted together above a background."""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.template import Template
from hcil_sim.core.scales import floored

_NUDGE, _STEPS = 0.02, 12
_POSITION_PRIOR = 2.0
"""Pixels. It keeps a source that the data hardly place from wandering off."""


class Sources(NamedTuple):
    places: np.ndarray
    """(k,) on the sky."""
    fluxes: np.ndarray
    errors: np.ndarray
    """(3, k) of the flux, the column and the row."""
    image: np.ndarray
    """(N V,) of them all."""
    misfit: float
    """χ²."""


class _Fluxes(NamedTuple):
    """The best at some places."""

    places: np.ndarray
    design: np.ndarray
    """(k, N V) their images."""
    fluxes: np.ndarray
    gain: float
    """In χ², over no source."""


def fit_sources(images: Images, template: Template, background: Background, places: np.ndarray) -> Sources:
    """Gauss-Newton on all places at once, from those given, with the fluxes solved at each step."""
    count = len(places)
    weighted_values = background.weigh(images.values)
    position_prior = np.diag(np.repeat([0, _POSITION_PRIOR**-2], [count, 2 * count]))

    def shapes(at: np.ndarray) -> np.ndarray:
        return np.reshape([images.source(template, place) for place in at], (count, len(images.values)))

    def solve(at: np.ndarray) -> _Fluxes:
        design = shapes(at)
        pull = design @ weighted_values
        information = background.products(design)
        fluxes = _inverse(information) @ pull
        return _Fluxes(at, design, fluxes, float(fluxes @ (2 * pull - information @ fluxes)))

    best = solve(places)
    for steps_left in reversed(range(_STEPS)):
        nudged = (shapes(best.places + nudge) - best.design for nudge in (_NUDGE, 1j * _NUDGE))
        slopes = np.vstack([best.design, *(best.fluxes[:, None] * each / _NUDGE for each in nudged)])
        information = background.products(slopes)
        formal = _inverse(information + position_prior)
        pull = slopes @ weighted_values - information[:, :count] @ best.fluxes
        _, across, up = (formal @ pull).reshape(3, count)
        step = (across + 1j * up) / max(np.hypot(across, up).max(initial=0), 1)
        if not steps_left or np.abs(step).max(initial=0) < _NUDGE / 4:
            break
        trials = (solve(best.places + share * step) for share in (1, 0.3, 0.1))
        better = next((trial for trial in trials if trial.gain > best.gain), None)
        if better is None:
            break
        best = better

    covariance = formal if images.exact else images.covariance(formal @ background.weigh(slopes))
    errors = np.sqrt(np.abs(np.diag(covariance))).reshape(3, count)
    image = best.fluxes @ best.design
    misfit = background.products((images.values - image)[None]).item()
    return Sources(best.places, best.fluxes, floored(errors), image, misfit)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, whatever the units of its rows."""
    scale = floored(np.sqrt(np.abs(np.diag(matrix))))
    return np.linalg.inv(matrix / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))) / np.outer(scale, scale)
