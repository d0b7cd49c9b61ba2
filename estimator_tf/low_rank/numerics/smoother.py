"""The posterior of K coefficients that walk, with their process noise learned.

A frame's information on them is a sum over many pixels, and so nearly one matrix M times a weight per
frame. In white coordinates, where M is the identity, the modes are independent scalar walks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.damping import Stride, next_damping
from estimator_tf.low_rank.numerics.linalg import row_squares, total
from estimator_tf.low_rank.numerics.process_noise import (
    NoiseModel,
    ProcessNoise,
    learn_process_noise,
    learn_sizes,
)
from estimator_tf.low_rank.numerics.spectra import Spectra
from estimator_tf.low_rank.numerics.timeline import Timeline
from estimator_tf.low_rank.numerics.walks import Walks, offset_readout, without_levels
from hcil_sim.core.scales import floored, ratio


class DriftProcess(NamedTuple):
    """The drift's prior: k independent random walks, each along a direction of its own."""

    readout: np.ndarray
    """(K, k) from the coefficients to the walks."""
    directions: np.ndarray
    """(K, k) and back. Each has unit information in a mean frame."""
    spectra: Spectra
    """Their steps' variances, and those of any smooth and white parts."""
    sizes: np.ndarray
    """(K,) the amplitude that a new mode is expected to have along each coefficient."""
    model: NoiseModel


class Evidence(NamedTuple):
    """What the data say of (T, K) coefficients, to second order."""

    gradient: np.ndarray
    """(T, K) the cost's."""
    matrix: np.ndarray
    """(K, K) M."""
    weights: np.ndarray
    """(T,) with a mean of 1."""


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


class Trade(NamedTuple):
    """How the walks would follow a change of the field along some (T, K) direction, beyond their own step."""

    followed: np.ndarray
    """(T, K) the part of the direction that they and the groups' levels would take off again."""
    curvature: float
    """Of the cost along the direction, with the walks held."""
    curvature_left: float
    """With the walks following."""
    slope_change: float
    """What the walks' own step adds to the cost's slope along the direction."""
    prior_slope: float
    prior_curvature: float

    def prior_rise(self, amount: float) -> float:
        """What so much of the direction adds to the bound on the prior's cost."""
        return amount * (self.prior_slope + amount * self.prior_curvature)


class _Whitening(NamedTuple):
    information: np.ndarray
    """(K,) on a step of the expected sizes, along each white coordinate."""
    rotation: np.ndarray
    """(K, K) from those to the coefficients over their sizes."""
    to_white: np.ndarray
    """(K, K) takes rows of coefficients to white coordinates."""
    from_white: np.ndarray
    """(K, K) takes columns back, and rows of a gradient there."""

    @classmethod
    def of(cls, matrix: np.ndarray, sizes: np.ndarray) -> "_Whitening":
        information, rotation = np.linalg.eigh(matrix * np.outer(sizes, sizes))
        information = floored(information)
        to_white = rotation * np.sqrt(information) / sizes[:, None]
        from_white = rotation / np.sqrt(information) * sizes[:, None]
        return cls(information, rotation, to_white.astype(np.float32), from_white.astype(np.float32))

    def root(self, variances: np.ndarray) -> np.ndarray:
        """(K, K) of the coefficients' covariance, for independent white coordinates."""
        return self.from_white * np.sqrt(variances, dtype=np.float32)


