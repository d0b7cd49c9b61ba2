"""The cost J of the paper's section 3.4, for n pixels at once.

A `field` is the (T+1, 2, n) open-loop field, whose row 0 precedes the first frame.
"""

from typing import NamedTuple

import tensorflow as tf

from estimator_tf.compute import tensors as tn

_LEAST_INTENSITY = 1e-9


class Problem(NamedTuple):
    """The inputs of J, in photons per frame and their square root."""

    counts: tf.Tensor
    """(T, n) y; zero where missing."""
    seen: tf.Tensor
    """(T, n) the exposure, or 0 where missing."""
    control_field: tf.Tensor
    """(T, 2, n) G Δu."""
    dark_current: tf.Tensor
    """(n,) I_D."""
    drift_mean: tf.Tensor
    """(2, n) μ."""
    drift_whitener: tf.Tensor
    """(2, 2, n) W with WᵗW = Σ⁻¹."""
    drift_covariance: tf.Tensor
    """(3, n) Σ."""
    initial_mean: tf.Tensor
    """(2, n) μ₀."""
    initial_whitener: tf.Tensor
    """(2, 2, n) W with WᵗW = Σ₀⁻¹."""


def closed_loop_field(problem: Problem, field: tf.Tensor) -> tf.Tensor:
    """(T, 2, n) E + G Δu."""
    return field[1:] + problem.control_field


def speckle_intensity(problem: Problem, field: tf.Tensor) -> tf.Tensor:
    """(T, n) |E + G Δu|²."""
    closed = closed_loop_field(problem, field)
    return tn.dot(closed, closed)


def sample_weights(problem: Problem) -> tf.Tensor:
    """(T, n) each sample's share of its pixel's exposure: 1/T in a plain observation."""
    return tf.math.divide_no_nan(problem.seen, tf.reduce_sum(problem.seen, axis=0))


def intensity_estimate(problem: Problem, field: tf.Tensor) -> tf.Tensor:
    """(n,) Ĩ: the mean of the counts that the speckles leave unexplained."""
    rates = tf.math.divide_no_nan(problem.counts, problem.seen)
    return tn.total(sample_weights(problem) * (rates - speckle_intensity(problem, field)))


def constrained_intensity(problem: Problem, field: tf.Tensor) -> tf.Tensor:
    """(n,) Ĩ#, whose derivative by Ĩ is 1 above the dark current and 0 otherwise."""
    estimate = intensity_estimate(problem, field)
    return tf.where(estimate > problem.dark_current, estimate, problem.dark_current)


def expected_counts(problem: Problem, field: tf.Tensor, incoherent: tf.Tensor) -> tf.Tensor:
    """(T, n), kept from zero so that its logarithm exists when I_D = 0."""
    return incoherent + speckle_intensity(problem, field) + _LEAST_INTENSITY


def likelihood_cost(problem: Problem, field: tf.Tensor, incoherent: tf.Tensor) -> tf.Tensor:
    """(n,) −log p(y | I, E), less Σ log y!."""
    expected = expected_counts(problem, field, incoherent)
    return _total(problem.seen * expected - problem.counts * tf.math.log(expected))


def prior_cost(problem: Problem, field: tf.Tensor) -> tf.Tensor:
    """(n,) −log p(E), less the Gaussian normalisers."""
    steps = tn.apply(problem.drift_whitener, field[1:] - field[:-1] - problem.drift_mean)
    start = tn.apply(problem.initial_whitener, field[:1] - problem.initial_mean)
    return (_total(tn.dot(steps, steps)) + _total(tn.dot(start, start))) / 2


def cost(problem: Problem, field: tf.Tensor) -> tf.Tensor:
    """(n,) J."""
    return likelihood_cost(problem, field, constrained_intensity(problem, field)) + prior_cost(problem, field)


def _total(terms: tf.Tensor) -> tf.Tensor:
    """Sum over frames in double precision: convergence turns on parts in 10⁷ of J."""
    return tn.total(tf.cast(terms, tf.float64))
