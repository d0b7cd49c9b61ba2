"""The step of the drift's coefficients.

A frame's information on them is a sum over many pixels, and so nearly one matrix M times a weight per
frame. In coordinates where M is the identity, the drift's modes are independent scalar walks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from estimator_tf.compute.runtime import THREADS
from estimator_tf.low_rank.modes import Structure, learn_motion
from estimator_tf.low_rank.walks import smooth, stiffness
from hcil_sim.io.jacobian import Span, covariance_of, expand, weighted_gram

_KNEES = np.geomspace(0.01, 3, 24)
_LEAST_INFORMATION = 1e-12


class DriftFit(NamedTuple):
    """What the error bars need to know of the drift's posterior."""

    information: np.ndarray
    """(K, K) M, less what the walks absorb of a field that is new in every frame."""
    readout: np.ndarray
    """(K, k) from coefficients to the walks."""
    directions: np.ndarray
    """(K, k) of the walks, each of unit information."""
    steps: np.ndarray
    """(k,) their variances per frame."""
    blur: np.ndarray
    """(K, K) root of the covariance that the error of the modes' shapes adds."""
    rank: int
    white: float
    """The intensity, summed over pixels, of the field errors that are new in every frame."""

    @property
    def mostly_diffuse(self) -> bool:
        """Whether the diffuse walk moves the field more than the modes do."""
        return bool(self.steps[self.rank :].sum() > self.steps[: self.rank].sum())

    def follow(self, series: np.ndarray) -> np.ndarray:
        """(T, K) the part of some coefficients that the smoother would take for drift."""
        table = dct(series @ self.readout, axis=0, norm="ortho")
        table[0], table[1:] = 0, table[1:] * (self.steps / (self.steps + stiffness(len(series))[:, None]))
        return idct(table, axis=0, norm="ortho") @ self.directions.T

    def error(self, frames: int, generator: np.random.Generator) -> np.ndarray:
        """(T, K) one draw of the drift's error. The shapes' error moves as slowly as the modes."""
        deviations = np.sqrt(self.steps / (self.steps + stiffness(frames)[:, None]), dtype=np.float32)
        table = np.zeros((frames, len(self.blur)), np.float32)
        table[1:] = deviations * generator.standard_normal(deviations.shape, np.float32) @ self.directions.T
        slow = table[1 : 1 + max(self.rank, 1)]
        slow += generator.standard_normal(slow.shape) @ self.blur.T * np.sqrt(frames / len(slow))
        return idct(table, axis=0, norm="ortho", overwrite_x=True, workers=THREADS)


class DriftStep(NamedTuple):
    change: np.ndarray
    """(T, K)."""
    toll: float
    """A bound on the rise of the prior's cost; see `fit`."""
    covariance: np.ndarray
    scale: np.ndarray
    walking: float
    """Those of `Uncertainty`."""
    structure: Structure
    curvature: float
    """Of the quadratic model, along the step."""
    fit: DriftFit
    rest: Callable[[], np.ndarray]
    """(T, K) the gradient that the step is predicted to leave."""


def _prior_sizes(sizes: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """(K,) the drift's expected amplitude along each singular vector: flat down to a knee, then as the vector.

    Drifting actuators have their knee at the top. Low orders, whose light lies at the hole's edge, have it low.
    """
    shapes, seen = sizes / np.hypot(sizes, _KNEES[:, None]), sizes > _KNEES[0] / 3
    squares = shapes[:, seen] ** 2
    deviances = np.log(np.mean(energy[seen] / squares, axis=1) + 1e-100) + np.mean(np.log(squares), axis=1)
    return shapes[deviances.argmin()] / shapes[deviances.argmin(), 0]


def step_drift(
    span: Span,
    drift: np.ndarray,
    gradient: np.ndarray,
    fisher: np.ndarray,
    weights: np.ndarray,
    last: Structure,
    fixed: bool,
) -> DriftStep:
    """Learn the drift's motion, and smooth it.

    Takes the (T, K) drift and the cost's gradient by it, the (N, 2L, 2L) information in a mean frame, and
    (T,) weights with a mean of 1. `last` and `fixed` are those of `learn_motion`.
    """
    sizes = _prior_sizes(span.sizes, np.einsum("tk,tk->k", drift, drift))
    matrix = weighted_gram(span.fields, fisher)
    information, rotation = np.linalg.eigh(matrix * np.outer(sizes, sizes))
    information = np.maximum(information, _LEAST_INFORMATION * information[-1] + 1e-100)
    to_span = (sizes[:, None] * rotation / np.sqrt(information)).astype(np.float32)
    from_span = (rotation * np.sqrt(information) / sizes[:, None]).astype(np.float32)
    column = weights[:, None].astype(np.float32)
    white, slope = drift @ from_span, gradient @ to_span
    table = white - slope / np.sqrt(column + 1e-6)
    table = dct(table, axis=0, norm="ortho", overwrite_x=True, workers=THREADS)[1:]
    motion = learn_motion(table, information, last, fixed)
    del table
    directions = motion.directions.astype(np.float32)
    walks, variances, by_frame = smooth((column * white - slope) @ directions, weights, motion.steps)
    change = np.subtract(walks @ directions.T, white, out=white)
    slope += column * change
    by_frame += motion.blur.sum() + 1e-30
    blur = to_span * np.sqrt(motion.blur, dtype=np.float32)
    readout = from_span @ directions
    fit = DriftFit(
        matrix - readout * np.minimum(variances, 1) @ readout.T,
        readout,
        to_span @ directions,
        motion.steps,
        blur,
        motion.structure.rank,
        motion.structure.floor.white * float(sizes @ sizes),
    )
    return DriftStep(
        change=walks @ fit.directions.T - drift,
        toll=-float(np.einsum("tk,tk->t", slope, change).sum(dtype=float)),
        covariance=covariance_of(
            expand(span.fields, _narrowed(np.c_[fit.directions * np.sqrt(variances), blur]))
        ),
        scale=(by_frame / np.average(by_frame, weights=weights)).astype(np.float32),
        walking=float(variances.sum() / (variances.sum() + motion.blur.sum() + 1e-30)),
        structure=motion.structure,
        curvature=float(np.einsum("tk,tk->t", change, change) @ weights),
        fit=fit,
        rest=lambda: slope @ from_span.T,
    )


def _narrowed(root: np.ndarray) -> np.ndarray:
    """A square root of the same covariance."""
    covariance = root @ root.T
    return np.linalg.cholesky(covariance + (1e-10 * np.trace(covariance) + 1e-100) * np.eye(len(root)))
