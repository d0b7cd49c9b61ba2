"""A Gaussian posterior over many small blocks of unknowns that share a few others.

Each of N blocks has J free unknowns with no prior, and q more. Those are sums of a part of the block's own and
of shared fields. Eliminating all that is a block's own leaves the Schur complement of the shared unknowns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.linalg import inverse_root, times_triangle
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
    mixing: np.ndarray | None = None
    """(k', k), if the unknowns act through these combinations of (N, d, k') fields."""

    def mixed(self, by_field: np.ndarray) -> np.ndarray:
        """(..., k) from (..., k') values."""
        if self.mixing is None:
            return by_field
        flat = by_field.reshape(-1, len(self.mixing)).astype(np.float32, copy=False)
        return np.reshape(flat @ self.mixing, (*by_field.shape[:-1], -1))


class Solution(NamedTuple):
    free: np.ndarray
    """(N, J) change."""
    change: np.ndarray
    """(N, q)."""
    shared: np.ndarray
    """The new values of all shared unknowns."""
    pull: np.ndarray
    """(N, o) the evidence that they leave for the blocks' own parts."""
    prior_rise: np.ndarray
    """(q,) the prior's slope at the solution, times the change."""


class Schur:
    def __init__(self, fisher: np.ndarray, free: int, own: np.ndarray, shared: Sequence[Shared]) -> None:
        """From the (N, J + q, J + q) information, J, and the (N, o, o) prior covariance of the own parts, which
        reach the first o of the q.
        """
        self.parts, self._own, self._rows = shared, own, (rows := slice(own.shape[1]))
        ends = np.cumsum([len(part.variances) for part in shared])
        self.columns = [slice(end - len(part.variances), end) for part, end in zip(shared, ends)]
        ridge = 1e-7 * floored(np.trace(fisher[:, :free, :free], axis1=1, axis2=2), 1e-20)
        self.free_covariance = np.linalg.inv(fisher[:, :free, :free] + ridge[:, None, None] * np.eye(free))
        """(N, J, J), were the rest known."""
        self.lever = self.free_covariance @ fisher[:, :free, free:]
        """(N, J, q) how far the free unknowns fall as the others rise."""
        self.reduced = fisher[:, free:, free:] - fisher[:, free:, :free] @ self.lever
        """(N, q, q) information, with the free unknowns eliminated."""
        self.own_covariance = own @ np.linalg.inv(np.eye(rows.stop) + self.reduced[:, rows, rows] @ own)
        """(N, o, o), were the shared unknowns known."""
        self.follows = self.own_covariance @ self.reduced[:, rows]
        """(N, o, q) how far the own parts fall as the shared fields rise."""
        self.information = self.reduced - self.reduced[..., rows] @ self.follows
        """(N, q, q) on the shared fields, with the own parts eliminated too."""
        self.root = inverse_root(self._complement())
        """Upper triangular. Times its transpose, the covariance of the shared unknowns."""

    def _complement(self) -> np.ndarray:
        matrix = np.zeros((self.columns[-1].stop,) * 2)
        for index, (part, columns) in enumerate(zip(self.parts, self.columns)):
            gram = weighted_gram(part.fields, self.information[:, part.rows, part.rows])
            gram = part.mixed(part.mixed(gram).T)
            matrix[columns, columns] = gram + np.diag(1 / part.variances + _ROUNDING * gram.max(initial=0))
            for later, rows in zip(self.parts[index + 1 :], self.columns[index + 1 :]):
                cross = self.information[:, later.rows, part.rows].astype(np.float32)
                if part.fields.shape[-1] <= later.fields.shape[-1]:
                    block = project(later.fields, cross @ part.fields)
                else:
                    block = project(part.fields, cross.swapaxes(1, 2) @ later.fields).T
                matrix[rows, columns] = part.mixed(later.mixed(block.T).T)
                matrix[columns, rows] = matrix[rows, columns].T
        return matrix

    def fields(self, shared: np.ndarray) -> np.ndarray:
        """(N, q, k) that k sets of shared unknowns make."""
        fields = np.zeros((*self.reduced.shape[:2], shared.shape[1]), np.float32)
        for part, columns in zip(self.parts, self.columns):
            amounts = shared[columns] if part.mixing is None else part.mixing @ shared[columns]
            fields[:, part.rows] += expand(part.fields, amounts)
        return fields

    def solve(self, values: np.ndarray, gradient: np.ndarray) -> Solution:
        """The step to the minimum, from (N, q) values less their prior's mean and the (N, J + q) gradient."""
        free, root, rows = self.lever.shape[1], self.root, self._rows
        slope = gradient[:, free:, None] - self.lever.swapaxes(1, 2) @ gradient[:, :free, None]
        evidence = self.reduced @ values[..., None] - slope
        seen = evidence - self.follows.swapaxes(1, 2) @ evidence[:, rows]
        pulls = [part.mixed(project(part.fields, seen[:, part.rows, 0])) for part in self.parts]
        shared = root @ (np.concatenate(pulls) @ root)
        for part, columns in zip(self.parts, self.columns):
            if part.bounds:
                at, covariance = columns.start, root @ root[columns.start]
                shared = shared + covariance / covariance[at] * (np.clip(shared[at], *part.bounds) - shared[at])
        fields = self.fields(shared[:, None])
        pull, change = (seen - self.information @ fields)[:, rows], fields - values[..., None]
        change[:, rows] += self._own @ pull
        followed = -(self.free_covariance @ gradient[:, :free, None] + self.lever @ change)
        rise = -np.sum((slope + self.reduced @ change) * change, axis=(0, 2))
        return Solution(followed[..., 0], change[..., 0], shared, pull[..., 0], rise)

    def shared_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(N, q, count) of the shared fields' error.

        Rounds are compared on the same random numbers. The number of mixed unknowns changes between them, so
        those draw from a stream of their own.
        """
        streams = (generator if part.mixing is None else generator.spawn(1)[0] for part in self.parts)
        normals = [
            each.standard_normal((len(part.variances), count)) for each, part in zip(streams, self.parts)
        ]
        return self.fields(self.root @ np.concatenate(normals))

    def draws(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(N, q, count) of the error, and (N, J, count) of what it does to the free unknowns."""
        draws, (values, vectors) = self.shared_draws(count, generator), np.linalg.eigh(self.own_covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).astype(np.float32)
        own = root @ generator.standard_normal((*values.shape, count), np.float32)
        draws[:, self._rows] += own - self.follows.astype(np.float32) @ draws
        return draws, -self.lever.astype(np.float32) @ draws

    def free_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """What the others' errors give the free unknowns: the (N, J, k) root of the covariance that blocks
        share, and the (N, J, J) covariance that each has alone.
        """
        own = self.lever[..., self._rows]
        lever = (self.lever - own @ self.follows).astype(np.float32)
        design = np.concatenate(
            [part.mixed(lever[..., part.rows] @ part.fields) for part in self.parts], axis=-1
        )
        return times_triangle(design, self.root), own @ self.own_covariance @ own.swapaxes(1, 2)

    @property
    def freedom(self) -> np.ndarray:
        """How far the data rather than the prior decide each shared unknown."""
        return 1 - np.sum(self.root**2, axis=1) / np.concatenate([part.variances for part in self.parts])
