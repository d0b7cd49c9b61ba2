"""The fit's algebra, against dense solutions."""

import logging

import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import block_diag

from estimator_tf.low_rank.numerics.kernels import Beats, Linear, Squares, low_rank_root
from estimator_tf.low_rank.numerics.linalg import inverse_root
from estimator_tf.low_rank.numerics.process_noise import NoiseModel, learn_process_noise
from estimator_tf.low_rank.numerics.schur import Schur, Shared
from estimator_tf.low_rank.numerics.smoother import smooth_coefficients
from estimator_tf.low_rank.numerics.timeline import Timeline
from estimator_tf.low_rank.numerics.walks import smooth, stiffness
from estimator_tf.low_rank.terms.ghost import GhostPrior, given_ghost


def uneven(frames, generator):
    """Intervals with a gap, and their walk's precision."""
    intervals = generator.uniform(0.2, 2, frames - 1)
    intervals[frames // 3] = 500
    differences = np.diff(np.eye(frames), axis=0)
    return intervals, differences.T / intervals @ differences


@pytest.mark.parametrize("apart", [0, 8])
def test_the_smoother_matches_the_dense_posterior(apart):
    generator, apart = np.random.default_rng(0), np.arange(30) < apart
    weights, evidence = generator.uniform(0, 2, 30) * (1 + 50 * apart), generator.standard_normal((30, 2))
    steps, (intervals, precision) = np.array([0.01, 3]), uneven(30, generator)
    found = smooth(evidence, weights, steps, intervals, apart)
    groups = np.equal.outer(apart, np.unique(apart)) * 1.0
    # Each group's level is free: the data see the walk only through this projection.
    centring = np.eye(30) - groups @ np.linalg.solve(groups.T * weights @ groups, groups.T * weights)
    between = (
        np.array([-1, 1]) @ (groups.T * weights / (weights @ groups)[:, None]) if apart.any() else 0 * weights
    )
    for column, step in enumerate(steps):
        covariance = np.linalg.inv(centring.T * weights @ centring + precision / step + 1)
        mean = covariance @ centring.T @ evidence[:, column]
        np.testing.assert_allclose(found.means[:, column], centring @ mean, atol=1e-6)
        variances = np.diag(centring @ covariance @ centring.T)
        assert found.by_walk[column] == pytest.approx(np.average(variances, weights=weights), rel=1e-5)
        assert found.offsets[column] == pytest.approx(between @ mean, abs=1e-6)
        assert found.offset_variances[column] == pytest.approx(between @ covariance @ between, rel=1e-5)


def test_a_walk_with_gaps_has_the_spectrum_that_the_timeline_states():
    generator, intervals = np.random.default_rng(0), np.ones(199)
    intervals[[60, 130]], intervals[:30] = 300, 0.01
    steps = np.sqrt(intervals)[:, None] * generator.standard_normal((199, 4000))
    walks = np.vstack([np.zeros(4000), np.cumsum(steps, axis=0)]).astype(np.float32)
    table, omega = Timeline(intervals, np.zeros(200, bool)).spectrum(walks, 0 * walks, np.ones(200))
    np.testing.assert_allclose(np.mean(table**2, axis=1) * omega, 1, atol=0.15)


def test_each_kernel_is_the_covariance_of_its_draws():
    generator = np.random.default_rng(0)
    root, patterns = (generator.standard_normal(shape, np.float32) for shape in ((6, 4, 3), (6, 2, 4, 5)))
    forms, mixing = generator.standard_normal((6, 3, 4, 4), np.float32), generator.standard_normal((2, 3))
    forms = forms + forms.swapaxes(2, 3)
    fields = (root @ generator.standard_normal((3, 5 * 40_000))).reshape(6, 4, 5, -1)
    one = fields.reshape(6, 4, -1)
    for kernel, draws in (
        (Linear(root[:, :2]), one[:, :2]),
        (Beats(root, patterns), np.einsum("njdr,ndrs->njs", patterns, fields)),
        (Squares(root, forms, mixing), mixing @ np.sum(forms @ one[:, None] * one[:, None], axis=2)),
    ):
        dense = np.cov(draws.reshape(12, -1))
        tolerance, columns = 0.04 * dense.max(), kernel.columns(*np.divmod(np.arange(12), 2)).reshape(12, 12)
        np.testing.assert_allclose(columns, dense, atol=tolerance)
        np.testing.assert_allclose(
            kernel.blocks(), np.einsum("nanb->nab", dense.reshape(6, 2, 6, 2)), atol=tolerance
        )
        found, rest = low_rank_root([kernel], np.full((6, 2), 1e-3), 2)
        np.testing.assert_allclose(
            found.reshape(12, -1) @ found.reshape(12, -1).T + block_diag(*rest), columns, atol=tolerance / 20
        )


def test_the_ghosts_prior_is_gaussian_conditioning():
    generator, free = np.random.default_rng(0), np.arange(9) < 2
    shared, other, root = generator.standard_normal((3, 9, 3))
    light, own, cross = generator.standard_normal(9), generator.uniform(1, 2, 9), generator.uniform(0, 0.5, 9)
    precision = np.linalg.inv(np.diag(own + 1e9 * free) + shared @ shared.T + root @ root.T)
    between = np.diag(cross) + other @ shared.T
    shift, explained = given_ghost(GhostPrior(free, root), light, own, shared, cross, other)
    np.testing.assert_allclose(shift, between @ precision @ light, atol=1e-4)
    np.testing.assert_allclose(explained, np.diag(between @ precision @ between.T), atol=1e-4)


@pytest.mark.parametrize("rank, diffuse", [(0, 0), (3, 0), (0, 0.01)])
def test_modes_and_a_diffuse_walk_are_found_in_noise_and_only_then(rank, diffuse):
    generator = np.random.default_rng(1)
    steps = 0.05 * generator.standard_normal((900, rank)) @ generator.standard_normal((rank, 80))
    walk = np.cumsum(steps + np.sqrt(diffuse) * generator.standard_normal((900, 80)), axis=0)
    table = dct(walk + generator.standard_normal(walk.shape), axis=0, norm="ortho")[1:]
    found = learn_process_noise(table, stiffness(900), np.ones(80), NoiseModel(), False).model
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
    timeline = Timeline(np.ones(frames - 1), np.zeros(frames, bool))
    found = smooth_coefficients(
        values, gradient, matrix, weights, timeline, np.ones(size), np.zeros(size, int), NoiseModel(), False
    )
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
    upper, error = np.triu(found.error_root()), shapes * found.variances @ shapes.T
    error += found.shape_root @ found.shape_root.T
    np.testing.assert_allclose(upper @ upper.T, error, atol=1e-5 * error.max())


def blocks(mixed, bounds=None):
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
    if mixed:
        mixings = [
            generator.standard_normal((k, len(part.variances)), np.float32) for k, part in zip((8, 2), shared)
        ]
        shared = [
            part._replace(fields=part.fields @ np.linalg.pinv(mixing), mixing=mixing)
            for part, mixing in zip(shared, mixings)
        ]
    design = np.hstack([np.kron(np.eye(7), np.eye(6)[:, :5]), fields.reshape(42, 6)])
    precisions = [block_diag(np.zeros((2, 2)), np.linalg.inv(each[:3, :3])) for each in own]
    prior = block_diag(*precisions, np.diag(1 / np.append(shared[0].variances, 0.3)))
    fisher = slopes @ slopes.swapaxes(1, 2)
    return Schur(fisher, 2, own, shared), block_diag(*fisher), design, prior


@pytest.mark.parametrize(("mixed", "bounds"), [(False, None), (False, (0.5, 0.6)), (True, None)])
def test_the_schur_step_matches_one_dense_solve(mixed, bounds):
    (schur, fisher, design, prior), generator = blocks(mixed, bounds), np.random.default_rng(1)
    values = np.pad(generator.standard_normal((7, 3)), ((0, 0), (2, 1)))
    gradient = generator.standard_normal((7, 6))
    hessian, right = design.T @ fisher @ design + prior, design.T @ (fisher @ values.ravel() - gradient.ravel())
    if bounds:
        hessian[-1, -1], right[-1] = 1e12, 0.5e12
    change = (design @ np.linalg.solve(hessian, right)).reshape(7, 6) - values
    found = schur.solve(values[:, 2:], gradient)
    np.testing.assert_allclose(np.hstack([found.free, found.change]), change, atol=2e-3)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_schur_posterior_has_the_dense_inverse_hessian_for_its_covariance(mixed):
    schur, fisher, design, prior = blocks(mixed)
    dense = design @ np.linalg.solve(design.T @ fisher @ design + prior, design.T)
    rest, free = schur.draws(200_000, np.random.default_rng(0))
    own = block_diag(*np.pad(schur.free_covariance, ((0, 0), (0, 4), (0, 4))))
    found, scale = np.cov(np.hstack([free, rest]).reshape(42, -1)) + own, np.sqrt(np.diag(dense))
    np.testing.assert_allclose(found / np.outer(scale, scale), dense / np.outer(scale, scale), atol=0.015)
    (root, alone), free = schur.free_errors(), np.arange(42) % 6 < 2
    found = root.reshape(14, -1) @ root.reshape(14, -1).T + block_diag(*(alone + schur.free_covariance))
    np.testing.assert_allclose(found, dense[np.ix_(free, free)], atol=1e-4)


def test_the_static_fields_draws_do_not_depend_on_how_many_offsets_there_are():
    generator, fisher = np.random.default_rng(0), np.tile(np.eye(3), (7, 1, 1))
    fields, mixing = generator.standard_normal((7, 1, 5), np.float32), np.eye(5, dtype=np.float32)

    def static_draws(count):
        offset = Shared(slice(1, 2), fields, np.ones(count), mixing=mixing[:, :count])
        schur = Schur(fisher, 1, np.full((7, 1, 1), 0.1), [offset, Shared(slice(1), fields, np.ones(5))])
        return schur.draws(4, np.random.default_rng(0))[0][:, 0]

    np.testing.assert_allclose(static_draws(4), static_draws(5), atol=1e-6)


def test_a_matrix_that_rounding_left_indefinite_is_mended_aloud(caplog):
    with caplog.at_level(logging.INFO, "hcil"):
        root = inverse_root(np.array([[1e8, 1e4 + 0.01], [1e4 + 0.01, 1]]))
    assert "raised by 2e-06" in caplog.text and np.isfinite(root).all() and root[0, 1]
