"""A detector enters the fit only here, as each sample's cost and its two derivatives by the expected
photons.
"""

import math
from typing import NamedTuple

import tensorflow as tf


class Camera(NamedTuple):
    """Tensors over pixels are (N, 1) unless stated. Which of them are None decides what gets compiled."""

    floor: tf.Tensor
    """(N, V) by view, the least intensity whose noise a sample is granted, so that no weight is infinite."""
    read_variance: tf.Tensor
    excess_noise: tf.Tensor
    counting_reads: tf.Tensor | None
    saturation: tf.Tensor | None


class Fit(NamedTuple):
    """(N, t) of samples whose expected photons are μ."""

    cost: tf.Tensor
    """−log p(y | μ), less a constant."""
    score: tf.Tensor
    """Its derivative by μ."""
    weight: tf.Tensor
    """The second derivative that the score's variance implies: the Fisher information."""


def _poisson(camera: Camera, counts: tf.Tensor, mean: tf.Tensor) -> Fit:
    """For a variance F μ + σ², which is Poisson's once σ²/F is added to y and μ and both are divided by F."""
    shift = camera.read_variance / camera.excess_noise
    y, m = (counts + shift) / camera.excess_noise, (mean + shift) / camera.excess_noise
    cost = m - y - y * tf.math.log(m / tf.maximum(y, 1.0))
    return Fit(cost, (1 - y / m) / camera.excess_noise, 1 / (m * camera.excess_noise**2))


def _thresholded(reads: tf.Tensor, counts: tf.Tensor, mean: tf.Tensor) -> Fit:
    """Binomial: each read is 1 with probability p = 1 − exp(−μ/n)."""
    hit = -tf.math.expm1(-mean / reads)
    cost = (reads - counts) * mean / reads - counts * tf.math.log(hit)
    return Fit(cost, 1 - counts / (reads * hit), (1 - hit) / (reads * hit))


def _censored(camera: Camera, mean: tf.Tensor) -> Fit:
    """−log P(y ≥ S), from the normal approximation of the gamma distribution's cube root."""
    shift = camera.read_variance / camera.excess_noise
    # Whole counts reach S from S − ½ on. Analogue ones have no such step.
    analogue = 0.5 * tf.sign(camera.read_variance + camera.excess_noise - 1)
    level = (camera.saturation + shift) / camera.excess_noise + analogue
    root = tf.pow((mean + shift) / (camera.excess_noise * level), 1 / 3)
    z, slope = 3 * tf.sqrt(level) * (root - 1 + 1 / (9 * level)), tf.sqrt(level) * root / (mean + shift)
    near, far = tf.maximum(z, -8.0), tf.minimum(z, -8.0)
    tail = 0.5 * tf.math.erfc(-near / math.sqrt(2))
    ratio = tf.exp(-near * near / 2) / (math.sqrt(2 * math.pi) * tail)
    # Past 8σ the tail underflows, and its logarithm goes on as a parabola.
    cost, ratio = -tf.math.log(tail) - ratio * (far + 8) + (far + 8) ** 2 / 2, ratio - (far + 8)
    return Fit(cost, -ratio * slope, ratio * (ratio + z) * slope**2)


def fit(camera: Camera, counts: tf.Tensor, mean: tf.Tensor, floor: tf.Tensor) -> Fit:
    """Where μ is under the `floor`, in photons, or cannot have made the count, the cost goes on as a parabola.

    So μ may pass through zero, and a count far above it does not throw the fit.
    """
    impossible = counts / 4 - 3 * camera.excess_noise - 2 * tf.sqrt(camera.read_variance)
    safe = tf.maximum(mean, tf.maximum(floor, impossible))
    if camera.counting_reads is not None:
        at = _thresholded(camera.counting_reads, counts, safe)
    else:
        at = _poisson(camera, counts, safe)
    if camera.saturation is not None:
        full = counts >= camera.saturation
        at = Fit(*(tf.where(full, *pair) for pair in zip(_censored(camera, safe), at)))
    below = mean - safe
    return Fit(at.cost + below * (at.score + at.weight * below / 2), at.score + at.weight * below, at.weight)
