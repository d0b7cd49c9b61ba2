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


def fit_sources(images: Images, template: Template, background: Background, places: np.ndarray) -> Sources:
    """Gauss-Newton on all places at once, from those given, with the fluxes solved at each step."""

    def shapes(at: np.ndarray) -> np.ndarray:
        return np.reshape([images.source(template, place) for place in at], (len(at), len(images.values)))

    def solve(at: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        weighted = background.weigh(design := shapes(at))
        fluxes = _inverse(weighted @ design.T) @ weighted @ images.values
        rest = images.values - fluxes @ design
        return design, fluxes, float(rest @ background.weigh(rest))

    (design, fluxes, misfit), count = solve(places), len(places)
    for remaining in reversed(range(_STEPS)):
        slopes = [fluxes[:, None] * (shapes(places + step) - design) / _NUDGE for step in (_NUDGE, 1j * _NUDGE)]
        weighted = background.weigh(whole := np.vstack([design, *slopes]))
        prior = np.diag(np.repeat([0, _POSITION_PRIOR**-2], [count, 2 * count]))
        filters = (formal := _inverse(weighted @ whole.T + prior)) @ weighted
        _, across, up = (filters @ (images.values - fluxes @ design)).reshape(3, count)
        step = (across + 1j * up) / max(np.hypot(across, up).max(initial=0), 1)
        if not remaining or np.abs(step).max(initial=0) < _NUDGE / 4:
            break
        trials = ((places + part * step, solve(places + part * step)) for part in (1, 0.3, 0.1))
        if (better := next((trial for trial in trials if trial[1][2] < misfit), None)) is None:
            break
        places, (design, fluxes, misfit) = better
    errors = np.sqrt(np.abs(np.diag(images.covariance(filters, formal)))).reshape(3, count)
    return Sources(places, fluxes, floored(errors), fluxes @ design, misfit)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, whatever the units of its rows."""
    scale = floored(np.sqrt(np.abs(np.diag(matrix))))
    return np.linalg.inv(matrix / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))) / np.outer(scale, scale)
