"""What the residuals say about starlight that the model has missed.

A missed field of intensity v raises the mean count by v, like a planet. Unlike a planet it also beats
with the modelled speckles s, and adds 2 v s to the variance. So v can be measured and taken out.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from estimator_tf.compute import tensors as tn
from estimator_tf.low_rank.likelihood import Terms

_EXCESS_NOISE_SIGNIFICANCE = 4.0
_LARGEST_SQUARE = 100.0
_UNEVENNESS = 0.25
"""The relative error granted to v and tr P in any one pixel."""


class Residuals(NamedTuple):
    missed: np.ndarray
    """(N',) v, in photons per frame."""
    inflation: np.ndarray
    """(N',) factor on a pixel's Fisher variance, for the noise in the fitted weights and amplitudes."""
    systematic_variance: np.ndarray
    """(N',) squared error of the starlight that is inferred rather than fitted: v and tr P."""
    noise_ratio: float
    """The detector's variance over Poisson's; 1 unless clearly otherwise."""
    criterion: float
    """Akaike's criterion: the deviance plus twice the degrees of freedom. Lower is better."""


def residual_sums(terms: Terms, leverage: tf.Tensor) -> tf.Tensor:
    """(9, n) sums over frames; `leverage` is the (T, n) share of each sample that the fit absorbed."""
    y, w, kept = terms.counts, terms.weight, 1 - tf.minimum(leverage, 0.9)
    excess = tf.minimum((y - terms.expected) ** 2 * w, _LARGEST_SQUARE) - kept * y * w
    # The variance of the excess, relative to μ², is 2 whatever μ is, since y stands in for its mean.
    beat, plain = 2 * terms.coherent * w * kept, tf.sign(w) * kept
    cost = tf.sign(w) * terms.expected + y * tf.math.log(tf.where(w > 0, w, 1.0))
    rows = [beat * beat, beat * plain, plain * plain, beat * excess, plain * excess, 2 * (cost + leverage)]
    rows += [tf.sign(w), plain, tf.sign(w) * terms.unresolved]
    return tf.stack([tn.total(row) for row in rows])


def assess(sums: np.ndarray, dither: np.ndarray) -> Residuals:
    """Fit v, taken to follow the (N',) dither intensity as errors of the Jacobian do, to (9, N') sums."""
    shape = dither / dither.mean() if dither.any() else np.ones(len(dither))
    bb, bp, pp, be, pe, criterion, samples, kept, unresolved = sums.astype(float)
    normal = np.array([[shape**2 @ bb, shape @ bp], [shape @ bp, pp.sum()]]) + 1e-6 * np.eye(2)
    right, covariance = np.array([shape @ be, pe.sum()]), 2 * np.linalg.inv(normal)
    missed, noise = covariance @ right / 2
    variance = covariance[0, 0]
    if abs(noise) < _EXCESS_NOISE_SIGNIFICANCE * np.sqrt(covariance[1, 1]):
        missed, noise, variance = right[0] / normal[0, 0], 0.0, 2 / normal[0, 0]
    inflation = (1 + noise) * ((samples + 1) / (kept + 1)) ** 2
    uneven = _UNEVENNESS**2 * ((missed * shape) ** 2 + (unresolved / (samples + 1)) ** 2)
    return Residuals(missed * shape, inflation, variance * shape**2 + uneven, 1 + noise, criterion.sum())
