"""The photon likelihood of a tile, averaged over the uncertainty of its field.

With the field F known up to a covariance P, the expected count is μ = β + |F|² + tr P, and to second
order the expected cost of a sample y is μ − y log μ + y hᵗPh / 2μ², where h = 2F.
"""

from typing import NamedTuple

import tensorflow as tf

from estimator_tf.compute import tensors as tn
from estimator_tf.low_rank.tiles import Tile

_LARGEST_SPREAD = 0.5


class Terms(NamedTuple):
    """(T, n) values per sample, or (T, 2, n) for fields; zero weight where a sample is missing."""

    counts: tf.Tensor
    expected: tf.Tensor
    coherent: tf.Tensor
    """|F|² + tr P."""
    unresolved: tf.Tensor
    """(n,) tr P."""
    slope: tf.Tensor
    """h."""
    weight: tf.Tensor
    """1/μ."""
    spread: tf.Tensor
    """hᵗPh."""
    by_background: tf.Tensor
    """Derivative of the cost by β."""
    by_field: tf.Tensor
    by_scale: tf.Tensor
    """Derivative by a common factor on |F|² and P."""


def evaluate(
    tile: Tile, gain: tf.Tensor, drift: tf.Tensor, covariance: tf.Tensor, background: tf.Tensor
) -> Terms:
    """For a (T, 2, n) open-loop field with (3, n) covariance, and (n,) β."""
    field, seen = drift + gain * tile.control_field, ~tf.math.is_nan(tile.counts)
    unresolved = covariance[..., 0, :] + covariance[..., 2, :]
    coherent = tn.dot(field, field) + unresolved
    expected, slope = background + coherent, 2 * field
    counts = tf.where(seen, tile.counts, 0.0)
    weight = tf.where(seen, 1 / tf.maximum(expected, tile.floor), 0.0)
    pull = tn.apply_symmetric(covariance, slope)
    spread = tn.dot(slope, pull)
    # The expansion fails where μ is uncertain by as much as itself, so its correction is capped.
    bend = counts * weight**2 / tf.maximum(spread * weight**2 / _LARGEST_SPREAD, 1)
    by_background = (expected - counts - bend * spread) * weight
    by_field = by_background[:, None] * slope + 2 * bend[:, None] * pull
    by_scale = by_background * coherent + bend * spread
    return Terms(
        counts, expected, coherent, unresolved, slope, weight, spread, by_background, by_field, by_scale
    )


def fisher(terms: Terms) -> tf.Tensor:
    """(T, 3, n) information on the field in each sample."""
    return terms.weight[:, None] * tn.outer(terms.slope)


def couplings(terms: Terms) -> tuple[tf.Tensor, tf.Tensor]:
    """(T, 2, n) Fisher terms between the field and β, and between the field and the scale."""
    with_background = terms.weight[:, None] * terms.slope
    return with_background, terms.coherent[:, None] * with_background


def own_system(terms: Terms) -> tf.Tensor:
    """(n, 2, 3) Fisher matrix of (β, scale), with the cost's gradient as a third column."""
    w, s = terms.weight, terms.coherent
    entries = [w, w * s, terms.by_background, w * s, w * s * s, terms.by_scale]
    return tf.reshape(tf.stack([tn.total(entry) for entry in entries], axis=1), (-1, 2, 3))
