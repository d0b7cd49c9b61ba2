"""The block-tridiagonal curvature of J at a fixed incoherent intensity."""

import tensorflow as tf

from estimator_tf.compute import tensors as tn
from estimator_tf.pixelwise.cost import Problem
from estimator_tf.pixelwise.smoother import Smoother, factorize


def with_prior(problem: Problem, curvature: tf.Tensor) -> Smoother:
    """The smoother for the likelihood's (T, 3, n) curvature plus the prior's."""
    initial = tf.reduce_sum(tn.outer(problem.initial_whitener), axis=0, keepdims=True)
    return factorize(tf.concat([initial, curvature], axis=0), problem.drift_covariance)
