"""The sky's stored covariance against the dense inverse Hessian, and its errors against many runs."""

import numpy as np
import pytest
from scipy.linalg import block_diag, eigh

import estimator_tf
from estimator_tf.compute.sweeps import LocalSweeper
from estimator_tf.low_rank import estimate
from estimator_tf.low_rank.field.slow_drift import slow_functions
from synthetic import complex_normal
from tiny import dark_hole, dense_counts, dense_field, dense_static_prior, observed


def dense_covariance(problem, state):
    """(N V, N V) of the views, with every frame of every walk as an unknown."""
    observation, drift = problem.observation, state.drift
    fields = observation.drift_span.fields.astype(float)
    pixels, depth, size = fields.shape
    frames, flux = observation.history.frames, observation.history.conditions.flux
    moving, field = dense_field(observation, state)
    by_field = 2 * flux * field
    by_coefficients = np.einsum("nat,nak->ntk", by_field, fields)

    functions = slow_functions(observation).astype(float)
    # The walks hold what the groups' levels and the slow functions do not.
    taken = np.column_stack(
        [functions, np.equal.outer(observation.on_reference, np.unique(observation.on_reference))]
    )
    root_weights = np.sqrt(observation.frame_weights[:, None])
    beyond = np.eye(frames) - taken @ np.linalg.pinv(root_weights * taken) * root_weights.T
    walk = beyond @ np.tril(np.ones((frames, frames)))
    walk_shapes = by_coefficients @ (drift.process.directions * np.sqrt(drift.process.spectra.steps))
    slopes_and_priors = [
        (np.einsum("nm,tv->ntmv", np.eye(pixels), observation.carriers.values), 1e8),
        (np.einsum("nm,nat->ntma", np.eye(pixels), by_field), dense_static_prior(problem, state)),
        (np.sum(by_field * moving, axis=1), 0.25),
        (np.einsum("tr,ntk->ntrk", functions, by_coefficients), np.diag(drift.slow.variances.ravel())),
        (np.einsum("ts,ntk->ntsk", walk, walk_shapes), 1.0),
    ]
    if observation.on_reference.any():
        walks, shapes, factor = drift.offset.prior
        jump = observation.on_reference[:, None] * by_coefficients
        slopes_and_priors.append((jump, walks @ walks.T + factor * shapes @ shapes.T))

    slopes = [slope.reshape(pixels * frames, -1) for slope, _ in slopes_and_priors]
    precisions = [
        np.linalg.inv(prior if np.ndim(prior) else prior * np.eye(slope.shape[1]))
        for slope, (_, prior) in zip(slopes, slopes_and_priors)
    ]
    design = np.hstack(slopes) / np.sqrt(dense_counts(observation, state)[0].reshape(-1, 1))
    covariance = np.linalg.inv(design.T @ design + block_diag(*precisions))

    light, static = np.split(np.arange(slopes[0].shape[1] + pixels * depth), [slopes[0].shape[1]])
    of_squares = 2 * np.sum(
        covariance[np.ix_(static, static)].reshape(pixels, depth, pixels, depth) ** 2, axis=(1, 3)
    )
    view_flux = observation.carriers.flux
    return covariance[np.ix_(light, light)] + np.kron(of_squares, np.outer(view_flux, view_flux))


@pytest.mark.parametrize("kind", [{}, {"bands": 2, "dig": 16}], ids=["one wavelength", "band and dig"])
def test_the_whole_skys_covariance_is_the_dense_inverse_hessian(kind, monkeypatch):
    polished, polish = [], estimate.polish
    monkeypatch.setattr(estimate, "polish", lambda *given: polished.append(polish(*given)) or polished[0])
    with observed(dark_hole(**kind)) as observation:
        found = estimate.estimate_jointly(observation, LocalSweeper(), None, lambda _: None)
        at = polished[0].posterior.at
        dense = at.dispersion * dense_covariance(found.last.problem, at.state)
    own = block_diag(*found.by_pixel["views/covariance"].transpose(2, 0, 1))
    errors = found.by_pixel["views/errors"].swapaxes(1, 2).reshape(-1, len(own))
    stored = own + errors.T @ errors / len(errors)
    assert eigh(dense, own, eigvals_only=True).max() > 3
    # The ratios of the errors, along every pattern. The fast drift is stored only to first order, from draws.
    np.testing.assert_allclose(np.sqrt(eigh(stored, dense, eigvals_only=True)), 1, atol=0.1)


def bright_rimmed_run(seed, frames=200, pixels=240, actuators=60):
    """One dark hole, with speckles four pixels wide, 16 times as bright on its rim. The sky is empty."""
    instrument, generator = np.random.default_rng(0), np.random.default_rng([seed, 1])
    waves = np.exp(2j * np.pi * np.outer(np.arange(pixels), np.arange(actuators)) / pixels) / np.sqrt(actuators)
    jacobian = 0.7 * waves * instrument.uniform(0.7, 1.3, actuators)
    rim = np.abs(np.arange(pixels) - pixels / 2) > 0.4 * pixels
    static = waves @ waves.conj().T @ (complex_normal(instrument, pixels) * np.where(rim, 0.6, 0.15))
    drift = np.cumsum(generator.standard_normal((frames, 2)), axis=0) @ instrument.normal(
        0, 0.02, (2, actuators)
    )
    commands = generator.standard_normal((frames, actuators))
    speckles = np.abs(static + (commands + drift) @ jacobian.T) ** 2
    given = {"counts": generator.poisson(speckles + 0.5), "commands": commands, "jacobian": jacobian}
    return given | {"dark_current": 0.5}, speckles.mean(axis=0)


@pytest.mark.slow
def test_the_errors_are_true_at_every_brightness_of_the_speckles():
    runs = [bright_rimmed_run(seed) for seed in range(40)]
    results = [estimator_tf.fit(given) for given, _ in runs]
    scores = np.array([(result.incoherent - 0.5) / result.sigma for result in results])
    by_brightness = scores[:, np.argsort(np.mean([speckles for _, speckles in runs], axis=0))]
    # A level that all pixels share makes no source. The docs give its size.
    assert abs(scores.mean()) < 0.2
    for part in np.split(by_brightness - scores.mean(), [90, 180, 228], axis=1):
        means, squares = part.mean(axis=1), np.mean(part**2, axis=1)
        assert means.mean() == pytest.approx(0, abs=3.5 * means.std() / np.sqrt(len(runs)))
        assert squares.mean() == pytest.approx(1, abs=3.5 * squares.std() / np.sqrt(len(runs)))
