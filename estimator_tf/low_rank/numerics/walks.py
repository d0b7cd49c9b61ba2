"""Random walks of zero mean, seen through noise."""

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.ndimage import gaussian_filter1d

from estimator_tf.compute.threads import in_threads

_VALUES_AT_ONCE = 2**17
_COSINES = 32
"""They hold 98% of a walk's variance."""


def stiffness(frames: int) -> np.ndarray:
    """(T − 1,) ω: a unit walk has variance 1/ω along each cosine of the discrete cosine transform."""
    return 4 * np.sin(np.pi * np.arange(1, frames) / (2 * frames)) ** 2


def smooth(
    evidence: np.ndarray, weights: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The posterior of k walks with (k,) step variances, for the likelihood exp Σ_t (e x − ½ w x²).

    Takes (T, k) e and (T,) w. Returns the (T, k) means, and their variances' (k,) means over the frames
    and (T,) sums over the walks.
    """
    frames = len(weights)
    means, by_walk = np.empty_like(evidence), np.empty(len(steps))
    width = max(_VALUES_AT_ONCE // frames, 1)

    def solve(start: int) -> np.ndarray:
        part = slice(start, start + width)
        step, right = steps[part, None], evidence[:, part].T.astype(float, order="C")
        diagonal = step * weights + np.r_[1, np.full(frames - 2, 2), 1]
        links = np.tile(np.r_[np.full(frames - 1, -1.0), 0], len(step))[:-1]
        forward, multipliers, _ = dpttrf(diagonal.ravel(), links)
        backward = dpttrf(diagonal.ravel()[::-1], links)[0][::-1]
        right = step * (right - weights * (right.sum(axis=1, keepdims=True) / weights.sum()))
        means[:, part] = dpttrs(forward, multipliers, right.ravel())[0].reshape(-1, frames).T
        variances = step / ((forward + backward).reshape(-1, frames) - diagonal) - 1 / weights.sum()
        by_walk[part] = variances @ weights / weights.sum()
        return variances.sum(axis=0)

    by_frame = sum(in_threads(solve, range(0, len(steps), width)), np.zeros(frames))
    return means, np.maximum(by_walk, 0), np.maximum(by_frame, 0)


def cosines(weights: np.ndarray) -> np.ndarray:
    """(T, R) slow cosines, orthonormal under (T,) weights with a mean of 1."""
    frames = len(weights)
    clock = (np.cumsum(weights) - weights / 2) / frames
    orders = np.arange(1, min(_COSINES, frames // 4) + 1)
    return (np.sqrt(2 / frames) * np.cos(np.pi * np.outer(clock, orders))).astype(np.float32)


def slow_part(series: np.ndarray, weights: np.ndarray, frames: float) -> np.ndarray:
    """(T, k) series smoothed over that many frames under (T,) weights, less their mean."""
    column = weights[:, None].astype(np.float32)
    slow = gaussian_filter1d(series * column, frames, axis=0, truncate=3)
    slow /= gaussian_filter1d(column, frames, axis=0, truncate=3)
    return slow - column.T @ slow / column.sum()