@dataclass(frozen=True)
class DriftPosterior:
    """Only the change is needed in every round. The rest is worked out when it is asked for."""

    stride: Stride
    """The change from the present coefficients toward their mean. It leaves the groups' offset as it is."""
    prior_rise: float
    """A bound on what the change adds to the prior's cost."""
    curvature: float
    """Of the quadratic model, along the change."""
    process: DriftProcess
    _evidence: Evidence
    _timeline: Timeline
    _whitening: _Whitening
    _noise: ProcessNoise
    _walks: Walks
    _white_change: np.ndarray
    _white_gradient_left: np.ndarray

    @property
    def change(self) -> np.ndarray:
        """(T, K)."""
        return self.stride.move

    @property
    def size(self) -> int:
        """K."""
        return self.change.shape[1]

    def gradient_left(self, count: int | None = None) -> np.ndarray:
        """(T, count) the gradient by the first coefficients that the change is predicted to leave."""
        return self._white_gradient_left @ self._whitening.to_white[:count].T

    def followed(self, coefficients: np.ndarray) -> np.ndarray:
        """(T, K) the part of some coefficients that the smoother would take for a walk."""
        process = self.process
        weights = self._evidence.weights
        evidence = weights[:, None].astype(np.float32) * coefficients @ process.readout
        walks = self._timeline.smooth(evidence, weights, process.spectra)
        return walks.means @ process.directions.T

    def trade(self, direction: np.ndarray) -> Trade:
        weights = self._evidence.weights
        apart = self._timeline.apart
        varying = without_levels(direction, weights, apart)
        white = varying @ self._whitening.to_white
        weighted = weights[:, None].astype(np.float32) * white
        white_directions = self._noise.directions.astype(np.float32)
        means = self._timeline.smooth(weighted @ white_directions, weights, self.process.spectra).means
        white_followed = means @ white_directions.T
        weighted_left = weighted - weights[:, None].astype(np.float32) * white_followed
        return Trade(
            followed=means @ self.process.directions.T + (direction - varying),
            curvature=total(weighted, white),
            curvature_left=total(weighted_left, white),
            slope_change=total(weighted, self._white_change),
            prior_slope=total(self._white_gradient_left, white_followed)
            - total(weighted_left, self._white_change),
            prior_curvature=total(weighted_left, white_followed),
        )

    @cached_property
    def information(self) -> np.ndarray:
        """(K, K) M, less what the walks absorb of a field that is new in every frame."""
        absorbed = self.process.readout * np.sqrt(np.minimum(self.variances, 1), dtype=np.float32)
        return np.asarray(self._evidence.matrix - absorbed @ absorbed.T, np.float32)

    @property
    def variances(self) -> np.ndarray:
        """(k,) of the walks' errors in a mean frame."""
        return self._walks.by_walk

    @cached_property
    def _shape_variances(self) -> np.ndarray:
        """(K,) what the errors of the modes' shapes add in white coordinates, summed over the frames."""
        return self._noise.modes.shape_variance.sum(axis=0)

    @property
    def covariance(self) -> np.ndarray:
        """(K, K) of the error in a mean frame, from the walks and from the modes' shapes."""
        by_walks = self.process.directions * np.sqrt(self.variances, dtype=np.float32)
        by_shapes = self._whitening.root(self._shape_variances / len(self.change))
        return by_walks @ by_walks.T + by_shapes @ by_shapes.T

    @property
    def walk_share(self) -> float:
        """Of that error's variance. The rest is the shapes'."""
        by_walks = self.variances.sum()
        return float(ratio(by_walks, by_walks + self._shape_variances.sum() / len(self.change)))

    @cached_property
    def scale(self) -> np.ndarray:
        """(T,) that variance in each frame, over its mean."""
        by_shapes = ratio(self._shape_variances.sum() * row_squares(self.series), self._noise.mode_count)
        variances = floored(self._walks.by_frame + by_shapes)
        return np.asarray(variances / np.average(variances, weights=self._evidence.weights), np.float32)

    @cached_property
    def _series_axes(self) -> np.ndarray:
        modes = self._walks.means[:, : self._noise.mode_count].astype(float)
        energies, axes = np.linalg.eigh(modes.T * self._evidence.weights @ modes)
        return np.asarray(axes / np.sqrt(floored(energies)))

    @cached_property
    def series(self) -> np.ndarray:
        """(T, r) the modes' functions of time, orthonormal under the weights."""
        return (self._walks.means[:, : self._noise.mode_count] @ self._series_axes).astype(np.float32)

    @property
    def series_root(self) -> np.ndarray:
        """(K, K) root of the covariance of the error of the strong modes' shapes, along each of those."""
        modes = self._noise.modes
        return self._whitening.root(ratio(modes.energies @ modes.shape_variance, modes.energies.sum()))

    def error_along(self, amounts: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(K, K) root of the error's covariance along functions of unit norm, summed in those shares.

        Each function's prior variance is its amount times sizes².
        """
        signal = np.outer(amounts, self._whitening.information)
        return self._whitening.root(shares @ (signal / (1 + signal)))

    @property
    def offset(self) -> Offset:
        walks = self._walks
        count = self._noise.mode_count
        axes = self._series_axes
        # A shape's error counts as far as its function of time differs between the groups.
        reach = np.sum((walks.offsets[:count] @ axes) ** 2) + np.sum(walks.offset_variances[:count] @ axes**2)
        return Offset(
            readout=offset_readout(self._evidence.weights, self._timeline.apart),
            mean=self.process.directions @ walks.offsets.astype(np.float32),
            walk_root=self.process.directions * np.sqrt(walks.offset_variances, dtype=np.float32),
            shape_root=self._whitening.root(ratio(reach * self._shape_variances, count)),
        )


def smooth_coefficients(
    values: np.ndarray,
    evidence: Evidence,
    timeline: Timeline,
    last: DriftProcess,
    last_stride: Stride,
    groups: np.ndarray,
    given: np.ndarray,
    fixed: bool,
) -> DriftPosterior:
    """From the (T, K) values. The sizes are learned in (K,) groups.

    `given` are the (K, R) coefficients of a model's modes. `fixed` is `learn_process_noise`'s.
    """
    weights = evidence.weights
    whitening = _Whitening.of(evidence.matrix, last.sizes)
    white = values @ whitening.to_white
    slope = evidence.gradient @ whitening.from_white

    table = timeline.spectrum(white, slope, weights)
    noise = learn_process_noise(table, whitening.information, whitening.to_white.T @ given, last.model, fixed)
    factors = learn_sizes(
        table.values, whitening.information, whitening.rotation, groups, noise.model.floor.white
    )
    del table
    white_directions = noise.directions.astype(np.float32)
    process = DriftProcess(
        readout=whitening.to_white @ white_directions,
        directions=whitening.from_white @ white_directions,
        spectra=noise.spectra,
        sizes=last.sizes * np.sqrt(factors / factors[0]),
        model=noise.model,
    )

    between_groups = offset_readout(weights, timeline.apart)

    def smoothed(curvatures: np.ndarray) -> Walks:
        pulls = (curvatures[:, None].astype(np.float32) * white - slope) @ white_directions
        return timeline.smooth(pulls, curvatures, noise.spectra)

    def change_of(present: np.ndarray, means: np.ndarray, directions: np.ndarray) -> np.ndarray:
        change = means @ directions.T
        change[timeline.apart] += between_groups @ present
        return np.subtract(change, present, out=change)

    walks = smoothed(weights)
    undamped = change_of(white, walks.means, white_directions)
    damping = next_damping(last_stride, last_stride.move @ whitening.to_white, undamped)
    means = walks.means
    white_change = undamped
    if damping.max() > 1:
        means = without_levels(smoothed(damping * weights).means, weights, timeline.apart)
        white_change = change_of(white, means, white_directions)
    overlap = np.einsum("tk,tk->t", white_change, undamped).astype(float)
    slope += (damping * weights)[:, None].astype(np.float32) * white_change
    return DriftPosterior(
        stride=Stride(change_of(values, means, process.directions), overlap, damping),
        prior_rise=-total(slope, white_change),
        curvature=float(row_squares(white_change) @ (damping * weights)),
        process=process,
        _evidence=evidence,
        _timeline=timeline,
        _whitening=whitening,
        _noise=noise,
        _walks=walks,
        _white_change=white_change,
        _white_gradient_left=slope,
    )
