"""Smoothing the amplitudes of the drift's modes over time, and learning how fast they walk.

Each frame's information on the amplitudes is a sum over many pixels, and so nearly the same matrix M
in every frame. One change of basis then makes M diagonal and the walk's covariance the identity, which
leaves independent scalar walks.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag

from estimator_tf.compute import tensors as tn
from estimator_tf.low_rank.linalg import matrix_function
from estimator_tf.pixelwise.smoother import factorize

_LANES = 32
_LEARNING_ROUNDS = 2
_LARGEST_CHANGE = 10.0


class Walk(NamedTuple):
    """The covariance per frame of r learned amplitudes, followed by m amplitudes of actuator modes."""

    learned: np.ndarray
    """(r, r)."""
    actuator: float
    """The variance of each of the m."""


class Smoothed(NamedTuple):
    amplitudes: np.ndarray
    """(T, r + m)."""
    covariance: np.ndarray
    """(r + m, r + m) of their error in any one frame."""
    walk: Walk
    precision: np.ndarray
    """(r + m, r + m) inverse of the walk's covariance."""


def smooth(evidence: np.ndarray, information: np.ndarray, walk: Walk, learn: bool) -> Smoothed:
    """The posterior for the likelihood exp Σ_t (evidence[t]·x[t] − ½ x[t]ᵗ M x[t]).

    With `learn`, the walk first moves toward its most likely covariance, by MacKay's fixed point.
    """
    frames, size = evidence.shape
    for rounds_left in reversed(range(1 + learn * _LEARNING_ROUNDS)):
        root = matrix_function(
            walk.learned, lambda values: np.sqrt(np.maximum(values, 1e-12 * values.max(initial=0)))
        )
        full_root = block_diag(root, np.sqrt(walk.actuator) * np.eye(size - len(root)))
        strengths, rotation = np.linalg.eigh(full_root @ information @ full_root)
        strengths, basis = np.maximum(strengths, 1 / frames**2), full_root @ rotation
        walks, variances = _scalar_walks(evidence @ basis, strengths), 1 / np.sqrt(strengths * (strengths + 4))
        if rounds_left:
            expected = rotation * (frames * strengths * variances) @ rotation.T
            walk = _relearn(walk, root, np.diff(walks, axis=0) @ rotation.T, expected)
    return Smoothed(walks @ basis.T, basis * variances @ basis.T, walk, np.linalg.inv(full_root @ full_root))


def _relearn(walk: Walk, root: np.ndarray, steps: np.ndarray, expected: np.ndarray) -> Walk:
    """Scale the covariance by the ratio of the smoothed steps' scatter to what it should be."""
    rank, bounds = len(root), (1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    whitened = steps[:, :rank] @ matrix_function(expected[:rank, :rank], lambda values: values**-0.5)
    ratio = matrix_function(whitened.T @ whitened, lambda values: np.clip(values, *bounds))
    actuator = np.sum(steps[:, rank:] ** 2) / np.trace(expected[rank:, rank:]) if rank < len(expected) else 1.0
    return Walk(root @ ratio @ root, walk.actuator * float(np.clip(actuator, *bounds)))


def _scalar_walks(evidence: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """(T, k) posterior means of unit random walks, two to a lane of the smoother."""
    size, width = len(strengths), 2 * _LANES
    evidence, strengths = (
        np.pad(evidence, ((0, 0), (0, -size % width))),
        np.pad(strengths, (0, -size % width), "edge"),
    )
    parts = [
        _smooth_lanes(
            evidence[:, at : at + width].reshape(-1, 2, _LANES), strengths[at : at + width].reshape(2, -1)
        )
        for at in range(0, size, width)
    ]
    return np.concatenate([np.reshape(part, (-1, width)) for part in parts], axis=1)[:, :size]


@tn.compiled
def _smooth_lanes(evidence: tf.Tensor, strengths: tf.Tensor) -> tf.Tensor:
    curvature = tf.stack([strengths[0], 0 * strengths[0], strengths[1]]) * tf.ones_like(evidence[:, :1])
    return factorize(curvature, tn.scaled_identity(tf.ones_like(strengths[0]))).solve(evidence)
