"""Each pixel's Gauss-Newton system for its loadings on the modes, given the modes' amplitudes."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from estimator_tf.compute import tensors as tn
from estimator_tf.low_rank import likelihood

_RIDGE = 1e-4


class Features(NamedTuple):
    """k = 1 + r functions of time: a constant, then the learned amplitudes."""

    values: tf.Tensor
    """(T, k)."""
    products: tf.Tensor
    """(T, k(k+1)/2) of all pairs, with which one matrix product gives every pixel's Fisher matrix."""
    pair: np.ndarray
    """(k, k) column of `products` for each pair."""


class PixelSystems(NamedTuple):
    reduced: np.ndarray
    """(n, 2, 3) systems in (β, scale) with the loadings eliminated."""
    response: np.ndarray
    """(n, 2k, 3) the loadings' step is −response @ (δβ, δscale, 1)."""
    fisher: np.ndarray
    """(n, 2k, 2k) of the loadings."""


def make_features(amplitudes: np.ndarray) -> Features:
    values = np.column_stack([np.ones(len(amplitudes)), amplitudes]).astype(np.float32)
    rows, columns = np.triu_indices(values.shape[1])
    pair = np.zeros((values.shape[1],) * 2, int)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    return Features(tf.constant(values), tf.constant(values[:, rows] * values[:, columns]), pair)


def sample_tables(terms: likelihood.Terms) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """What `pixel_systems` needs of a tile: (T, 3, n), (T, 3, 2, n) and (n, 2, 3)."""
    sides = tf.stack([*likelihood.couplings(terms), terms.by_field], axis=1)
    return likelihood.fisher(terms), sides, likelihood.own_system(terms)


def pixel_systems(
    features: Features, tables: tuple[tf.Tensor, ...], uncertainty: np.ndarray, pull: np.ndarray
) -> PixelSystems:
    """`uncertainty` is the (k, k) covariance of the features, `pull` that covariance times the (k, 2, n)
    loadings; both account for the amplitudes' errors, which would otherwise shrink the loadings.
    """
    fisher, sides, own = tables
    size, pixels = len(features.pair), fisher.shape[-1]
    blocks = _over_frames(fisher, features.products)[..., features.pair]
    total = blocks[:, :, 0, 0]
    xx, xy, yy = blocks + (total[..., None, None] * uncertainty).astype(np.float32)
    matrix = np.block([[xx, xy], [xy, yy]]).astype(float)
    matrix += (_RIDGE * (total[0] + total[2]) + 1e-3)[:, None, None] * np.eye(2 * size)

    right = _over_frames(sides, features.values).transpose(2, 1, 3, 0).astype(float)
    right[..., 2] += np.asarray(tn.apply_symmetric(total, pull)).transpose(2, 1, 0)
    right = right.reshape(pixels, 2 * size, 3)
    response = np.linalg.solve(matrix, right)
    return PixelSystems(own.numpy() - right[..., :2].swapaxes(1, 2) @ response, response, matrix)


def field_covariance(features: Features, systems: PixelSystems) -> tf.Tensor:
    """(T, 3, n) covariance of the field that comes from the noise in the fitted loadings."""
    size = len(features.pair)
    covariance = np.linalg.inv(systems.fisher)
    blocks = np.stack([covariance[:, :size, :size], covariance[:, :size, size:], covariance[:, size:, size:]])
    rows, columns = np.triu_indices(size)
    folded = (blocks[..., rows, columns] + blocks[..., columns, rows] * (rows != columns)).astype(np.float32)
    flat = tf.matmul(features.products, folded.reshape(-1, len(rows)), transpose_b=True)
    return tf.reshape(flat, (-1, 3, len(covariance)))


def _over_frames(table: tf.Tensor, functions: tf.Tensor) -> np.ndarray:
    """(..., j) sums of a (T, ...) table against (T, j) functions of time."""
    sums = tf.matmul(tf.reshape(table, (len(table), -1)), functions, transpose_a=True)
    return np.reshape(sums, (*table.shape[1:], -1))
