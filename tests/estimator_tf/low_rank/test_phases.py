import numpy as np
import pytest

from estimator_tf.low_rank.field import drift
from estimator_tf.low_rank.inference import iterate, run
from estimator_tf.low_rank.inference.stopping import SETTLED_PIXEL
from estimator_tf.low_rank.terms.phases import Phases
from synthetic import ACTUATORS, close_loop, estimate, hcil_estimate, median_error, observe, oracle_error, write

FRAMES = 2000


def outdated(seed, size):
    """Each actuator's phase walks to `size` radians r.m.s. by the end of the run."""
    data = observe(seed, frames=FRAMES)
    steps = np.random.default_rng([seed, 3]).standard_normal((FRAMES, ACTUATORS))
    phases = size * np.cumsum(steps, axis=0) / np.sqrt(FRAMES)
    given = (data[name] for name in ("jacobian", "truth/field", "truth/incoherent", "prior/drift_covariance"))
    found = close_loop(*given, seed, phases=phases)
    return data | dict(zip(("counts", "commands", "truth/speckle_intensity"), found)), phases


@pytest.fixture
def fitted(monkeypatch):
    """The (R, A) phases with which each fit ends."""
    found, conclude = [], Phases.conclude

    def recording(self, now, light):
        amounts = self.record(now.state).amounts
        found.append(self.by_actuator(amounts) if amounts.size else amounts)
        return conclude(self, now, light)

    monkeypatch.setattr(Phases, "conclude", recording)
    return found


@pytest.mark.parametrize("seed", [0, 1])
def test_phases_that_walk_are_followed(tmp_path, fitted, seed):
    data, phases = outdated(seed, 0.5)
    result = estimate(tmp_path, data, "low-rank")
    errors = fitted[-1][0] - phases.mean(axis=0)
    assert errors.std() < 0.15 * phases.mean(axis=0).std()
    assert abs(result["jacobian_gain"] - 1) < 2 * result["jacobian_gain_sigma"] < 0.02
    assert median_error(result["incoherent"], data) < 1.2 * oracle_error(data)
    assert not result["warnings"]


def test_constant_phases_are_found(tmp_path, fitted):
    data, phases = observe(frames=FRAMES), 0.2 * np.sin(np.arange(ACTUATORS))
    result = estimate(tmp_path, data | {"jacobian": data["jacobian"] * np.exp(-1j * phases)}, "low-rank")
    assert (fitted[-1][0] - phases).std() < 0.15 * phases.std()
    assert median_error(result["incoherent"], data) < 1.1 * oracle_error(data) and not result["warnings"]


@pytest.mark.parametrize("gains", [1, np.linspace(0.7, 1.3, ACTUATORS)])
def test_a_jacobian_that_stays_gets_no_phases(tmp_path, fitted, gains):
    data = observe(frames=FRAMES)
    estimate(tmp_path, data | {"jacobian": gains * data["jacobian"]}, "low-rank")
    assert fitted[-1].size == 0


@pytest.mark.slow
def test_a_fit_with_phases_resumes(tmp_path, monkeypatch):
    data, advance = outdated(1, 0.5)[0], run.iterate
    whole = estimate(tmp_path, data, "low-rank")

    def interrupted(problem, at):
        if at.state.progress.rounds == 5:
            assert at.state.calibration["phases"].amounts.any()
            raise KeyboardInterrupt
        return advance(problem, at)

    with monkeypatch.context() as patch:
        patch.setattr(run, "iterate", interrupted)
        files = (tmp_path / "history.h5", "-o", tmp_path / "result.h5")
        hcil_estimate("run", *files, "--method", "low-rank", "--force", fails=True)
    resumed = estimate(tmp_path, data, "low-rank")
    assert "Resumed after round 5" in resumed["output"]
    assert np.abs((resumed["incoherent"] - whole["incoherent"]) / whole["sigma"]).max() < 0.01


def test_an_overflow_in_the_fit_ends_in_one_message(tmp_path, monkeypatch):
    smooth = drift.smooth_coefficients
    monkeypatch.setattr(drift, "smooth_coefficients", lambda values, *rest: smooth(np.nan * values, *rest))
    history = write(tmp_path / "history.h5", observe())
    message = hcil_estimate("run", history, "-o", tmp_path / "result.h5", "--method", "low-rank", fails=True)
    assert "too large to fit" in message


@pytest.mark.slow
def test_shortened_steps_do_not_pass_for_a_settled_fit(tmp_path, monkeypatch):
    data, take = outdated(1, 0.5)[0], iterate.take
    whole = estimate(tmp_path, data, "low-rank")

    def shortened(at, step, measure, *length):
        """Only the moving step is given a length."""
        if length and 2 <= at.state.progress.rounds < 10:
            length = (1e-3,)
        return take(at, step, measure, *length)

    monkeypatch.setattr(iterate, "take", shortened)
    slow = estimate(tmp_path, data, "low-rank")
    assert np.abs((slow["incoherent"] - whole["incoherent"]) / whole["sigma"]).max() < SETTLED_PIXEL
