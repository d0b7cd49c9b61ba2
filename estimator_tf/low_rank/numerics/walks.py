"""Random walks, seen through noise."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.ndimage import gaussian_filter1d

from estimator_tf.compute.threads import in_threads
from hcil_sim.core.scales import ratio

_VALUES_AT_ONCE = 2**17


def stiffness(frames: int) -> np.ndarray:
    """(T − 1,) ω: a unit walk has variance 1/ω along each cosine of the discrete cosine transform."""
    return 4 * np.sin(np.pi * np.arange(1, frames) / (2 * frames)) ** 2


class Walks(NamedTuple):
    """The posterior of k walks over T frames. Each group of frames has a free level, which is left out."""

    means: np.ndarray
    """(T, k), with a weighted mean of zero in each group."""
    by_walk: np.ndarray
    """(k,) the variances' means over the frames."""
    by_frame: np.ndarray
    """(T,) their sums over the walks."""
    offsets: np.ndarray
    """(k,) the mean over the frames set apart, less that over the others, as the walk alone predicts it."""
    offset_variances: np.ndarray


def smooth(
    evidence: np.ndarray, weights: np.ndarray, steps: np.ndarray, intervals: np.ndarray, apart: np.ndarray
) -> Walks:
    """The exact smoother for the likelihood exp Σ_t (e x − ½ w x²), by one tridiagonal solve for each walk.

    Takes (T, k) e, (T,) w, the (k,) variances per unit of time, the (T − 1,) times between the frames, and the
    (T,) frames that are set apart from the others as a group of their own.
    """
    frames, total, links = len(weights), weights.sum(), 1 / intervals
    means, (by_walk, offsets, offset_variances) = np.empty_like(evidence), np.zeros((3, len(steps)))
    share, width = weights @ apart / total, max(_VALUES_AT_ONCE // frames, 1)
    size = np.sqrt(total * share * (1 - share))
    contrast = ratio(apart - share, size)

    def centred(rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ weights / total)[:, None] - np.outer(rows @ (weights * contrast), contrast)

    def solve(start: int) -> np.ndarray:
        part = slice(start, start + width)
        step, right = steps[part, None], evidence[:, part].T.astype(float, order="C")
        diagonal = step * weights + np.r_[links, 0] + np.r_[0, links]
        beside = np.tile(np.r_[-links, 0], len(step))[:-1]
        forward, multipliers, _ = dpttrf(diagonal.ravel(), beside)
        backward = dpttrf(diagonal.ravel()[::-1], beside[::-1])[0][::-1]
        right -= np.outer(right.sum(axis=1), weights / total) + np.outer(right @ contrast, weights * contrast)
        mean = dpttrs(forward, multipliers, (step * right).ravel())[0].reshape(-1, frames)
        variances = step / ((forward + backward).reshape(-1, frames) - diagonal) - 1 / total
        if size:  # The free level of the second group takes a term of rank one from the information.
            response = dpttrs(forward, multipliers, (step * weights * contrast).ravel())[0].reshape(-1, frames)
            left = np.maximum(1 - response @ (weights * contrast), 1e-12)
            mean += response * (mean @ (weights * contrast) / left)[:, None]
            variances += (response - contrast) ** 2 / left[:, None] - contrast**2
            offsets[part], offset_variances[part] = mean @ (weights * contrast) / size, (1 / left - 1) / size**2
        means[:, part], by_walk[part] = centred(mean).T, variances @ weights / total
        return variances.sum(axis=0)

    by_frame = sum(in_threads(solve, range(0, len(steps), width)), np.zeros(frames))
    return Walks(
        means, np.maximum(by_walk, 0), np.maximum(by_frame, 0), offsets, np.maximum(offset_variances, 0)
    )


def offset_readout(weights: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """(T,) from a series to its mean over the frames set apart, less that over the others."""
    return np.asarray(
        ratio(weights * apart, weights @ apart) - weights * ~apart / (weights @ ~apart), np.float32
    )


def slow_part(series: np.ndarray, weights: np.ndarray, frames: float) -> np.ndarray:
    """(T, k) series smoothed over that many frames under (T,) weights."""
    column = weights[:, None].astype(np.float32)
    slow = gaussian_filter1d(series * column, frames, axis=0, truncate=3)
    slow /= gaussian_filter1d(column, frames, axis=0, truncate=3)
    return slow
