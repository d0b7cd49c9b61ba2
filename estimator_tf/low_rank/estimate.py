"""The low-rank estimate: fit, leave out what cannot be fitted, and conclude."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from estimator_tf.compute.sweeps import Sweeper
from estimator_tf.low_rank.fit import MOST_ROUNDS, JointFit, Progress, too_large
from estimator_tf.low_rank.missed_light import MissedLight, find_missed_light
from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.outcome import Residuals
from estimator_tf.low_rank.passes import Passes
from estimator_tf.low_rank.phases import unfollowed
from estimator_tf.low_rank.photometry import Photometry, measure_light
from estimator_tf.low_rank.residuals import gather_residuals
from estimator_tf.low_rank.screening import bad_frames, spoilt_by_samples
from estimator_tf.low_rank.settling import negligible
from estimator_tf.low_rank.static import StaticPosterior
from hcil_sim.io.bundle import Bundle
from hcil_sim.io.console import progress
from hcil_sim.io.jacobian import as_complex, expand

_MOST_SCREENINGS = 3
_MOST_DROPPED = 0.4
"""Past this share of the frames, it is not they that are bad but the model."""
_USUAL_ROUNDS = 12


class JointEstimate(NamedTuple):
    fit: JointFit
    photometry: Photometry
    residuals: Residuals
    missed: MissedLight
    calibration: Bundle
    """The result's datasets under `calibration/`."""
    attributes: dict[str, Any]

    def fields(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The (T + 1, L, n) open-loop field, some pixels at a time. Row 0 repeats row 1."""
        observation, state = self.fit.observation, self.fit.progress.state
        control = observation.coefficients(
            np.float32(state.gain) * self.fit.calibration.response(state.calibration)
        )
        control[: len(state.turned), : state.turned.shape[1]] += state.turned
        coefficients, width = (
            (state.coefficients - control).T,
            max(2**23 // (len(control) * state.static.shape[1]), 1),
        )
        for start in range(0, observation.history.pixels, width):
            pixels = slice(start, min(start + width, observation.history.pixels))
            field = (
                expand(observation.span.fields[pixels], coefficients)
                + state.wander[pixels] @ observation.cosines.T
            )
            rows = np.moveaxis(as_complex(field + state.static[pixels, :, None]), -1, 0).astype(np.complex64)
            yield pixels, np.concatenate([rows[:1], rows])


def estimate_jointly(
    observation: Observation, sweeper: Sweeper, resumed: Progress | None, keep: Callable[[Progress], None]
) -> JointEstimate:
    """`keep` is given each round's progress, from which a later call can be `resumed`."""
    try:
        return _estimate(JointFit(observation, Passes(observation, sweeper), resumed), keep)
    except np.linalg.LinAlgError as error:  # Single precision has overflowed.
        raise too_large(observation) from error


def _estimate(fit: JointFit, keep: Callable[[Progress], None]) -> JointEstimate:
    for screenings_left in reversed(range(1 + _MOST_SCREENINGS)):
        _settle(fit, keep)
        posterior = fit.sure_posterior()
        residuals = gather_residuals(fit, posterior)
        if not (screenings_left and _leave_out(fit, residuals)):
            break
    return _conclude(fit, posterior, residuals)


def _settle(fit: JointFit, keep: Callable[[Progress], None]) -> None:
    with progress("Fitting", _USUAL_ROUNDS) as advance:
        for done in range(MOST_ROUNDS):
            if fit.progress.settled or fit.stalled:
                break
            fit.advance()
            keep(fit.progress)
            advance(int(done < _USUAL_ROUNDS - 1))
        advance(_USUAL_ROUNDS)


def _leave_out(fit: JointFit, residuals: Residuals) -> bool:
    """Drop bad frames, or else wild samples that matter, and say whether there were any."""
    observation = fit.observation
    wild = not negligible(residuals.wild_pull[observation.usable])
    bad = bad_frames(residuals.frames, observation.dropped)
    if wild:
        bad &= ~spoilt_by_samples(bad, residuals, observation)
    # A fault is named by the frames that are already out, so more of them go only if that could matter.
    pull = np.sqrt(residuals.frames.squares[bad].sum(keepdims=True) / residuals.frames.samples.sum())
    if (observation.dropped & ~observation.blank).any() and negligible(pull):
        bad[:] = False
    if bad.any() and np.mean(bad | observation.dropped) < _MOST_DROPPED:
        observation.leave_out(bad)
        # A long stretch has bent the drift's modes, which a fresh start forgets.
        start = None if bad.mean() > 0.01 else fit.progress._replace(settled=False, followed=False)
    elif wild:
        observation.leave_out(samples=residuals.wild)
        start = fit.progress._replace(settled=False, followed=False)
    else:
        return False
    fit.passes.reload()
    fit.restart(start)
    return True


def _conclude(fit: JointFit, posterior: StaticPosterior, residuals: Residuals) -> JointEstimate:
    now, calibration, observation = fit.progress, fit.calibration, fit.observation
    dither, gain = np.trace(observation.dither, axis1=1, axis2=2), float(now.state.gain)
    unresolved = np.trace(now.uncertainty.covariance, axis1=1, axis2=2)
    missed = find_missed_light(residuals.excess, dither, now.uncertainty.trust == 1, unresolved)
    evidence = calibration.evidence(now.state, fit.drift_gradient(), fit.drift_fit.information)
    calibrated = calibration.conclude(evidence, now.state.calibration, now.extent)
    # An imperfect Jacobian has no one gain. It depends on how the actuators are weighed, and on whether
    # the field or its intensity is to match.
    ambiguity = calibrated.gain_variance * np.sum(calibration.shares**2)
    photometry = measure_light(fit, posterior, missed, calibrated)
    ambiguity += ((missed.intensity + photometry.uneven) / (2 * gain**2 * dither.mean() + 1e-30)) ** 2
    # The average over P leaves a bias of second order in tr P over the dither.
    ambiguity += (unresolved.mean() / (gain**2 * dither.mean() + 1e-30)) ** 4
    ambiguity += unfollowed(now.state.phases) ** 2
    figures = calibration.figures(calibrated)
    (mean, mean_error), (gains, errors) = figures.pop("mean_gain"), figures["actuator_gain"]
    figures["actuator_gain"] = gain * gains, gain * np.sqrt(errors**2 + posterior.gain_variance)
    datasets = {
        f"{name}{end}": part for name, pair in figures.items() for end, part in zip(("", "_sigma"), pair)
    }
    attributes = {
        "drift_model": "actuators" if fit.drift_fit.mostly_diffuse else "modes",
        "rank": now.structure.rank,
        "rounds": now.rounds,
        "jacobian_gain": gain * float(mean),
        "jacobian_gain_sigma": gain * float(np.sqrt(posterior.gain_variance + mean_error**2 + ambiguity)),
        "unexplained_intensity": missed.intensity,
        "noise_ratio": missed.noise_ratio,
    }
    return JointEstimate(fit, photometry, residuals, missed, datasets, attributes)
