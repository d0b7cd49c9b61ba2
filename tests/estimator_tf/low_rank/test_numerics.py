"""The fit's algebra, against dense solutions."""

import logging

import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import block_diag

from estimator_tf.low_rank.numerics.complement import Shared, factored
from estimator_tf.low_rank.numerics.damping import Stride, next_damping
from estimator_tf.low_rank.numerics.elimination import eliminate
from estimator_tf.low_rank.numerics.kept import Kept
from estimator_tf.low_rank.numerics.kernels import Beats, Linear, Squares
from estimator_tf.low_rank.numerics.linalg import inverse_root
from estimator_tf.low_rank.numerics.pivoting import low_rank_root
from estimator_tf.low_rank.numerics.process_noise import NoiseModel, learn_process_noise
from estimator_tf.low_rank.numerics.schur import Schur
from estimator_tf.low_rank.numerics.smoother import DriftProcess, Evidence, smooth_coefficients
from estimator_tf.low_rank.numerics.spectra import Spectra
from estimator_tf.low_rank.numerics.timeline import Table, Timeline
from estimator_tf.low_rank.numerics.walks import SlowFunctions, smooth, stiffness
from estimator_tf.low_rank.uncertainty.ghost import GhostPrior, Image, given_ghost


def uneven(frames, generator):
    """Intervals with a gap, and their walk's precision."""
    intervals = generator.uniform(0.2, 2, frames - 1)
    intervals[frames // 3] = 500
    differences = np.diff(np.eye(frames), axis=0)
    return intervals, differences.T / intervals @ differences


@pytest.mark.parametrize("apart", [0, 8])
@pytest.mark.parametrize("smooth_part, white", [(0, 0), (0, 0.7), (0.02, 0), (0.02, 0.7)])
def test_the_smoother_matches_the_dense_posterior(apart, smooth_part, white):
    generator, apart = np.random.default_rng(0), np.arange(30) < apart
    weights, evidence = generator.uniform(0, 2, 30) * (1 + 50 * apart), generator.standard_normal((30, 2))
    steps, (intervals, precision) = np.array([0.01, 3]), uneven(30, generator)
    slow = SlowFunctions(generator.standard_normal((30, 3)), np.array([0.1, 0.4, 0.9]))
    found = smooth(
        evidence, weights, Spectra(steps, np.full(2, smooth_part), np.full(2, white)), intervals, apart, slow
    )
    groups = np.equal.outer(apart, np.unique(apart)) * 1.0
    # Each group's level is free: the data see the walk only through this projection.
    centring = np.eye(30) - groups @ np.linalg.solve(groups.T * weights @ groups, groups.T * weights)
    between = (
        np.array([-1, 1]) @ (groups.T * weights / (weights @ groups)[:, None]) if apart.any() else 0 * weights
    )
    for column, step in enumerate(steps):
        prior = np.linalg.inv(precision / step + 1) + white * np.eye(30)
        prior += smooth_part * slow.values / slow.omega**2 @ slow.values.T
        covariance = np.linalg.inv(centring.T * weights @ centring + np.linalg.inv(prior))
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
    table, omega, _ = Timeline(intervals, np.zeros(200, bool)).spectrum(walks, 0 * walks, np.ones(200))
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
        factors = np.repeat(np.arange(1, 7), 2)
        scaled = kernel.scaled(factors[::2]).columns(*np.divmod(np.arange(12), 2)).reshape(12, 12)
        np.testing.assert_allclose(scaled / np.outer(factors, factors), columns, atol=tolerance / 20)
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
    shift, explained = given_ghost(GhostPrior(free, root), Image(light, own, shared), cross, other)
    np.testing.assert_allclose(shift, between @ precision @ light, atol=1e-4)
    np.testing.assert_allclose(explained, np.diag(between @ precision @ between.T), atol=1e-4)


@pytest.mark.parametrize("rank, diffuse", [(0, 0), (3, 0), (0, 0.01)])
def test_modes_and_a_diffuse_walk_are_found_in_noise_and_only_then(rank, diffuse):
    generator = np.random.default_rng(1)
    steps = 0.05 * generator.standard_normal((900, rank)) @ generator.standard_normal((rank, 80))
    walk = np.cumsum(steps + np.sqrt(diffuse) * generator.standard_normal((900, 80)), axis=0)
    table = dct(walk + generator.standard_normal(walk.shape), axis=0, norm="ortho")[1:]
    found = learn_process_noise(
        Table(table, stiffness(900), np.ones(899)), np.ones(80), np.zeros((80, 0)), NoiseModel(), False
    ).model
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
    last = DriftProcess(None, None, None, np.ones(size), NoiseModel())
    found = smooth_coefficients(
        values,
        Evidence(gradient, matrix, weights),
        timeline,
        last,
        Stride.none(frames, size),
        np.zeros(size, int),
        np.zeros((size, 0)),
        False,
    )
    shapes, differences = found.process.directions.astype(float), np.diff(np.eye(frames), axis=0)
    hessian = np.kron(np.diag(weights), shapes.T @ matrix @ shapes) + np.kron(
        differences.T @ differences, np.diag(1 / found.process.spectra.steps)
    )
    covariance = np.linalg.inv(
        hessian + 1e7 * np.kron(np.outer(weights, weights), np.eye(len(found.process.spectra.steps)))
    )
    walks = (covariance @ ((weights[:, None] * values @ matrix - gradient) @ shapes).ravel()).reshape(
        frames, -1
    )
    assert found.process.model.rank == 2
    np.testing.assert_allclose(values + found.change, walks @ shapes.T, atol=2e-3)
    np.testing.assert_allclose(
        found.variances, weights @ np.diag(covariance).reshape(frames, -1) / frames, rtol=1e-3
    )
    np.testing.assert_allclose(
        found.gradient_left(), gradient + weights[:, None] * found.change @ matrix, atol=2e-3
    )
    direction = generator.standard_normal(values.shape).astype(np.float32)
    direction -= weights @ direction / frames
    trade = found.trade(direction)
    followed = (covariance @ (weights[:, None] * direction @ matrix @ shapes).ravel()).reshape(
        frames, -1
    ) @ shapes.T
    np.testing.assert_allclose(trade.followed, followed, atol=2e-3)
    assert trade.curvature_left == pytest.approx(
        np.vdot(weights[:, None] * direction @ matrix, direction - followed), rel=1e-3
    )
    beside_the_walks = np.linalg.eigvalsh(found.covariance - shapes * found.variances @ shapes.T)
    assert beside_the_walks.min() > 0
    assert np.trace(matrix @ found.covariance) * found.walk_share == pytest.approx(
        found.variances.sum(), rel=1e-3
    )


def test_damping_ends_a_swing_in_a_few_frames_and_spares_the_rest():
    stiffness = np.where(np.abs(np.arange(200) - 50) < 10, 5.0, 1.0)[:, None]
    error, stride = np.random.default_rng(0).standard_normal((200, 8)), Stride.none(200, 8)
    for _ in range(12):
        step = -0.8 * stiffness * error
        damping = next_damping(stride, stride.move, step)
        move = step / damping[:, None]
        error, stride = error + move, Stride(move, np.sum(move * step, axis=1), damping)
    assert np.abs(error).max() < 0.5 and np.all(damping[80:] == 1)


def blocks(mixed=False, bounds=None, staleness=0.0, brightness=1.0):
    """7 blocks of 4 unknowns and 2 free ones; and the dense map from own, free and shared unknowns to them."""
    generator = np.random.default_rng(0)
    slopes, roots = generator.standard_normal((7, 6, 20)), generator.standard_normal((7, 3, 3))
    own = np.pad(0.1 * roots @ roots.swapaxes(1, 2), ((0, 0), (0, 1), (0, 1))) / brightness
    fields = np.zeros((7, 6, 6))
    fields[:, :3, :5], fields[:, 3, 5] = generator.standard_normal((7, 3, 5), np.float32), 1
    fields[..., 4] = fields[..., 3]  # Only the prior tells these two apart.
    variances = np.append(generator.uniform(0.1, 1, 5), 0.3)
    mixing = np.triu(generator.uniform(0.5, 1, (5, 5))).astype(np.float32) if mixed else None
    shared = [
        Shared(slice(0, 3), fields[:, :3, :5].astype(np.float32), variances[:5], mixing=mixing),
        Shared(slice(3, 4), np.ones((7, 1, 1), np.float32), variances[5:], bounds),
    ]
    if mixed:
        fields[..., :5] = fields[..., :5] @ mixing
    design = np.hstack([np.kron(np.eye(7), np.eye(6)[:, [0, 1, 2, 4, 5]]), fields.reshape(42, 6)])
    precisions = [block_diag(np.linalg.inv(each[:3, :3]), np.zeros((2, 2))) for each in own]
    prior = block_diag(*precisions, np.diag(1 / variances))
    fisher = brightness * slopes @ slopes.swapaxes(1, 2)
    eliminated = eliminate(fisher, 2, own)
    stale = eliminated.information * np.exp(staleness * generator.standard_normal((7, 1, 1)))
    root, _ = factored(shared, stale, Kept(), 0.0)
    return Schur(eliminated, shared, root), block_diag(*fisher), design, prior


@pytest.mark.parametrize("changes", [{}, {"bounds": (0.5, 0.6)}, {"mixed": True}, {"staleness": 1.0}])
def test_the_schur_step_matches_one_dense_solve(changes):
    (schur, fisher, design, prior), generator = blocks(**changes), np.random.default_rng(1)
    values = np.pad(generator.standard_normal((7, 3)), ((0, 0), (0, 3)))
    gradient = generator.standard_normal((7, 6))
    hessian, right = design.T @ fisher @ design + prior, design.T @ (fisher @ values.ravel() - gradient.ravel())
    if "bounds" in changes:
        hessian[-1, -1], right[-1] = 1e12, 0.5e12
    change = (design @ np.linalg.solve(hessian, right)).reshape(7, 6) - values
    found = schur.solve(values[:, :4], gradient, generator.standard_normal(6))
    np.testing.assert_allclose(np.hstack([found.change, found.free]), change, atol=2e-3)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_schur_posterior_has_the_dense_inverse_hessian_for_its_covariance(mixed):
    schur, fisher, design, prior = blocks(mixed)
    dense = design @ np.linalg.solve(design.T @ fisher @ design + prior, design.T)
    draws = schur.with_own_errors(schur.draw_shared(200_000))
    own = block_diag(*np.pad(schur.blocks.free_covariance, ((0, 0), (4, 0), (4, 0))))
    found = np.cov(np.hstack([draws, -schur.blocks.lever @ draws]).reshape(42, -1)) + own
    scale = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    np.testing.assert_allclose(found / scale, dense / scale, atol=0.015)
    (root, alone), free = schur.free_errors(), np.arange(42) % 6 >= 4
    found = root.reshape(14, -1) @ root.reshape(14, -1).T + block_diag(*(alone + schur.blocks.free_covariance))
    np.testing.assert_allclose(found, dense[np.ix_(free, free)], atol=1e-4)


@pytest.mark.parametrize("brightness, precision", [(1, np.float32), (1e7, np.float64)])
def test_no_light_is_so_bright_that_the_factor_knows_what_only_the_prior_does(brightness, precision):
    schur, fisher, design, prior = blocks(brightness=brightness)
    dense = np.linalg.inv(design.T @ fisher @ design + prior)[-6:, -6:]
    np.testing.assert_allclose(np.sum(schur.root**2, axis=1), np.diag(dense), rtol=1e-3)
    assert schur.root.dtype == precision


@pytest.mark.parametrize(
    "change, made", [(1.0, False), (3.0, False), (1 + 0.05 * np.eye(2), False), (np.diag([1, 2]), True)]
)
def test_a_kept_product_serves_until_its_source_changes_shape(change, made):
    source = np.tile([[1e6, 900], [900, 1]], (3, 1, 1))
    first, _ = Kept().serving(source, np.copy, 0.1)
    kept, factor = first.serving(change * source, np.copy, 0.1)
    assert (kept is not first) == made
    np.testing.assert_allclose(factor * kept.product, change * source, rtol=0.05)


def test_a_matrix_that_rounding_left_indefinite_is_mended_aloud(caplog):
    with caplog.at_level(logging.INFO, "hcil"):
        root = inverse_root(np.array([[1e8, 1e4 + 0.01], [1e4 + 0.01, 1]]))
    assert "raised by 2e-06" in caplog.text and np.isfinite(root).all() and root[0, 1]
