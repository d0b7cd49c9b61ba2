"""The fit's algebra, against dense solutions."""

import logging

import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import block_diag

from estimator_tf.low_rank.numerics.linalg import inverse_root
from estimator_tf.low_rank.numerics.process_noise import NoiseModel, learn_process_noise
from estimator_tf.low_rank.numerics.schur import Schur, Shared
from estimator_tf.low_rank.numerics.smoother import smooth_coefficients
from estimator_tf.low_rank.numerics.walks import smooth


def test_the_smoother_matches_the_dense_posterior():
    generator = np.random.default_rng(0)
    weights = generator.uniform(0, 2, 30)
    evidence = generator.standard_normal((30, 2))
    steps = np.array([0.01, 3])
    means, variances, _ = smooth(evidence, weights, steps)
    differences = np.diff(np.eye(30), axis=0)
    for column, step in enumerate(steps):
        covariance = np.linalg.inv(
            np.diag(weights) + differences.T @ differences / step + 1e8 * np.outer(weights, weights)
        )
        np.testing.assert_allclose(means[:, column], covariance @ evidence[:, column], atol=1e-4)
        assert variances[column] == pytest.approx(np.average(np.diag(covariance), weights=weights), rel=1e-3)


@pytest.mark.parametrize("rank, diffuse", [(0, 0), (3, 0), (0, 0.01)])
def test_modes_and_a_diffuse_walk_are_found_in_noise_and_only_then(rank, diffuse):
    generator = np.random.default_rng(1)
    steps = 0.05 * generator.standard_normal((900, rank)) @ generator.standard_normal((rank, 80))
    walk = np.cumsum(steps + np.sqrt(diffuse) * generator.standard_normal((900, 80)), axis=0)
    table = dct(walk + generator.standard_normal(walk.shape), axis=0, norm="ortho")[1:]
    found = learn_process_noise(table, np.ones(80), NoiseModel(), False).model
    assert (found.rank, found.floor.diffuse) == (rank, pytest.approx(diffuse, rel=0.15, abs=1e-4))


def test_the_step_of_many_walks_matches_one_dense_solve():
    generator, frames, size = np.random.default_rng(0), 40, 6
    root, weights = generator.standard_normal((size, size)), generator.uniform(0.5, 1.5, frames)
    matrix, weights = root @ root.T + np.eye(size), weights / weights.mean()
    truth = np.cumsum(generator.standard_normal((frames, 2)), axis=0) @ generator.standard_normal((2, size))
    values = (0.5 * truth).astype(np.float32)
    gradient = (
        weights[:, None] * (values - truth) @ matrix + generator.standard_normal(truth.shape) @ root.T
    ).astype(np.float32)
    found = smooth_coefficients(values, gradient, matrix, weights, np.ones(size), NoiseModel(), False)
    shapes, differences = found.directions.astype(float), np.diff(np.eye(frames), axis=0)
    hessian = np.kron(np.diag(weights), shapes.T @ matrix @ shapes) + np.kron(
        differences.T @ differences, np.diag(1 / found.steps)
    )
    covariance = np.linalg.inv(hessian + 1e7 * np.kron(np.outer(weights, weights), np.eye(len(found.steps))))
    walks = (covariance @ ((weights[:, None] * values @ matrix - gradient) @ shapes).ravel()).reshape(
        frames, -1
    )
    assert found.model.rank == 2
    np.testing.assert_allclose(values + found.change, walks @ shapes.T, atol=2e-3)
    np.testing.assert_allclose(
        found.variances, weights @ np.diag(covariance).reshape(frames, -1) / frames, rtol=1e-3
    )
    np.testing.assert_allclose(
        found.remaining(), gradient + weights[:, None] * found.change @ matrix, atol=2e-3
    )


def blocks(bounds=None):
    """7 blocks of 2 free unknowns and 4 more; and the dense map from free, own and shared unknowns to them."""
    generator = np.random.default_rng(0)
    slopes, roots = generator.standard_normal((7, 6, 20)), generator.standard_normal((7, 3, 3))
    own = np.pad(0.1 * roots @ roots.swapaxes(1, 2), ((0, 0), (0, 1), (0, 1)))
    shared = [
        Shared(
            slice(0, 3), generator.standard_normal((7, 3, 5)).astype(np.float32), generator.uniform(0.1, 1, 5)
        ),
        Shared(slice(3, 4), np.ones((7, 1, 1), np.float32), np.array([0.3]), bounds),
    ]
    fields = np.zeros((7, 6, 6))
    fields[:, 2:5, :5], fields[:, 5, 5] = shared[0].fields, 1
    design = np.hstack([np.kron(np.eye(7), np.eye(6)[:, :5]), fields.reshape(42, 6)])
    precisions = [block_diag(np.zeros((2, 2)), np.linalg.inv(each[:3, :3])) for each in own]
    prior = block_diag(*precisions, np.diag(1 / np.append(shared[0].variances, 0.3)))
    fisher = slopes @ slopes.swapaxes(1, 2)
    return Schur(fisher, 2, own, shared), block_diag(*fisher), design, prior


@pytest.mark.parametrize("bounds", [None, (0.5, 0.6)])
def test_the_schur_step_matches_one_dense_solve(bounds):
    (schur, fisher, design, prior), generator = blocks(bounds), np.random.default_rng(1)
    values = np.pad(generator.standard_normal((7, 3)), ((0, 0), (2, 1)))
    gradient = generator.standard_normal((7, 6))
    hessian, right = design.T @ fisher @ design + prior, design.T @ (fisher @ values.ravel() - gradient.ravel())
    if bounds:
        hessian[-1, -1], right[-1] = 1e12, 0.5e12
    change = (design @ np.linalg.solve(hessian, right)).reshape(7, 6) - values
    found = schur.solve(values[:, 2:], gradient)
    np.testing.assert_allclose(np.hstack([found.free, found.change]), change, atol=2e-3)


def test_the_schur_posterior_has_the_dense_inverse_hessian_for_its_covariance():
    schur, fisher, design, prior = blocks()
    dense = design @ np.linalg.solve(design.T @ fisher @ design + prior, design.T)
    rest, free = schur.draws(200_000, np.random.default_rng(0))
    own = block_diag(*np.pad(schur.free_covariance, ((0, 0), (0, 4), (0, 4))))
    found, scale = np.cov(np.hstack([free, rest]).reshape(42, -1)) + own, np.sqrt(np.diag(dense))
    np.testing.assert_allclose(found / np.outer(scale, scale), dense / np.outer(scale, scale), atol=0.015)


def test_a_matrix_that_rounding_left_indefinite_is_mended_aloud(caplog):
    with caplog.at_level(logging.INFO, "hcil"):
        root = inverse_root(np.array([[1e8, 1e4 + 0.01], [1e4 + 0.01, 1]]))
    assert "raised by 2e-06" in caplog.text and np.isfinite(root).all() and root[0, 1]
