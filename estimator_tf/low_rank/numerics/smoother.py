"""The posterior of K coefficients that walk, with their process noise learned.

A frame's information on them is a sum over many pixels, and so nearly one matrix M times a weight per
frame. In coordinates where M is the identity, the modes are independent scalar walks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.linalg import total
from estimator_tf.low_rank.numerics.process_noise import NoiseModel, learn_process_noise, learn_sizes
from estimator_tf.low_rank.numerics.timeline import Timeline
from estimator_tf.low_rank.numerics.walks import offset_readout, smooth
from hcil_sim.core.scales import floored, ratio


class Offset(NamedTuple):
    """The walks' prediction of their mean over the frames set apart, less that over the others."""

    readout: np.ndarray
    """(T,) from the coefficients to that difference."""
    mean: np.ndarray
    """(K,)."""
    walk_root: np.ndarray
    """(K, k) root of the covariance that the steps between the groups give it."""
    shape_root: np.ndarray
    """(K, K) and of that which the error of the modes' shapes adds."""


class WalkPosterior(NamedTuple):
    change: np.ndarray
    """(T, K) from the present coefficients to their mean. It leaves the offset between the groups as it is."""
    prior_rise: float
    curvature: float
    """Of the quadratic model, along the change."""
    remaining: Callable[[], np.ndarray]
    """(T, K) the gradient that the change is predicted to leave."""
    follow: Callable[[np.ndarray], np.ndarray]
    """(T, K) the part of some coefficients that the smoother would take for a walk."""
    error_along: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """(K, K) root of the covariance, summed in given shares over functions of unit norm, each with a prior of a
    given amount times sizes².
    """
    information: np.ndarray
    """(K, K) M, less what the walks absorb of a field that is new in every frame."""
    readout: np.ndarray
    """(K, k) from coefficients to the walks."""
    directions: np.ndarray
    """(K, k) of the walks, each of unit information."""
    steps: np.ndarray
    """(k,) their variances per unit of time."""
    variances: np.ndarray
    """(k,) of their errors in a mean frame."""
    series: np.ndarray
    """(T, r) the modes' functions of time, orthonormal under the weights."""
    series_root: np.ndarray
    """(K, K) root of the covariance of the error of the strong modes' shapes, along each of those."""
    shape_root: np.ndarray
    """(K, K) and of what all shapes' errors add in a mean frame."""
    scale: np.ndarray
    """(T,) the error's variance, over its mean."""
    walk_share: float
    """Of that variance; the rest is the shapes'."""
    offset: Offset
    sizes: np.ndarray
    """(K,) the likeliest amplitudes, for the next round."""
    model: NoiseModel

    def error_root(self) -> np.ndarray:
        """(K, K) upper triangular root of the error's covariance in a mean frame."""
        wide = np.c_[self.directions * np.sqrt(self.variances), self.shape_root][::-1].copy()
        covariance = wide @ wide.T
        lower = np.linalg.cholesky(covariance + 1e-10 * floored(np.trace(covariance)) * np.eye(len(wide)))
        return lower[::-1, ::-1]


def smooth_coefficients(
    values: np.ndarray,
    gradient: np.ndarray,
    matrix: np.ndarray,
    weights: np.ndarray,
    timeline: Timeline,
    sizes: np.ndarray,
    groups: np.ndarray,
    last: NoiseModel,
    fixed: bool,
) -> WalkPosterior:
    """From the (T, K) values and the cost's gradient by them, M, (T,) weights with a mean of 1, and the (K,)
    amplitudes that the prior expects, in (K,) groups that are learned together. `last` and `fixed` are those of
    `learn_process_noise`.
    """
    information, rotation = np.linalg.eigh(matrix * np.outer(sizes, sizes))
    information, frames, apart = floored(information), len(weights), timeline.apart
    to_span = (sizes[:, None] * rotation / np.sqrt(information)).astype(np.float32)
    from_span = (rotation * np.sqrt(information) / sizes[:, None]).astype(np.float32)
    column = weights[:, None].astype(np.float32)
    white, slope = values @ from_span, gradient @ to_span
    table, omega = timeline.spectrum(white, slope, weights)
    noise = learn_process_noise(table, omega, information, last, fixed)
    factors = learn_sizes(table, information, rotation, groups, noise.model.floor.white)
    del table
    directions = noise.directions.astype(np.float32)
    readout, spanned = from_span @ directions, to_span @ directions
    walks = smooth((column * white - slope) @ directions, weights, noise.steps, timeline.intervals, apart)
    between = offset_readout(weights, apart)

    def step(shapes: np.ndarray, present: np.ndarray) -> np.ndarray:
        change = walks.means @ shapes.T
        change[apart] += between @ present
        return np.subtract(change, present, out=change)

    change = step(directions, white)
    slope += column * change
    modes = walks.means[:, : noise.modes].astype(float)
    energies, axes = np.linalg.eigh(modes.T * weights @ modes)
    axes = axes / np.sqrt(floored(energies))
    series, shapes = (modes @ axes).astype(np.float32), noise.shape_variance.sum(axis=0)
    by_frame = floored(walks.by_frame + ratio(shapes.sum() * np.sum(series**2, axis=1), noise.modes))
    reach = np.sum((walks.offsets[: noise.modes] @ axes) ** 2) + np.sum(
        walks.offset_variances[: noise.modes] @ axes**2
    )

    def root(variances: np.ndarray) -> np.ndarray:
        return to_span * np.sqrt(variances, dtype=np.float32)

    def follow(coefficients: np.ndarray) -> np.ndarray:
        return (
            smooth(column * coefficients @ readout, weights, noise.steps, timeline.intervals, apart).means
            @ spanned.T
        )

    return WalkPosterior(
        change=step(spanned, values),
        prior_rise=-total(slope, change),
        curvature=float(np.einsum("tk,tk->t", change, change) @ weights),
        remaining=lambda: slope @ from_span.T,
        follow=follow,
        error_along=lambda amounts, shares: root(shares @ (1 / (1 + 1 / np.outer(amounts, information)))),
        information=matrix - readout * np.minimum(walks.by_walk, 1) @ readout.T,
        readout=readout,
        directions=spanned,
        steps=noise.steps,
        variances=walks.by_walk,
        series=series,
        series_root=root(ratio(noise.sizes @ noise.shape_variance, noise.sizes.sum())),
        shape_root=root(shapes / frames),
        scale=(by_frame / np.average(by_frame, weights=weights)).astype(np.float32),
        walk_share=float(ratio(walks.by_walk.sum(), walks.by_walk.sum() + shapes.sum() / frames)),
        offset=Offset(
            between,
            spanned @ walks.offsets,
            spanned * np.sqrt(walks.offset_variances),
            root(ratio(reach * shapes, noise.modes)),
        ),
        sizes=sizes * np.sqrt(factors / factors[0]),
        model=noise.model,
    )
