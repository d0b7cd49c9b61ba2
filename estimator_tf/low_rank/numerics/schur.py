"""A Gaussian posterior over many small blocks of unknowns that share a few others.

`elimination` removes all that is a block's own, which leaves the Schur complement of the shared unknowns.
Its factor may be that of slightly different information. Steps are exact all the same, since they use the
factor only to precondition. Errors are the factor's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.complement import Shared, columns_of
from estimator_tf.low_rank.numerics.elimination import Elimination
from estimator_tf.low_rank.numerics.linalg import conjugate_gradients, row_squares, square_root, times_triangle
from hcil_sim.core.jacobian import expand, project

_COST_LEFT = 1e-4
"""What a solution may leave of the cost. No unknown is then further than 0.015σ from its minimum."""
_MOST_STEPS = 40
DRAWS = 24
"""Of the errors, for what is needed only roughly."""


class Solution(NamedTuple):
    free: np.ndarray
    """(N, J) the change of the free unknowns."""
    change: np.ndarray
    """(N, q) that of the others."""
    shared: np.ndarray
    """The new values of all shared unknowns."""
    own_pull: np.ndarray
    """(N, o) the evidence that they leave for the blocks' own parts."""
    prior_rise: np.ndarray
    """(q,) the prior's slope at the solution, times the change."""


@dataclass(frozen=True)
class Schur:
    blocks: Elimination
    parts: Sequence[Shared]
    root: np.ndarray
    """Upper triangular. Times its transpose, the covariance of the shared unknowns."""

    @cached_property
    def columns(self) -> list[slice]:
        return columns_of(self.parts)

    @cached_property
    def _variances(self) -> np.ndarray:
        return np.concatenate([part.variances for part in self.parts])

    @cached_property
    def freedom(self) -> np.ndarray:
        """How far the data rather than the prior decide each shared unknown, from 0 to 1."""
        return 1 - row_squares(self.root) / self._variances

    def fields(self, shared: np.ndarray) -> np.ndarray:
        """(N, q, m) that m sets of shared unknowns make."""
        fields = np.zeros((*self.blocks.reduced.shape[:2], shared.shape[1]), np.float32)
        for part, columns in zip(self.parts, self.columns):
            fields[:, part.rows] += expand(part.fields, part.unmixed(shared[columns]))
        return fields

    def _pulls(self, evidence: np.ndarray) -> np.ndarray:
        """The transpose of `fields`, for (N, q, 1) evidence."""
        pulls = [part.mixed(project(part.fields, evidence[:, part.rows, 0])) for part in self.parts]
        return np.concatenate(pulls, dtype=float)

    def _times_hessian(self, shared: np.ndarray) -> np.ndarray:
        return self._pulls(self.blocks.information @ self.fields(shared[:, None])) + shared / self._variances

    def _times_covariance(self, pulls: np.ndarray) -> np.ndarray:
        return np.asarray(self.root @ (pulls.astype(self.root.dtype) @ self.root), float)

    def solve(self, values: np.ndarray, gradient: np.ndarray, guess: np.ndarray) -> Solution:
        """The step to the minimum.

        Takes the (N, q) values less their prior's mean, the data's (N, q + J) gradient there, and a guess
        of the shared unknowns.
        """
        blocks = self.blocks
        own = blocks.own_rows
        present = values[..., None]
        by_others, by_free = np.split(gradient[..., None], [values.shape[1]], axis=1)
        slope = by_others - blocks.lever.swapaxes(1, 2) @ by_free
        evidence = blocks.reduced @ present - slope
        evidence = evidence - blocks.follows.swapaxes(1, 2) @ evidence[:, own]

        guessed = self.fields(guess[:, None])
        right = self._pulls(evidence - blocks.information @ guessed) - guess / self._variances
        step = conjugate_gradients(self._times_hessian, self._times_covariance, right, _COST_LEFT, _MOST_STEPS)
        shared = self._bounded(guess + step)

        fields = guessed.astype(float) + self.fields((shared - guess)[:, None])
        own_pull = (evidence - blocks.information @ fields)[:, own]
        change = fields - present
        change[:, own] += blocks.own_prior @ own_pull
        free = -(blocks.free_covariance @ by_free + blocks.lever @ change)
        prior_rise = -np.sum((slope + blocks.reduced @ change) * change, axis=(0, 2))
        return Solution(free[..., 0], change[..., 0], shared, own_pull[..., 0], prior_rise)

    def _bounded(self, shared: np.ndarray) -> np.ndarray:
        """The nearest point, by the posterior's measure, that keeps each bound."""
        for part, columns in zip(self.parts, self.columns):
            if part.bounds:
                index = columns.start
                covariance = self.root @ self.root[index]
                overshoot = shared[index] - np.clip(shared[index], *part.bounds)
                shared = shared - overshoot * covariance / covariance[index]
        return shared

    def draw_shared(self, count: int) -> np.ndarray:
        """(N, q, count) of the shared fields' error. Each round takes the same random numbers."""
        normals = np.random.default_rng(0).standard_normal((len(self.root), count), np.float32)
        return self.fields(self.root @ normals)

    @cached_property
    def shared_draws(self) -> np.ndarray:
        return self.draw_shared(DRAWS)

    def with_own_errors(self, shared_draws: np.ndarray) -> np.ndarray:
        """(N, q, count) draws of the whole error, from those of the shared fields'."""
        blocks = self.blocks
        own_root = square_root(blocks.own_covariance).astype(np.float32)
        shape = (*own_root.shape[:2], shared_draws.shape[-1])
        normals = np.random.default_rng(1).standard_normal(shape, np.float32)
        draws = shared_draws.copy()
        draws[:, blocks.own_rows] += own_root @ normals - blocks.follows.astype(np.float32) @ shared_draws
        return draws

    @cached_property
    def draws(self) -> np.ndarray:
        return self.with_own_errors(self.shared_draws)

    def free_errors(self, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """What the others' errors give the free unknowns.

        That is the (N, count, k) root of the covariance that blocks share, for the first few or all, and the
        (N, J, J) that each block has alone.
        """
        blocks = self.blocks
        own_lever = blocks.lever[..., blocks.own_rows]
        shared_lever = (blocks.lever - own_lever @ blocks.follows)[:, :count].astype(np.float32)
        slopes = [part.mixed(shared_lever[..., part.rows] @ part.fields) for part in self.parts]
        root = times_triangle(np.concatenate(slopes, axis=-1), self.root)
        return root, own_lever @ blocks.own_covariance @ own_lever.swapaxes(1, 2)
