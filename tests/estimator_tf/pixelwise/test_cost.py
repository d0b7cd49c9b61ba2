import numpy as np
import pytest
import tensorflow as tf

from estimator_tf.compute import tensors as tn
from estimator_tf.inputs.blocks import Block
from estimator_tf.inputs.samples import Samples
from estimator_tf.pixelwise.cost import constrained_intensity, cost
from estimator_tf.pixelwise.problem import make_problem
from estimator_tf.pixelwise.smoother import factorize
from hcil_sim.core.prior import Prior, as_pairs
from synthetic import complex_normal, covariance_of
from tools.plain_adam import plain_cost


def make_block(missing=True):
    """Three pixels; the last has a dark current so high that its intensity is clipped."""
    generator = np.random.default_rng(0)
    counts = generator.poisson(2.0, (12, 3)).astype(float)
    if missing:
        counts[4, 1] = np.nan
    covariances = (covariance_of(scale * complex_normal(generator, 3, 4)) for scale in (0.2, 0.5))
    prior = Prior(*covariances, *generator.normal(0, 0.1, (2, 3, 2)))
    samples = Samples(
        counts,
        0.5 * complex_normal(generator, 12, 3),
        np.array([0, 0.2, 5]),
        *np.zeros((2, 3)),
        np.ones(12),
        np.ones(()),
    )
    return Block(samples, prior, 0.4 * complex_normal(generator, 13, 3))


def numpy_cost(block, field):
    values = []
    for n, path in enumerate(field.T):
        (drift, initial, mean, initial_mean) = block.prior.select(n)
        seen = ~np.isnan(block.samples.counts[:, n])
        y = block.samples.counts[seen, n]
        speckles = np.abs(path[1:] + block.samples.control_field[:, n])[seen] ** 2
        expected = max(np.mean(y - speckles), block.samples.dark_current[n]) + speckles
        steps, start = as_pairs(np.diff(path)) - mean, as_pairs(path[0]) - initial_mean
        prior = sum(step @ np.linalg.solve(drift, step) for step in steps) + start @ np.linalg.solve(
            initial, start
        )
        values.append(np.sum(expected - y * np.log(expected)) + prior / 2)
    return np.array(values)


def test_cost_matches_a_plain_numpy_evaluation():
    block = make_block()
    problem, field = make_problem(block)
    np.testing.assert_allclose(cost(problem, field), numpy_cost(block, block.first_guess), rtol=1e-5)
    assert (constrained_intensity(problem, field).numpy() > problem.dark_current).tolist() == [
        True,
        True,
        False,
    ]


def test_gradient_matches_finite_differences_on_both_sides_of_the_constraint():
    block = make_block()
    problem, start = make_problem(block)
    field = tf.Variable(start)
    with tf.GradientTape() as tape:
        value = cost(problem, field)
    gradient = tape.gradient(value, field).numpy()
    for frame, (part, unit) in [(frame, pair) for frame in range(13) for pair in enumerate((1, 1j))]:
        poke = 1e-6 * unit * np.eye(13)[frame, :, None]
        slope = (
            numpy_cost(block, block.first_guess + poke) - numpy_cost(block, block.first_guess - poke)
        ) / 2e-6
        np.testing.assert_allclose(gradient[frame, part], slope, rtol=1e-3, atol=1e-3)


def test_the_benchmarks_baseline_minimises_the_same_cost():
    block = make_block(missing=False)
    x, y = (part.astype(np.float32) for part in (block.first_guess.real, block.first_guess.imag))
    np.testing.assert_allclose(plain_cost(block, x, y), numpy_cost(block, block.first_guess), rtol=1e-5)


@pytest.mark.parametrize("shift, definite", [(0.0, True), (-0.2, True), (-3.0, False)])
def test_smoother_matches_a_dense_solution(shift, definite):
    generator = np.random.default_rng(1)
    step = covariance_of(0.2 * complex_normal(generator, 1, 3))
    blocks = covariance_of(complex_normal(generator, 9, 2)) + shift * np.eye(2)
    difference, right = np.diff(np.eye(9), axis=0), generator.standard_normal((9, 2, 1))
    dense = np.kron(difference.T @ difference, np.linalg.inv(step[0]))
    dense += np.einsum("st,tij->sitj", np.eye(9), blocks).reshape(18, 18)
    smoother = factorize(
        tf.constant(tn.pack_symmetric(blocks).T[..., None]), tf.constant(tn.pack_symmetric(step))
    )
    assert bool(smoother.definite[0]) == (np.linalg.eigvalsh(dense)[0] > 0) == definite
    expected, forwarded = np.linalg.solve(dense, right.ravel()), smoother.forward(tf.constant(right))
    np.testing.assert_allclose(np.ravel(smoother.finish(forwarded)), expected, rtol=1e-7)
    assert float(smoother.inner(forwarded, forwarded)[0]) == pytest.approx(right.ravel() @ expected)
