"""Random walks of zero mean, seen through noise."""

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from estimator_tf.compute.threads import in_threads
from estimator_tf.low_rank.linalg import matrix_function

_VALUES_AT_ONCE = 2**17
_LEARNING_ROUNDS, _LARGEST_CHANGE = 8, 10.0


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


def learn_steps(table: np.ndarray, omega: np.ndarray, resolved: int) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest covariance of r walks' steps, as (r,) variances and (r, r) directions.

    `table` is their (T − 1, r) cosine transform in unit noise. MacKay's fixed point scales the covariance
    by the ratio of the smoothed steps' scatter to what it should be, starting from the first `resolved` rows.
    """
    scaled = table * np.sqrt(omega[:, None], dtype=np.float32)
    first = scaled[:resolved].astype(float)
    steps, directions = _eigen(first.T @ first / len(first))
    for _ in range(_LEARNING_ROUNDS):
        share = 1 / (1 + np.outer(omega.astype(np.float32), (1 / steps).astype(np.float32)))
        white = scaled @ directions.astype(np.float32) * share
        white *= ((steps * share.sum(axis=0, dtype=float)) ** -0.5).astype(np.float32)
        root, scatter = directions * np.sqrt(steps), (white.T @ white).astype(float)
        ratio = matrix_function(scatter, lambda v: np.clip(v, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        steps, directions = _eigen(root @ ratio @ root.T)
    return steps, directions


def _eigen(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(covariance)
    return np.maximum(values, 1e-12 * values.max(initial=0) + 1e-30), vectors
