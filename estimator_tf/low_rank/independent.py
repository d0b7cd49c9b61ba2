"""The drift as a random walk in each pixel, for drift that no set of modes describes.

Unlike the paper's estimator, this averages over the walk instead of taking its most likely path, and
learns the walk's speed.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from estimator_tf import tensors as tn
from estimator_tf.low_rank import likelihood
from estimator_tf.low_rank.model import Fit, over_tiles, step_lengths
from estimator_tf.low_rank.photometry import Correction, Photometry, solve_shared
from estimator_tf.low_rank.residuals import assess, residual_sums
from estimator_tf.low_rank.tiles import Observation, Tile
from estimator_tf.smoother import factorize

_DAMPING = 0.8
_SPEED_DAMPING = 0.4
_POOLED_FREEDOM = 30.0


@tn.compiled
def _linearize(step_covariance: tf.Tensor, *arguments: Any) -> tuple[tf.Tensor, ...]:
    """The (n, 2, 3) reduced systems, (T, 3, 2, n) responses, new covariance, and (2, n) walk statistics."""
    terms, drift = likelihood.evaluate(*arguments), arguments[2]
    fisher = likelihood.fisher(terms)
    smoother = factorize(fisher + tn.scaled_identity(1e-4 + 0 * terms.weight), step_covariance)
    steps = drift[1:] - drift[:-1]
    tension = tn.apply_symmetric(tn.inverse(step_covariance), steps)
    by_field = terms.by_field + tn.with_initial_row(tension) - tf.concat([tension, 0 * tension[:1]], axis=0)
    sides = [smoother.forward(side) for side in (*likelihood.couplings(terms), by_field)]
    absorbed = tf.stack([smoother.inner(row, column) for row in sides[:2] for column in sides], axis=1)
    covariance = smoother.covariance()
    walk = [tf.reduce_sum(rows, axis=0) for rows in (tn.dot(steps, tension), tn.trace_of_product(covariance, fisher))]
    responses = tf.stack([smoother.finish(side) for side in sides], axis=1)
    return likelihood.own_system(terms) - tf.reshape(absorbed, (-1, 2, 3)), responses, covariance, tf.stack(walk)


@tn.compiled
def _residual_sums(*arguments: Any) -> tf.Tensor:
    terms = likelihood.evaluate(*arguments)
    return residual_sums(terms, terms.weight * terms.spread)


class IndependentModel:
    """The state of one fit: the (T, 2, N') field and its (T, 3, N') covariance."""

    growing = crowded = False

    def __init__(self, observation: Observation, step_covariance: np.ndarray) -> None:
        """`step_covariance` is the (3, N') Σ to start from; its shape is kept and its size learned."""
        self._observation, self._field = observation, observation.trace.copy()
        rounding = 0.01 * (step_covariance[0] + step_covariance[2]) + 1e-6 * observation.level
        self._shape = step_covariance + np.outer([1, 0, 1], rounding)
        self._speed = np.ones(len(rounding))
        self._covariance = np.zeros((observation.frames, 3, len(rounding)), np.float32)
        self._photometry = Photometry(observation.level / 3, 1.0)

    def conclude(self) -> Fit:
        step = self.improve(0)
        sums = over_tiles(self._observation, lambda *tile: _residual_sums(*self._arguments(*tile)))
        residuals = assess(np.concatenate(sums, axis=1), self._observation.dither)
        return Fit(0, self._photometry, step, residuals, self._drift)

    def _drift(self, pixels: slice) -> np.ndarray:
        return self._field[..., pixels]

    def _arguments(self, tile: Tile, pixels: slice) -> tuple[Any, ...]:
        background, gain = self._photometry.background[pixels].astype(np.float32), self._photometry.gain
        return tile, tf.constant(gain, tf.float32), self._drift(pixels), self._covariance[..., pixels], background

    def improve(self, round_number: int) -> Correction:
        step_covariance = (self._speed * self._shape).astype(np.float32)

        def solve(tile: Tile, pixels: slice) -> tuple[np.ndarray, ...]:
            reduced, responses, covariance, walk = _linearize(step_covariance[:, pixels], *self._arguments(tile, pixels))
            self._covariance[..., pixels] = covariance
            return reduced.numpy(), responses.numpy(), walk.numpy()

        reduced, responses, walks = zip(*over_tiles(self._observation, solve))
        step = solve_shared(np.concatenate(reduced))
        changes = [
            -(r[:, 0] * step.background[pixels].astype(np.float32) + r[:, 1] * step.scale + r[:, 2])
            for pixels, r in zip(self._observation.spans, responses)
        ]
        sizes = np.concatenate([2 * np.mean(change**2, axis=(0, 1)) for change in changes])
        lengths = _DAMPING * step_lengths(self._observation, sizes, step)
        for pixels, change in zip(self._observation.spans, changes):
            self._field[..., pixels] += lengths[pixels].astype(np.float32) * change
        damped = step._replace(scale=_DAMPING * step.scale)
        self._field *= np.float32(np.sqrt(1 + damped.scale))
        self._photometry = self._photometry.moved(damped, lengths)
        if round_number > 1:
            self._learn_speed(*np.concatenate(walks, axis=1))
        return step

    def _learn_speed(self, scatter: np.ndarray, freedom: np.ndarray) -> None:
        """MacKay's fixed point for each pixel, drawn toward the speed of all pixels together."""
        common = np.sum(self._speed * scatter) / (freedom.sum() + 1e-9)
        speed = (self._speed * scatter + _POOLED_FREEDOM * common) / (freedom + _POOLED_FREEDOM)
        self._speed = self._speed * np.clip(speed / self._speed, 0.1, 10) ** _SPEED_DAMPING
