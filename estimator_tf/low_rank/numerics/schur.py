"""A Gaussian posterior over many small blocks of unknowns that share a few others.

Each of N blocks has J free unknowns with no prior, and q more. Those are sums of a part of the block's own and
of shared fields. Eliminating all that is a block's own leaves the Schur complement of the shared unknowns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.linalg import inverse_root
from hcil_sim.core.jacobian import expand, project, weighted_gram
from hcil_sim.core.scales import floored

_ROUNDING = 1e-5
"""Of the single-precision products, relative to the largest."""


class Shared(NamedTuple):
    """k unknowns with a prior of zero mean."""

    rows: slice
    """The d of the q that they reach."""
    fields: np.ndarray
    """(N, d, k)."""
    variances: np.ndarray
    """(k,)."""
    bounds: tuple[float, float] | None = None
    """On a single unknown."""


class Solution(NamedTuple):
    free: np.ndarray
    """(N, J) change."""
    change: np.ndarray
    """(N, q)."""
    shared: np.ndarray
    """The new values of all shared unknowns."""
    pull: np.ndarray
    """(N, q) the evidence that they leave for the blocks' own parts."""
    prior_rise: np.ndarray
    """(q,) the prior's slope at the solution, times the change."""


class Schur:
    def __init__(
        self,
        fisher: np.ndarray,
        free: int,
        own: np.ndarray,
        shared: Sequence[Shared],
        discount: tuple[slice, np.ndarray] | None = None,
    ) -> None:
        """From the (N, J + q, J + q) information, J, and the (N, q, q) prior covariance of the own parts."""
        self.parts, self._own = shared, own
        ends = np.cumsum([len(part.variances) for part in shared])
        self.columns = [slice(end - len(part.variances), end) for part, end in zip(shared, ends)]
        ridge = 1e-7 * floored(np.trace(fisher[:, :free, :free], axis1=1, axis2=2), 1e-20)
        self.free_covariance = np.linalg.inv(fisher[:, :free, :free] + ridge[:, None, None] * np.eye(free))
        """(N, J, J), were the rest known."""
        self.lever = self.free_covariance @ fisher[:, :free, free:]
        """(N, J, q) how far the free unknowns fall as the others rise."""
        self.reduced = fisher[:, free:, free:] - fisher[:, free:, :free] @ self.lever
        """(N, q, q) information, with the free unknowns eliminated."""
        if discount:
            rows, maps = discount
            self.reduced[:, rows] = maps @ self.reduced[:, rows]
            self.reduced[..., rows] = self.reduced[..., rows] @ maps.swapaxes(1, 2)
        self.own_covariance = self._own @ np.linalg.inv(np.eye(self._own.shape[1]) + self.reduced @ self._own)
        """(N, q, q), were the shared unknowns known."""
        self._through = self.reduced @ self.own_covariance
        self.information = self.reduced - self._through @ self.reduced
        """(N, q, q) on the shared fields, with the own parts eliminated too."""
        self.root = inverse_root(self._complement())
        """Times its transpose, the covariance of the shared unknowns."""

    def _complement(self) -> np.ndarray:
        matrix = np.zeros((self.columns[-1].stop,) * 2)
        for index, (part, columns) in enumerate(zip(self.parts, self.columns)):
            gram = weighted_gram(part.fields, self.information[:, part.rows, part.rows])
            matrix[columns, columns] = gram + np.diag(1 / part.variances + _ROUNDING * gram.max(initial=0))
            for earlier, rows in zip(self.parts[:index], self.columns):
                cross = self.information[:, earlier.rows, part.rows].astype(np.float32) @ part.fields
                matrix[rows, columns] = project(earlier.fields, cross)
                matrix[columns, rows] = matrix[rows, columns].T
        return matrix

    def fields(self, shared: np.ndarray) -> np.ndarray:
        """(N, q, k) that k sets of shared unknowns make."""
        fields = np.zeros((*self._own.shape[:2], shared.shape[1]), np.float32)
        for part, columns in zip(self.parts, self.columns):
            fields[:, part.rows] += expand(part.fields, shared[columns])
        return fields

    def solve(self, values: np.ndarray, gradient: np.ndarray) -> Solution:
        """The step to the minimum, from the (N, q) values less their prior's mean and the (N, J + q) gradient.
        """
        free, root = self.lever.shape[1], self.root
        slope = gradient[:, free:, None] - self.lever.swapaxes(1, 2) @ gradient[:, :free, None]
        evidence = self.reduced @ values[..., None] - slope
        seen = evidence - self._through @ evidence
        shared = root @ (np.concatenate([project(p.fields, seen[:, p.rows, 0]) for p in self.parts]) @ root)
        for part, columns in zip(self.parts, self.columns):
            if part.bounds:
                at, covariance = columns.start, root @ root[columns.start]
                shared = shared + covariance / covariance[at] * (np.clip(shared[at], *part.bounds) - shared[at])
        fields = self.fields(shared[:, None])
        pull = seen - self.information @ fields
        change = fields + self._own @ pull - values[..., None]
        followed = -(self.free_covariance @ gradient[:, :free, None] + self.lever @ change)
        rise = -np.sum((slope + self.reduced @ change) * change, axis=(0, 2))
        return Solution(followed[..., 0], change[..., 0], shared, pull[..., 0], rise)

    def shared_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(N, q, count) of the shared fields' error."""
        return self.fields(self.root @ generator.standard_normal((len(self.root), count)))

    def draws(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(N, q, count) of the error, and (N, J, count) of what it does to the free unknowns."""
        draws, own = self.shared_draws(count, generator), int(np.diagonal(self._own, 0, 1, 2).any(axis=0).sum())
        values, vectors = np.linalg.eigh(self.own_covariance[:, :own, :own])
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).astype(np.float32)
        draws -= self._through.swapaxes(1, 2).astype(np.float32) @ draws
        draws[:, :own] += root @ generator.standard_normal((len(draws), own, count), np.float32)
        return draws, -self.lever.astype(np.float32) @ draws

    def discounted(self, fisher: np.ndarray, rows: slice, maps: np.ndarray) -> "Schur":
        """The posterior for another information, whose part on those rows comes through (N, d, d) maps."""
        return Schur(fisher, self.lever.shape[1], self._own, self.parts, (rows, maps))

    @property
    def freedom(self) -> np.ndarray:
        """How far the data rather than the prior decide each shared unknown."""
        return 1 - np.sum(self.root**2, axis=1) / np.concatenate([part.variances for part in self.parts])
