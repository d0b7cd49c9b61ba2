"""The posterior of K coefficients that walk, with their process noise learned.

A frame's information on them is a sum over many pixels, and so nearly one matrix M times a weight per
frame. In coordinates where M is the identity, the modes are independent scalar walks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from estimator_tf.compute.runtime import THREADS
from estimator_tf.low_rank.numerics.linalg import total
from estimator_tf.low_rank.numerics.process_noise import NoiseModel, learn_process_noise
from estimator_tf.low_rank.numerics.walks import smooth, stiffness
from hcil_sim.core.scales import floored, ratio


class WalkPosterior(NamedTuple):
    change: np.ndarray
    """(T, K) from the present coefficients to their mean."""
    prior_rise: float
    curvature: float
    """Of the quadratic model, along the change."""
    remaining: Callable[[], np.ndarray]
    """(T, K) the gradient that the change is predicted to leave."""
    information: np.ndarray
    """(K, K) M, less what the walks absorb of a field that is new in every frame."""
    readout: np.ndarray
    """(K, k) from coefficients to the walks."""
    directions: np.ndarray
    """(K, k) of the walks, each of unit information."""
    steps: np.ndarray
    """(k,) their variances per frame."""
    variances: np.ndarray
    """(k,) of their errors in a mean frame."""
    shape_root: np.ndarray
    """(K, K) root of the covariance that the error of the modes' shapes adds."""
    scale: np.ndarray
    """(T,) the error's variance, over its mean."""
    walk_share: float
    """Of that variance; the rest is the shapes'."""
    model: NoiseModel

    def follow(self, series: np.ndarray) -> np.ndarray:
        """(T, K) the part of some coefficients that the smoother would take for a walk."""
        table = dct(series @ self.readout, axis=0, norm="ortho")
        table[0], table[1:] = 0, table[1:] * (self.steps / (self.steps + stiffness(len(series))[:, None]))
        return idct(table, axis=0, norm="ortho") @ self.directions.T

    def error(self, frames: int, generator: np.random.Generator) -> np.ndarray:
        """(T, K) one draw of the error. The shapes' error moves as slowly as the modes."""
        deviations = np.sqrt(self.steps / (self.steps + stiffness(frames)[:, None]), dtype=np.float32)
        table = np.zeros((frames, len(self.shape_root)), np.float32)
        table[1:] = deviations * generator.standard_normal(deviations.shape, np.float32) @ self.directions.T
        slow = table[1 : 1 + max(self.model.rank, 1)]
        slow += generator.standard_normal(slow.shape) @ self.shape_root.T * np.sqrt(frames / len(slow))
        return idct(table, axis=0, norm="ortho", overwrite_x=True, workers=THREADS)

    def error_root(self) -> np.ndarray:
        """(K, K) root of the error's covariance in a mean frame."""
        wide = np.c_[self.directions * np.sqrt(self.variances), self.shape_root]
        covariance = wide @ wide.T
        return np.linalg.cholesky(covariance + 1e-10 * floored(np.trace(covariance)) * np.eye(len(wide)))


def smooth_coefficients(
    values: np.ndarray,
    gradient: np.ndarray,
    matrix: np.ndarray,
    weights: np.ndarray,
    sizes: np.ndarray,
    last: NoiseModel,
    fixed: bool,
) -> WalkPosterior:
    """From the (T, K) values and the cost's gradient by them, M, (T,) weights with a mean of 1, and the (K,)
    amplitudes that the prior expects. `last` and `fixed` are those of `learn_process_noise`.
    """
    information, rotation = np.linalg.eigh(matrix * np.outer(sizes, sizes))
    information = floored(information)
    to_span = (sizes[:, None] * rotation / np.sqrt(information)).astype(np.float32)
    from_span = (rotation * np.sqrt(information) / sizes[:, None]).astype(np.float32)
    column = weights[:, None].astype(np.float32)
    white, slope = values @ from_span, gradient @ to_span
    table = white - slope / np.sqrt(column + 1e-6)
    table = dct(table, axis=0, norm="ortho", overwrite_x=True, workers=THREADS)[1:]
    noise = learn_process_noise(table, information, last, fixed)
    del table
    directions = noise.directions.astype(np.float32)
    walks, variances, by_frame = smooth((column * white - slope) @ directions, weights, noise.steps)
    change = np.subtract(walks @ directions.T, white, out=white)
    slope += column * change
    by_frame = floored(by_frame + noise.shape_variance.sum())
    readout, spanned = from_span @ directions, to_span @ directions
    return WalkPosterior(
        change=walks @ spanned.T - values,
        prior_rise=-total(slope, change),
        curvature=float(np.einsum("tk,tk->t", change, change) @ weights),
        remaining=lambda: slope @ from_span.T,
        information=matrix - readout * np.minimum(variances, 1) @ readout.T,
        readout=readout,
        directions=spanned,
        steps=noise.steps,
        variances=variances,
        shape_root=to_span * np.sqrt(noise.shape_variance, dtype=np.float32),
        scale=(by_frame / np.average(by_frame, weights=weights)).astype(np.float32),
        walk_share=float(ratio(variances.sum(), variances.sum() + noise.shape_variance.sum())),
        model=noise.model,
    )
