"""The drift as modes shared by all pixels: E(t) = E₀ + B z(t) + W a(t).

B is learned. W, if used, holds the Jacobian's own modes, which is where drifting actuators put their
light. The amplitudes z and a are random walks. Rounds alternate between the amplitudes, given the
pixels, and each pixel's loadings and background, given the amplitudes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag

from estimator_tf.compute import tensors as tn
from estimator_tf.low_rank import likelihood, rank
from estimator_tf.low_rank.amplitudes import Walk, smooth
from estimator_tf.low_rank.linalg import leading_vectors, weighted_gram
from estimator_tf.low_rank.loadings import field_covariance, make_features, pixel_systems, sample_tables
from estimator_tf.low_rank.photometry import Correction, Photometry, solve_shared, step_lengths
from estimator_tf.low_rank.residuals import Residuals, assess, residual_sums
from estimator_tf.low_rank.tiles import Observation, Tile

_FIRST_RANK, _MOST_RANK = 4, 80
"""Few at first: the trace's weaker modes hold the filter's errors, and under weak dither the fit keeps them."""
_FRAMES_PER_MODE, _PIXELS_PER_MODE = 30, 4
_GROWING_ROUNDS = (2, 4, 6, 8, 10)
_MOST_NEW_MODES = 24
_AMPLITUDE_STEPS = 2
Arguments = tuple[Any, ...]


@tn.compiled
def _gradient(*arguments: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    terms = likelihood.evaluate(*arguments)
    root = tf.sqrt(terms.weight)[:, None] * terms.slope
    fisher = [tn.total(root[:, i] * root[:, j]) / root.shape[0] for i, j in ((0, 0), (0, 1), (1, 1))]
    return terms.by_field, tf.stack(fisher), root


@tn.compiled
def _tables(*arguments: Any) -> tuple[tf.Tensor, ...]:
    return sample_tables(likelihood.evaluate(*arguments))


@tn.compiled
def _final_tables(noise: tf.Tensor, *arguments: Any) -> tuple[tuple[tf.Tensor, ...], tf.Tensor]:
    """The tables and residual sums given the (T, 3, n) covariance that the loadings' noise gives the field.

    That noise adds its variance to the fitted speckles, so it comes off the predicted intensity.
    """
    terms = likelihood.evaluate(*arguments)
    leverage = terms.weight * (terms.spread + tn.dot(terms.slope, tn.apply_symmetric(noise, terms.slope)))
    excess = terms.weight * (noise[:, 0] + noise[:, 2])
    corrected = terms._replace(
        by_background=terms.by_background - excess,
        by_field=terms.by_field - excess[:, None] * terms.slope,
        by_scale=terms.by_scale - excess * terms.coherent,
    )
    return sample_tables(corrected), residual_sums(terms, leverage)


@tn.compiled
def _curvature(root: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tn.total(tn.dot(root, change) ** 2))


class Fit(NamedTuple):
    rank: int
    """Learned modes."""
    photometry: Photometry
    last_step: Correction
    residuals: Residuals
    drift: Callable[[slice], tf.Tensor]
    """The (T, 2, n) open-loop field of some pixels."""


class ModalModel:
    """The state of one fit. Amplitudes are (T, r + m) and loadings (r + m, 2, N'), learned modes first."""

    def __init__(self, observation: Observation, actuator_modes: np.ndarray | None) -> None:
        self._observation, frames = observation, observation.frames
        self._pixels = int(np.count_nonzero(observation.samples))
        self._most_rank = max(min(_MOST_RANK, frames // _FRAMES_PER_MODE, self._pixels // _PIXELS_PER_MODE), 1)
        self._offset = observation.trace.mean(axis=0)
        trace = (observation.trace - self._offset).reshape(frames, -1)
        if actuator_modes is None:
            self._amplitudes = np.sqrt(frames) * leading_vectors(trace, min(_FIRST_RANK, self._most_rank))[0]
            loadings = self._amplitudes.T.astype(np.float32) @ trace / frames
            self._walk = Walk(self._step_scatter(self._amplitudes), 1.0)
        else:
            loadings = actuator_modes.reshape(len(actuator_modes), -1)
            self._amplitudes = (trace @ loadings.T).astype(float) / np.sum(loadings**2, axis=1)
            self._walk = Walk(np.zeros((0, 0)), self._step_scatter(self._amplitudes[:, :1]).item())
        self._loadings = loadings.reshape(len(loadings), 2, -1)
        self._covariance = np.zeros((len(loadings),) * 2)
        self._photometry = Photometry(observation.level / 3, 1.0)
        self._fisher = np.zeros((3, len(observation.level)))
        self.growing = True
        """Whether it may still gain modes."""
        self.crowded = False
        """Whether the residuals last showed more modes than it could take on."""

    @property
    def rank(self) -> int:
        """Learned modes."""
        return len(self._walk.learned)

    def improve(self, round_number: int) -> Correction:
        """One round of the fit."""
        if round_number:
            for index in range(_AMPLITUDE_STEPS):
                self._update_amplitudes(learn=index == 0)
            self._drop_weak_modes(prune=round_number > 2)
        self.growing &= round_number <= _GROWING_ROUNDS[-1]
        if self.growing and round_number in _GROWING_ROUNDS:
            self._add_hidden_modes()
        return self._update_pixels()

    def conclude(self) -> Fit:
        """Take one more step of the photometry, free of the bias of fitting many loadings per pixel."""
        features = make_features(self._amplitudes[:, : self.rank])

        def solve(tile: Tile, pixels: slice) -> tuple[np.ndarray, np.ndarray]:
            arguments, errors = self._arguments(tile, pixels), self._feature_errors(pixels)
            noise = field_covariance(features, pixel_systems(features, _tables(*arguments), *errors))
            tables, sums = _final_tables(noise, *arguments)
            return pixel_systems(features, tables, *errors).reduced, sums.numpy()

        reduced, sums = zip(*self._observation.over_tiles(solve))
        step = solve_shared(np.concatenate(reduced))
        residuals = assess(np.concatenate(sums, axis=1), self._observation.dither)
        lengths = step_lengths(self._observation.level, np.zeros(1), step)
        return Fit(self.rank, self._photometry.moved(step, lengths), step, residuals, self._drift)

    @staticmethod
    def _step_scatter(amplitudes: np.ndarray) -> np.ndarray:
        steps = np.diff(amplitudes, axis=0)
        return steps.T @ steps / len(steps) + 1e-12 * np.eye(steps.shape[1])

    def _combine(self, amplitudes: np.ndarray, pixels: slice) -> tf.Tensor:
        loadings = self._loadings[..., pixels]
        flat = tf.matmul(amplitudes, loadings.reshape(len(loadings), 2 * loadings.shape[-1]))
        return tf.reshape(flat, (len(amplitudes), 2, -1))

    def _drift(self, pixels: slice) -> tf.Tensor:
        return self._combine(self._amplitudes.astype(np.float32), pixels) + self._offset[:, pixels]

    def _pull(self, pixels: slice) -> np.ndarray:
        return np.tensordot(self._covariance.astype(np.float32), self._loadings[..., pixels], 1)

    def _arguments(self, tile: Tile, pixels: slice) -> Arguments:
        """Those of `likelihood.evaluate`."""
        loadings, pull = self._loadings[..., pixels], self._pull(pixels)
        covariance = np.sum(loadings[:, [0, 0, 1]] * pull[:, [0, 1, 1]], axis=0)
        background, gain = self._photometry.background[pixels].astype(np.float32), self._photometry.gain
        return tile, tf.constant(gain, tf.float32), self._drift(pixels), covariance, background

    def _update_amplitudes(self, learn: bool) -> None:
        """A smoother pass on the exact gradient, at the length that the exact Fisher matrix asks for."""

        def measure(tile: Tile, pixels: slice) -> tuple[np.ndarray, tf.Tensor, tf.Tensor]:
            by_field, fisher, root = _gradient(*self._arguments(tile, pixels))
            flat = tf.reshape(by_field, (len(by_field), -1))
            loadings = self._loadings[..., pixels].reshape(-1, flat.shape[1])
            return tf.matmul(flat, loadings, transpose_b=True).numpy(), fisher, root

        gradients, fishers, roots = zip(*self._observation.over_tiles(measure))
        gradient, self._fisher = np.sum(gradients, axis=0, dtype=float), np.concatenate(fishers, axis=-1)
        if not len(self._loadings):
            return
        information = weighted_gram(self._loadings, self._fisher)
        smoothed = smooth(self._amplitudes @ information - gradient, information, self._walk, learn)
        change, spans = smoothed.amplitudes - self._amplitudes, self._observation.spans
        single = change.astype(np.float32)
        curvatures = self._observation.over_tiles(
            lambda _, pixels: _curvature(roots[spans.index(pixels)], self._combine(single, pixels))
        )
        steps = np.diff(change, axis=0)
        slope = np.vdot(gradient, change) + np.vdot(
            np.diff(self._amplitudes, axis=0), steps @ smoothed.precision
        )
        curvature = np.sum(curvatures, dtype=float) + np.vdot(steps, steps @ smoothed.precision)
        self._amplitudes = self._amplitudes + np.clip(-slope / (curvature + 1e-30), 0, 1.5) * change
        self._covariance, self._walk = smoothed.covariance, smoothed.walk

    def _drop_weak_modes(self, prune: bool) -> None:
        """Make the learned amplitudes orthonormal, and with `prune` drop those that noise could make."""
        count, mean = self.rank, self._amplitudes.mean(axis=0)
        self._offset = self._offset + np.tensordot(mean, self._loadings, 1).astype(np.float32)
        self._amplitudes = self._amplitudes - mean
        basis, inverse, strengths = rank.ordered_basis(
            self._amplitudes[:, :count], self._loadings[:count], self._fisher
        )
        kept = strengths > (rank.least_strength(self._pixels, self._observation.frames) if prune else 1)
        basis, inverse, rest = basis[:, kept], inverse[kept], np.eye(len(self._loadings) - count)
        self._walk = self._walk._replace(learned=basis.T @ self._walk.learned @ basis)
        basis, inverse = block_diag(basis, rest), block_diag(inverse, rest)
        self._amplitudes, self._covariance = self._amplitudes @ basis, basis.T @ self._covariance @ basis
        self._loadings = np.tensordot(inverse, self._loadings, 1).astype(np.float32)

    def _add_hidden_modes(self) -> None:
        """Add the modes that the residuals show."""
        scores = self._observation.over_tiles(
            lambda *tile: rank.binned(_gradient(*self._arguments(*tile))[0].numpy())
        )
        found = rank.hidden_modes(np.concatenate(scores, axis=-1), self._amplitudes[:, : self.rank])
        length = rank.bin_length(len(found))
        new = found[:, : min(_MOST_NEW_MODES, self._most_rank - self.rank)]
        at = [self.rank] * new.shape[1]
        self._amplitudes = np.insert(self._amplitudes, at, new, axis=1)
        self._loadings = np.insert(self._loadings, at, 0, axis=0)
        self._covariance = np.insert(np.insert(self._covariance, at, 0, axis=0), at, 0, axis=1)
        self._walk = self._walk._replace(
            learned=block_diag(self._walk.learned, length * self._step_scatter(new))
        )
        self.growing, self.crowded = new.shape[1] > 1, found.shape[1] > new.shape[1]

    def _feature_errors(self, pixels: slice) -> tuple[np.ndarray, np.ndarray]:
        """The last two arguments of `pixel_systems`."""
        uncertainty = np.pad(self._covariance[: self.rank, : self.rank], (1, 0))
        return uncertainty, np.pad(self._pull(pixels)[: self.rank], ((1, 0), (0, 0), (0, 0)))

    def _update_pixels(self) -> Correction:
        features = make_features(self._amplitudes[:, : self.rank])

        def solve(tile: Tile, pixels: slice) -> tuple[np.ndarray, np.ndarray]:
            return pixel_systems(
                features, _tables(*self._arguments(tile, pixels)), *self._feature_errors(pixels)
            )[:2]

        reduced, response = map(np.concatenate, zip(*self._observation.over_tiles(solve)))
        step = solve_shared(reduced)
        change = -(
            response[..., 0] * step.background[:, None] + response[..., 1] * step.scale + response[..., 2]
        )
        lengths = step_lengths(self._observation.level, np.sum(change**2, axis=1), step)
        change = (lengths[:, None] * change).reshape(len(change), 2, -1).T.astype(np.float32)
        factor = float(np.sqrt(1 + step.scale))
        self._offset = factor * (self._offset + change[0])
        self._loadings = factor * np.concatenate(
            [self._loadings[: self.rank] + change[1:], self._loadings[self.rank :]]
        )
        self._photometry = self._photometry.moved(step, lengths)
        return step
