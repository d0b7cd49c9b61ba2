import numpy as np
import pytest
import tensorflow as tf

from estimator_tf.inputs.blocks import read_block
from estimator_tf.inputs.priors import complete_prior
from estimator_tf.pixelwise import starts
from estimator_tf.pixelwise.cost import cost, intensity_estimate
from estimator_tf.pixelwise.newton import NEWTON
from estimator_tf.pixelwise.optimizer import minimize
from estimator_tf.pixelwise.problem import make_problem
from hcil_sim.core.history import History
from synthetic import DARK, FRAMES, PIXELS, estimate, median_error, observe, oracle_error, write


def first_pixels(folder, data):
    with History(write(folder / "history.h5", data)) as history:
        return make_problem(read_block(history, complete_prior(history)[0], slice(64)))


@pytest.mark.parametrize("dark_current", [DARK, 0.35, 0.0])
def test_both_optimisers_reach_the_same_minimum(tmp_path, dark_current):
    """At 0.35 the truth equals the dark current, so many pixels end on the constraint."""
    data = {**observe(), "dark_current": dark_current}
    adam, newton = (estimate(tmp_path, data, method) for method in ("adam", "newton"))
    assert adam["converged"].all() and newton["converged"].all()
    assert -1e-4 < np.mean(adam["cost"] - newton["cost"]) < 0.1
    assert np.median(np.abs(adam["incoherent"] - newton["incoherent"])) < 1e-3
    assert newton["incoherent"].min() >= dark_current
    assert median_error(newton["incoherent"], data) < 1.4 * oracle_error(data)


def test_newton_never_raises_the_cost_and_ends_where_the_whole_gradient_vanishes(tmp_path):
    problem, start = first_pixels(tmp_path, observe())
    state = NEWTON.start(problem, 0.5 * start)
    for _ in range(40):
        previous, state = state, NEWTON.advance(problem, state)
        assert np.all(state.cost <= previous.cost)
    field = tf.Variable(state.field)
    with tf.GradientTape() as tape:
        value = cost(problem, field)
    free = intensity_estimate(problem, field).numpy() > DARK + 0.01
    assert np.abs(tape.gradient(value, field).numpy().sum(axis=0)[:, free]).max() < 0.1


def test_pixels_that_stop_short_are_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr(starts, "NEWTON", NEWTON._replace(most_rounds=2))
    result = estimate(tmp_path, observe(), "newton")
    assert result["converged"].mean() < 0.5
    assert "did not converge" in result["output"]


def test_a_pixels_result_does_not_depend_on_its_batch(tmp_path):
    problem, start = first_pixels(tmp_path, observe())
    few = tf.nest.map_structure(lambda array: array[..., 5:9], (problem, start))
    np.testing.assert_allclose(
        minimize(NEWTON, *few).cost, minimize(NEWTON, problem, start).cost[5:9], atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adam", "newton"])
def test_a_singular_drift_covariance_pins_the_field(tmp_path, method):
    data = observe()
    data["prior/drift_covariance"][:8] = [[0.004, 0.004], [0.004, 0.004]]
    data["prior/drift_covariance"][8:12] = 0
    result = estimate(tmp_path, data, method, "--save-field")
    steps = np.diff(result["field"], axis=0)
    assert result["converged"].all()
    assert np.abs(steps.real - steps.imag)[:, :8].max() < 1e-4 < np.abs(steps[:, :8]).max()
    assert np.abs(steps[:, 8:12]).max() < 1e-5


def test_the_saved_field_follows_the_truth_and_no_method_reads_it(tmp_path):
    data = observe()
    blind = {name: values for name, values in data.items() if not name.startswith("truth")}
    for method in ("newton", "low-rank", "ekf"):
        result = estimate(tmp_path, blind, method, "--save-field")
        assert result["field"].shape == (FRAMES + 1, PIXELS)
        assert np.mean(np.abs(result["field"][1:] - data["truth/field"]) ** 2) < 0.12
        np.testing.assert_array_equal(estimate(tmp_path, data, method)["incoherent"], result["incoherent"])


def test_baselines(tmp_path):
    data = {**observe(), "reference_intensity": np.linspace(0, 1, PIXELS)}
    data["ekf/incoherent"] = np.arange(FRAMES + 1.0)[:, None] * np.ones(PIXELS)
    subtracted = estimate(tmp_path, data, "psf-subtraction", "--frames", 100)["incoherent"]
    np.testing.assert_allclose(subtracted, data["counts"][:100].mean(axis=0) - data["reference_intensity"])
    assert np.all(estimate(tmp_path, data, "ekf", "--frames", 100)["incoherent"] == 100)
    assert "no reference_intensity" in estimate(tmp_path, observe(), "psf-subtraction")["output"]


def test_a_missing_prior_is_learned_and_announced(tmp_path):
    data = observe()
    bare = {name: values for name, values in data.items() if not name.startswith("prior")}
    with History(write(tmp_path / "bare.h5", bare)) as history:
        learned = complete_prior(history)[0].drift_covariance
    ratio = np.trace(learned, axis1=1, axis2=2) / np.trace(data["prior/drift_covariance"], axis1=1, axis2=2)
    assert 0.6 < np.median(ratio) < 1.6
    for method, most in (("newton", 1.5), ("low-rank", 1.3), ("ekf", 2.5)):
        result = estimate(tmp_path, bare, method)
        assert ("learning the prior" in result["output"]) == (method != "low-rank")
        assert median_error(result["incoherent"], data) < most * oracle_error(data)
