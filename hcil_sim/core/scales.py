"""Guards against zero that do not depend on any unit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def ratio(top: ArrayLike, bottom: ArrayLike) -> Any:
    """Their quotient, and zero where there is nothing to divide by."""
    return np.divide(top, np.where(np.equal(bottom, 0), np.inf, bottom))


def floored(values: ArrayLike, share: float = 1e-12) -> Any:
    """No less than that share of the largest. If none is positive there is no scale, and the share itself
    serves.
    """
    return np.maximum(values, share * (float(np.max(values, initial=0)) or 1))


def clipped_rms(scores: np.ndarray) -> float:
    """The r.m.s. of the values within 4 times it, approached from below so that outliers cannot inflate it."""
    sizes = np.abs(scores[np.isfinite(scores)])
    if not len(sizes):
        return 1.0
    rms = 1.4826 * np.median(sizes)
    for _ in range(5):
        rms = np.sqrt(np.mean(sizes[sizes <= 4 * rms] ** 2))
    return max(float(rms), 1e-12)
