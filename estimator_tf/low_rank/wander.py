"""The safety net for drift outside the span: a slow walk of each pixel's own field, used only if it shows."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.walks import stiffness

COSINES = 32
"""They hold 98% of a walk's variance. The rest joins the field's uncertainty."""
_SIGNIFICANT = 5.0


class WanderStep(NamedTuple):
    change: np.ndarray
    """(N, 2L, R)."""
    toll: float
    covariance: np.ndarray
    """(N, 2L, 2L) of the error that remains in any frame."""
    step_variance: float


def cosines(weights: np.ndarray) -> np.ndarray:
    """(T, R) ψ, orthonormal under (T,) weights with a mean of 1."""
    frames = len(weights)
    clock = (np.cumsum(weights) - weights / 2) / frames
    orders = np.arange(1, min(COSINES, frames // 4) + 1)
    return (np.sqrt(2 / frames) * np.cos(np.pi * np.outer(clock, orders))).astype(np.float32)


def step_wander(
    wander: np.ndarray, gradient: np.ndarray, fisher: np.ndarray, frames: int, step_variance: float
) -> WanderStep:
    """From the (N, 2L, R) wander, the cost's gradient by it, and the (N, 2L, 2L) information in a mean
    frame.
    """
    information, axes = np.linalg.eigh(fisher)
    information = np.maximum(information, 0)[..., None]
    omega, count = stiffness(frames), wander.shape[-1]
    evidence = information * (axes.swapaxes(1, 2) @ wander) - axes.swapaxes(1, 2) @ gradient
    if not step_variance:
        # The drift's modes take up the slowest cosines' noise, so the test weighs all cosines alike.
        excess, noise = np.sum(evidence**2 - information), np.sqrt(2 * count * np.sum(information**2))
        if not excess > _SIGNIFICANT * noise:
            return WanderStep(-wander, 0.0, np.zeros_like(fisher), 0.0)
        step_variance = excess / np.sum(information**2 / omega[:count])
    for _ in range(5):
        variance = 1 / (information + omega[:count] / step_variance)
        scatter = np.sum((variance * evidence) ** 2 * omega[:count])
        step_variance = float(scatter / np.sum(variance * information)) + 1e-30
    variance = 1 / (information + omega[:count] / step_variance)
    change = axes @ (variance * evidence) - wander
    left = (variance.sum(axis=-1) + step_variance * np.sum(1 / omega[count:])) / frames
    toll = -float(np.sum((gradient + fisher @ change) * change))
    return WanderStep(
        change.astype(np.float32), toll, axes * left[:, None] @ axes.swapaxes(1, 2), step_variance
    )
