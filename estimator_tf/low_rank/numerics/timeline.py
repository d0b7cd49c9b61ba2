"""When the frames were taken, and the functions of time along which a random walk is independent."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter

from estimator_tf.compute.runtime import THREADS
from estimator_tf.low_rank.numerics.spectra import SMOOTH_FUNCTIONS, Spectra
from estimator_tf.low_rank.numerics.walks import SlowFunctions, Walks, smooth, stiffness

_UNEVEN = 4.0
"""An even stretch of frames ends at a gap, or a change of pace, by this factor."""
_NEARBY_FRAMES = 33
"""They set the pace."""
_MOST_STRETCHES = 256
_LEAST_WEIGHT = 1e-6


class Table(NamedTuple):
    """What the data say of k walks, in rows with unit noise."""

    values: np.ndarray
    """(T − 1, k)."""
    omega: np.ndarray
    """(T − 1,) rising. A unit walk has the variance 1/ω in a row."""
    weights: np.ndarray
    """(T − 1,) and a white series of unit variance has this."""


class Timeline:
    def __init__(self, intervals: np.ndarray, apart: np.ndarray) -> None:
        """From the (T − 1,) times between frames, and the (T,) frames that form a group with a free level."""
        self.intervals = intervals
        self.apart = apart
        pace = np.log(median_filter(intervals, _NEARBY_FRAMES, mode="nearest"))
        gaps = np.log(intervals) - pace
        pace_changes = np.abs(np.diff(pace, prepend=pace[0]))
        breaks = np.maximum(gaps, pace_changes)
        breaks[np.diff(apart)] = np.inf
        largest = np.argsort(-breaks, kind="stable")[:_MOST_STRETCHES]
        self._starts = np.r_[0, 1 + np.sort(largest[breaks[largest] > np.log(_UNEVEN)])]

    @cached_property
    def _smooth_functions(self) -> SlowFunctions:
        return SlowFunctions(*self.slow_functions(np.ones(len(self.apart))))

    def smooth(self, evidence: np.ndarray, weights: np.ndarray, spectra: Spectra) -> Walks:
        """`walks.smooth`, at these times."""
        slow = self._smooth_functions if spectra.smooth.any() else None
        return smooth(evidence, weights, spectra, self.intervals, self.apart, slow)

    def spectrum(self, values: np.ndarray, slopes: np.ndarray, weights: np.ndarray) -> Table:
        """From the (T, k) walks, the cost's gradient by them, and its (T,) curvature.

        The rows are the cosines of each even stretch, and the steps between the stretches' means.
        """
        starts = self._starts
        ends = np.r_[starts[1:], len(weights)]
        time = np.r_[0, np.cumsum(self.intervals)]
        durations = time[ends - 1] - time[starts]
        weights = weights + _LEAST_WEIGHT
        masses = np.add.reduceat(weights, starts)
        tables = []
        omegas = []
        means = []
        for start, end, mass, duration in zip(starts, ends, masses, durations):
            count = end - start
            mean_weight = mass / count
            table = np.float32(np.sqrt(mean_weight)) * values[start:end]
            table -= slopes[start:end] / np.sqrt(weights[start:end, None], dtype=np.float32)
            table = dct(table, axis=0, norm="ortho", overwrite_x=True, workers=THREADS)
            means.append(table[0])
            tables.append(table[1:])
            omegas.append(stiffness(count) * (count - 1) / (mean_weight * duration or 1))
        row_weights = np.repeat(masses / (ends - starts), ends - starts - 1)
        if len(starts) == 1:
            return Table(tables[0], omegas[0], row_weights)
        combinations, variances = self._between_stretches(time[starts], durations, masses)
        tables.append((combinations.T @ means).astype(np.float32))
        omega = np.concatenate([*omegas, 1 / np.maximum(variances, 1e-12)])
        order = np.argsort(omega)
        row_weights = np.append(row_weights, masses / (ends - starts) @ combinations**2)
        return Table(np.concatenate(tables)[order], omega[order], row_weights[order])

    def _between_stretches(
        self, beginnings: np.ndarray, durations: np.ndarray, masses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The independent combinations of the stretches' means, and a unit walk's variance along each."""
        middles = beginnings + durations / 2
        roots = np.sqrt(masses)
        apart = self.apart[self._starts]
        levels = np.equal.outer(apart, np.unique(apart)) * roots[:, None]
        known = np.linalg.qr(levels, "complete")[0][:, levels.shape[1] :]
        covariance = (np.minimum.outer(middles, middles) - np.diag(durations / 6)) * np.outer(roots, roots)
        variances, axes = np.linalg.eigh(known.T @ covariance @ known)
        return known @ axes, variances

    def slow_functions(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (T, R) that hold most of a walk, orthonormal under (T,) weights with a mean of 1, and their ω.

        They are found among the cosines of the time and of the information gathered. Even frames give cosines.
        """
        frames = len(weights)
        count = min(SMOOTH_FUNCTIONS, frames // 4)
        time = np.r_[0.5, 0.5 + np.cumsum(self.intervals)]
        gathered = np.cumsum(weights) - weights / 2
        clocks = (gathered / frames, time / (time[-1] + 0.5))
        basis = np.hstack([np.cos(np.outer(clock, np.pi * np.arange(1, count + 1))) for clock in clocks])
        basis -= weights @ basis / frames

        steps = np.diff(basis, axis=0)
        costs, axes = np.linalg.eigh(steps.T / self.intervals @ steps)
        distinct = costs > 1e-10 * costs[-1]
        axes = axes[:, distinct] / np.sqrt(costs[distinct])
        variances, rotation = np.linalg.eigh(axes.T @ (basis.T * weights @ basis) @ axes)
        variances = variances[::-1][:count]
        rotation = rotation[:, ::-1][:, :count]
        functions = basis @ (axes @ rotation / np.sqrt(variances))
        return functions.astype(np.float32), 1 / variances
