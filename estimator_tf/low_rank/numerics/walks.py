"""Random walks, with any smooth and white parts, seen through noise."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.ndimage import gaussian_filter1d

from estimator_tf.compute.threads import in_threads
from estimator_tf.low_rank.numerics.spectra import Spectra
from hcil_sim.core.scales import ratio

_VALUES_AT_ONCE = 2**16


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


class SlowFunctions(NamedTuple):
    """On which a smooth part lies."""

    values: np.ndarray
    """(T, R) orthonormal."""
    omega: np.ndarray
    """(R,)."""


def smooth(
    evidence: np.ndarray,
    weights: np.ndarray,
    spectra: Spectra,
    intervals: np.ndarray,
    apart: np.ndarray,
    slow: SlowFunctions | None = None,
) -> Walks:
    """The exact smoother for the likelihood exp Σ_t (e x − ½ w x²), by one tridiagonal solve for each walk.

    Takes (T, k) e, (T,) w, the prior, the (T − 1,) times between the frames, and the (T,) frames that are set
    apart from the others as a group of their own. Only a smooth part needs the `slow` functions.
    """
    frames = len(weights)
    batch = max(_VALUES_AT_ONCE // frames, 1)
    by_walk = np.ascontiguousarray(evidence.T)

    def solve(start: int) -> Walks:
        walks = slice(start, start + batch)
        covariance = _Covariance(weights, spectra.select(walks), intervals, slow)
        return _smooth_rows(by_walk[walks], weights, covariance, apart)

    means = np.empty_like(by_walk)
    by_frame = np.zeros(frames)
    figures = np.zeros((3, len(by_walk)))
    starts = range(0, len(by_walk), batch)
    for start, found in zip(starts, in_threads(solve, starts), strict=True):
        means[start : start + batch] = found.means.T
        figures[:, start : start + batch] = found.by_walk, found.offsets, found.offset_variances
        by_frame += found.by_frame
    variances, offsets, offset_variances = figures
    return Walks(
        means.T, np.maximum(variances, 0), np.maximum(by_frame, 0), offsets, np.maximum(offset_variances, 0)
    )


class _Covariance:
    """The posterior's, of k series over T frames. Their walks are laid end to end, and solved as one.

    A white part lowers each frame's weight for the rest. A smooth part adds a term of low rank.
    """

    def __init__(
        self, weights: np.ndarray, spectra: Spectra, intervals: np.ndarray, slow: SlowFunctions | None
    ) -> None:
        self._step = spectra.steps[:, None]
        self._white = spectra.white[:, None]
        self._kept = 1 / (1 + self._white * weights)
        """(k, T) the share of a frame's weight that the white part leaves."""
        weights = self._kept * weights
        links = 1 / intervals
        diagonal = (self._step * weights + (np.r_[links, 0] + np.r_[0, links])).ravel()
        beside = np.tile(np.r_[-links, 0], len(weights))[:-1]
        forward, multipliers, _ = dpttrf(diagonal, beside)
        backward = dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
        self._factors = (forward.reshape(weights.shape), np.append(multipliers, 0).reshape(weights.shape))

        variances = self._step / (forward + backward - diagonal).reshape(weights.shape)
        self._smooth_roots = {}
        for index in np.flatnonzero(spectra.smooth).tolist():
            assert slow is not None
            functions = slow.values * (np.sqrt(spectra.smooth[index]) / slow.omega)
            self._smooth_roots[index] = self._smooth_root(index, weights[index], functions)
            variances[index] += np.sum(self._smooth_roots[index] ** 2, axis=1)
        self.variances = self._kept * (self._kept * variances + self._white)
        """(k, T)."""

    def _smooth_root(self, index: int, weights: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """(T, R) of what (T, R) functions of unit prior add to one walk's covariance."""
        forward, multipliers = (factor[index] for factor in self._factors)
        weighted = weights[:, None] * functions
        unfollowed = functions - dpttrs(forward, multipliers[:-1], self._step[index] * weighted)[0]
        information = weighted.T @ unfollowed
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        return np.asarray(unfollowed @ (vectors / np.sqrt(1 + np.maximum(values, 0))))

    def times(self, series: np.ndarray) -> np.ndarray:
        """Of (k, T) series, or of one (T,) for all."""
        forward, multipliers = (factor.ravel() for factor in self._factors)
        series = self._kept * series
        product = dpttrs(forward, multipliers[:-1], (self._step * series).ravel())[0].reshape(series.shape)
        for index, root in self._smooth_roots.items():
            product[index] += root @ (series[index] @ root)
        return np.asarray(self._kept * product + self._white * series)


def _smooth_rows(
    evidence: np.ndarray, weights: np.ndarray, covariance: _Covariance, apart: np.ndarray
) -> Walks:
    """`smooth` for (k, T) evidence."""
    total_weight = weights.sum()
    share_apart = weights @ apart / total_weight
    contrast_size = np.sqrt(total_weight * share_apart * (1 - share_apart))
    contrast = ratio(apart - share_apart, contrast_size)
    # The functions of time that are free, orthonormal under the weights.
    levels = np.array([np.full(len(weights), total_weight**-0.5), contrast])

    means = covariance.times(evidence - evidence @ levels.T @ (weights * levels))
    variances = covariance.variances - 1 / total_weight
    offsets = offset_variances = np.zeros(len(evidence))
    if contrast_size:  # The free level of the second group takes a term of rank one from the information.
        readout = weights * contrast
        response = covariance.times(readout)
        unexplained = np.maximum(1 - response @ readout, 1e-12)
        means += response * (means @ readout / unexplained)[:, None]
        variances += (response - contrast) ** 2 / unexplained[:, None] - contrast**2
        offsets = means @ readout / contrast_size
        offset_variances = (1 / unexplained - 1) / contrast_size**2
    means -= means @ (weights * levels).T @ levels
    return Walks(means.T, variances @ weights / total_weight, variances.sum(axis=0), offsets, offset_variances)


def offset_readout(weights: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """(T,) from a series to its mean over the frames set apart, less that over the others."""
    over_apart = ratio(weights * apart, weights @ apart)
    over_others = weights * ~apart / (weights @ ~apart)
    return np.asarray(over_apart - over_others, np.float32)


def without_levels(series: np.ndarray, weights: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """(T, k) series less their weighted mean in each group of frames."""
    groups = np.equal.outer(apart, np.unique(apart)).astype(np.float32)
    readouts = (groups.T * weights / (weights @ groups)[:, None]).astype(np.float32)
    return np.asarray(series - groups @ (readouts @ series))


def slow_part(series: np.ndarray, weights: np.ndarray, frames: float) -> np.ndarray:
    """(T, k) series smoothed over that many frames under (T,) weights."""
    column = weights[:, None].astype(np.float32)
    slow = gaussian_filter1d(series * column, frames, axis=0, truncate=3)
    slow /= gaussian_filter1d(column, frames, axis=0, truncate=3)
    return slow
