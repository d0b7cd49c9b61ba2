"""Whether a peak beside a brighter source is more than an error in the rings of its PSF."""

import numpy as np
from scipy.special import ndtri, stdtr

from estimator_tf.products.detection.sources import Sources
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.tracks import distances
from hcil_sim.core.significance import TO_EXTEND, threshold

CLEAR = threshold(TO_EXTEND)
_RING_WIDTH = 0.75
"""Of the PSF's width, to either side."""


def wings_at(template: Template, sources: Sources, places: np.ndarray) -> np.ndarray:
    """(k, m) how far each source's light may be wrong at some places."""
    return np.asarray(np.abs(sources.fluxes[:, None]) * template.wings(distances(sources.tracks, places)))


def clearance(
    snr: float, place: complex, center: complex, width: float, grid: np.ndarray, rest: np.ndarray
) -> float:
    """In σ, by which a peak stands out of the ring through it about a source at `center`.

    `rest` is the S/N that the sources leave on the `grid`. A wrong PSF shows all around that ring, so the ring
    measures how wrong it is. It has few independent places, which Student's t allows for [15].
    """
    on_ring = np.abs(np.abs(grid - center) - abs(place - center)) < _RING_WIDTH * width
    on_ring &= np.isfinite(rest) & (np.abs(grid - place) > width)
    freedom = on_ring.sum() / width**2
    if freedom < 1:
        return 0.0
    scatter = np.sqrt(max(np.mean(rest[on_ring] ** 2), 1))
    return float(min(-ndtri(stdtr(freedom, -snr / scatter)), snr))
