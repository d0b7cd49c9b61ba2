"""Which samples a history has, and how bright they are."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.carriers import Carriers
from hcil_sim.core.history import History
from hcil_sim.core.scales import floored, ratio


class Survey(NamedTuple):
    seen: np.ndarray
    """(T,) pixels with a sample."""
    brightness: np.ndarray
    """(T,) their mean count, per unit of exposure."""
    saturated: np.ndarray
    """(N,) the share of the samples that are."""
    exposures: np.ndarray
    """(N, V) that each pixel had in each view."""
    levels: np.ndarray
    """(N, V) mean intensity."""
    level: np.ndarray
    """(N,) over all views."""
    usable: np.ndarray
    """(N,) whether the pixel saw the target."""


def take_survey(history: History, carriers: Carriers, blocks: Iterable[tuple[slice, np.ndarray]]) -> Survey:
    """From each block's frames and (t, N) counts."""
    exposure, detector = history.conditions.exposure, history.detector
    totals, exposures = np.zeros((2, carriers.views, history.pixels))
    (full, samples), (pixels, sums) = np.zeros((2, history.pixels)), np.zeros((2, history.frames))
    for block, counts in blocks:
        seen, shares = ~np.isnan(counts), carriers.values[block, : carriers.views].T
        totals += shares @ (filled := np.where(seen, counts, 0))
        sums[block] = filled.sum(axis=1)
        exposures += (shares * exposure[block]).astype(np.float32) @ seen.astype(np.float32)
        pixels[block] = seen.sum(axis=1)
        if detector.saturates:
            full += np.sum(counts >= detector.saturation, axis=0)
            samples += seen.sum(axis=0)
    typical = np.median(exposure)
    rates = detector.photons(typical * ratio(totals, exposures)) / typical
    least = 1e-3 * floored(rates.mean(), 1e-6)
    level = ratio(np.sum(rates * exposures, axis=0), exposures.sum(axis=0))
    usable = exposures[np.isfinite(carriers.rolls)].any(axis=0)
    return Survey(
        pixels,
        ratio(sums, pixels * exposure),
        ratio(full, samples),
        exposures.T,
        np.maximum(rates.T, least),
        np.maximum(level, least),
        np.asarray(usable),
    )
