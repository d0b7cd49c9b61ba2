"""When the frames were taken, and the functions of time along which a random walk is independent."""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter

from estimator_tf.compute.runtime import THREADS
from estimator_tf.low_rank.numerics.walks import stiffness

_SLOW = 32
"""Functions that hold 98% of a walk's variance."""
_UNEVEN, _MOST_STRETCHES, _NEARBY = 4.0, 256, 33
"""A stretch ends at a gap, or a change of pace, by this factor against that many nearby frames."""


class Timeline:
    def __init__(self, intervals: np.ndarray, apart: np.ndarray) -> None:
        """From the (T − 1,) times between frames, and the (T,) frames that form a group with a free level."""
        self.intervals, self.apart = intervals, apart
        pace = np.log(median_filter(intervals, _NEARBY, mode="nearest"))
        breaks = np.maximum(np.log(intervals) - pace, np.abs(np.diff(pace, prepend=pace[0])))
        breaks[np.diff(apart)] = np.inf
        chosen = np.argsort(-breaks, kind="stable")[:_MOST_STRETCHES]
        self._starts = np.r_[0, 1 + np.sort(chosen[breaks[chosen] > np.log(_UNEVEN)])]

    def spectrum(
        self, values: np.ndarray, slopes: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the data say of k walks, as a table with unit noise, and each row's ω, rising.

        Takes the (T, k) walks, the cost's gradient by them, and its (T,) curvature. A unit walk has the
        variance 1/ω in a row. The rows are the cosines of each even stretch, and the steps between the
        stretches' means.
        """
        starts, time = self._starts, np.r_[0, np.cumsum(self.intervals)]
        ends, masses = np.r_[starts[1:], len(weights)], np.add.reduceat(weights + 1e-6, starts)
        tables, omegas, means, spans = [], [], [], time[ends - 1] - time[starts]
        for first, end, mass, span in zip(starts, ends, masses, spans):
            rows, weight = slice(first, end), mass / (end - first)
            table = np.float32(np.sqrt(weight)) * values[rows]
            table -= slopes[rows] / np.sqrt(weights[rows, None] + 1e-6, dtype=np.float32)
            table = dct(table, axis=0, norm="ortho", overwrite_x=True, workers=THREADS)
            means.append(table[0])
            tables.append(table[1:])
            omegas.append(stiffness(end - first) * (end - first - 1) / (weight * span or 1))
        if len(starts) == 1:
            return tables[0], omegas[0]
        middles, roots = time[starts] + spans / 2, np.sqrt(masses)
        groups = np.equal.outer(self.apart[starts], np.unique(self.apart[starts])) * roots[:, None]
        free = np.linalg.qr(groups, "complete")[0][:, groups.shape[1] :]
        covariance = (np.minimum.outer(middles, middles) - np.diag(spans / 6)) * np.outer(roots, roots)
        variances, axes = np.linalg.eigh(free.T @ covariance @ free)
        tables.append(((free @ axes).T @ means).astype(np.float32))
        order = np.argsort(omega := np.concatenate([*omegas, 1 / np.maximum(variances, 1e-12)]))
        return np.concatenate(tables)[order], omega[order]

    def slow_functions(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (T, R) that hold most of a walk, orthonormal under (T,) weights with a mean of 1, and their ω.

        They are found among the cosines of the time and of the information gathered. Even frames give cosines.
        """
        frames, time = len(weights), np.r_[0.5, 0.5 + np.cumsum(self.intervals)]
        orders = np.pi * np.arange(1, min(_SLOW, frames // 4) + 1)
        clocks = (np.cumsum(weights) - weights / 2) / frames, time / (time[-1] + 0.5)
        basis = np.hstack([np.cos(np.outer(clock, orders)) for clock in clocks])
        basis -= weights @ basis / frames
        steps = np.diff(basis, axis=0)
        costs, axes = np.linalg.eigh(steps.T / self.intervals @ steps)
        axes = axes[:, costs > 1e-10 * costs[-1]] / np.sqrt(costs[costs > 1e-10 * costs[-1]])
        variances, rotation = (
            part[..., ::-1][..., : len(orders)]
            for part in np.linalg.eigh(axes.T @ (basis.T * weights @ basis) @ axes)
        )
        return (basis @ (axes @ rotation / np.sqrt(variances))).astype(np.float32), 1 / variances
