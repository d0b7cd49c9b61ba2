"""How much a source's flux seems to change on empty sky, where speckles that the fit missed come and go."""

import numpy as np

from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.visit import Visit
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import chi_square_threshold

_PLACES = 40
"""They measure a variance to a fifth."""
_CLEAR = 2.0
"""Widths of the PSF between those places and any source."""
_FALSE_FLICKER = 0.01
"""The chance that noise passes for it. That widens the errors by about as much as they are uncertain."""


def cosines(epochs: int) -> np.ndarray:
    """(E − 1, E) the ways in which a flux can change, slowest first."""
    return np.cos(np.pi * np.outer(np.arange(1, epochs), np.arange(epochs) + 0.5) / epochs)


def flicker(visit: Visit, template: Template, place: complex, sources: np.ndarray) -> np.ndarray:
    """(E − 1,) the variance along each cosine over the stated one, at that separation; 1 unless clear."""
    timing = visit.timing
    assert timing is not None
    changes = cosines(timing.epochs.bins) @ timing.epochs.members
    squares = []
    for empty in _empty_places(visit, template.width, place, sources):
        light = changes[..., None] * visit.in_cells(template, empty)
        squares.append(ratio(timing.pulls(light) ** 2, np.diag(timing.products(light))))
    if not squares:
        return np.ones(len(changes))
    limit = chi_square_threshold(_FALSE_FLICKER, len(squares), len(changes))
    totals = np.sum(squares, axis=0)
    if totals.sum() > chi_square_threshold(_FALSE_FLICKER, len(squares) * len(changes)):
        limit = len(squares)  # With flicker overall, each cosine's own figure is the best guess.
    return np.where(totals > limit, totals / len(squares), 1)


def _empty_places(visit: Visit, width: float, place: complex, sources: np.ndarray) -> np.ndarray:
    """Those nearest in separation, a width apart."""
    seen = visit.on_sky.reshape(len(visit.pixels), -1)[visit.usable, 0]
    seen = seen[np.abs(seen[:, None] - np.append(sources, place)).min(axis=1) > _CLEAR * width]
    seen = seen[np.unique(np.round(seen / width), return_index=True)[1]]
    return np.asarray(seen[np.argsort(np.abs(np.abs(seen) - abs(place)))[:_PLACES]])
