"""The estimators' baseline: Keras Adam on J under a plain tf.function, in float32, all pixels at once.

Usage: plain_adam HISTORY STEPS. Prints the mean J per pixel. J is written out again here, because the
package's version is laid out for XLA, runs slower without it, and would flatter the ratios.
"""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from estimator_tf.inputs.blocks import Block, read_block
from estimator_tf.inputs.priors import complete_prior
from hcil_sim.core.history import History


def _single(array: np.ndarray) -> tf.Tensor:
    return tf.constant(array, tf.float32)


def _gaussian(x: tf.Tensor, y: tf.Tensor, mean: np.ndarray, covariance: np.ndarray) -> tf.Tensor:
    precision = np.linalg.inv(covariance)
    x, y = x - _single(mean[:, 0]), y - _single(mean[:, 1])
    xx, xy, yy = (_single(precision[:, i, j]) for i, j in ((0, 0), (0, 1), (1, 1)))
    return tf.reduce_sum(xx * x * x + 2 * xy * x * y + yy * y * y, axis=0) / 2


def plain_cost(block: Block, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """(N,) J of a (T+1, N) field x + iy, for a block with no missing sample and no read noise."""
    (counts, control, dark_current, *_), prior = block.samples, block.prior
    speckles = tf.square(x[1:] + _single(control.real)) + tf.square(y[1:] + _single(control.imag))
    expected = tf.maximum(_single(dark_current), tf.reduce_mean(_single(counts) - speckles, axis=0)) + speckles
    return (
        tf.reduce_sum(expected - _single(counts) * tf.math.log(expected), axis=0)
        + _gaussian(x[1:] - x[:-1], y[1:] - y[:-1], prior.drift_mean, prior.drift_covariance)
        + _gaussian(x[:1], y[:1], prior.initial_mean, prior.initial_covariance)
    )


def main(path: Path, steps: int) -> None:
    with History(path) as history:
        block = read_block(history, complete_prior(history)[0], slice(None))
    field = [tf.Variable(block.first_guess.real), tf.Variable(block.first_guess.imag)]
    optimizer = keras.optimizers.Adam(0.003)

    @tf.function
    def step() -> None:
        with tf.GradientTape() as tape:
            value = plain_cost(block, *field)
        optimizer.apply_gradients(zip(tape.gradient(value, field), field))

    for _ in range(steps):
        step()
    print(float(tf.reduce_mean(plain_cost(block, *field))))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
