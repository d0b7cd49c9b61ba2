"""The low-rank estimate: fit, and conclude what the result holds."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from estimator_tf.compute.sweeps import Sweeper
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.inference.iterate import moving_steps, with_moving_sums
from estimator_tf.low_rank.inference.run import Fit, run
from estimator_tf.low_rank.inference.start import too_large
from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.terms.gain import gain_faults
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.low_rank.uncertainty.missed_light import find_missed_light
from estimator_tf.low_rank.uncertainty.posterior import light_posterior
from estimator_tf.record import labelled
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import as_complex, expand
from hcil_sim.core.scales import ratio


class JointEstimate(NamedTuple):
    last: Round
    light: Light
    residuals: Residuals
    by_pixel: Bundle
    """The result's datasets whose last axis is the pixels."""
    datasets: Bundle
    """Its others."""
    attributes: dict[str, Any]
    faults: list[str]
    photon_variance: np.ndarray
    """(N,) of `incoherent`, were the field known."""

    def fields(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The (T + 1, L, n) open-loop field, some pixels at a time. Row 0 repeats row 1."""
        problem, state = self.last.problem, self.last.state
        observation, values = problem.observation, state.values
        control = observation.coefficients(problem.response(state))
        for term in problem.terms:
            control = term.commanded(state, control)
        coefficients, width = (
            (values["coefficients"] - control).T,
            2**23 // (len(control) * values["static"].shape[1]),
        )
        for start in range(0, observation.history.pixels, width or 1):
            pixels = slice(start, min(start + (width or 1), observation.history.pixels))
            field = (
                expand(observation.span.fields[pixels], coefficients)
                + values["local"][pixels] @ observation.cosines.T
            )
            rows = np.moveaxis(as_complex(field + values["static"][pixels, :, None]), -1, 0).astype(
                np.complex64
            )
            yield (
                pixels,
                np.where(
                    observation.survey.usable[pixels], np.concatenate([rows[:1], rows]), np.complex64(np.nan)
                ),
            )


def estimate_jointly(
    observation: Observation, sweeper: Sweeper, stored: Bundle | None, keep: Callable[[State], None]
) -> JointEstimate:
    """The arguments are those of `run`."""
    try:
        return _conclude(run(observation, sweeper, stored, keep))
    except np.linalg.LinAlgError as error:  # Single precision has overflowed.
        raise too_large(observation) from error


def _conclude(fit: Fit) -> JointEstimate:
    (last, posterior, residuals), generator = fit, np.random.default_rng(0)
    now = Round(problem := last.problem, with_moving_sums(problem, last.at), last.pixels)
    next(moving_steps(now))  # For the walks' posterior.
    observation, state, findings = problem.observation, now.state, []
    dither = np.trace(observation.dither, axis1=1, axis2=2)
    missed = find_missed_light(residuals.excess, dither, state.weights == 1, state.spread.intensity)
    light = light_posterior(now, posterior, missed, generator)
    for term in problem.terms:
        light, found = term.conclude(now, light, generator)
        findings.append(found)
    gain = float(np.prod([found.gain for found in findings]))
    # An imperfect Jacobian's gain depends on whether the field or its intensity is to match.
    variance = (
        sum(found.gain_variance for found in findings) + ratio(light.missed, 2 * gain**2 * dither.mean()) ** 2
    )
    attributes = {name: value for found in findings for name, value in found.attributes.items()} | {
        "rounds": state.progress.rounds,
        "jacobian_gain": gain,
        "jacobian_gain_sigma": gain * float(np.sqrt(variance)),
        "unexplained_intensity": missed.intensity,
        "noise_ratio": missed.noise_ratio,
    }
    frames, carriers = residuals.frames, observation.carriers
    datasets = {name: values for found in findings for name, values in found.datasets.items()} | {
        "views/roll": carriers.rolls,
        "views/flux": carriers.flux[: carriers.views],
        "residuals/chi_square": frames.squares / np.where(frames.samples > 0, frames.samples, np.nan),
        "residuals/level": frames.steady_pull / np.where(frames.samples > 0, frames.steady_information, np.nan),
        "residuals/left_out": state.excluded.frames,
    }
    by_pixel, photon_variance = _by_pixel(observation, state, light)
    faults = [*gain_faults(gain), *(fault for found in findings for fault in found.faults)]
    return JointEstimate(now, light, residuals, by_pixel, datasets, attributes, faults, photon_variance)


def _by_pixel(observation: Observation, state: State, light: Light) -> tuple[Bundle, np.ndarray]:
    survey, views, pixels = observation.survey, observation.carriers.views, observation.history.pixels
    mean, own, draws = (
        light.mean[:, :views],
        light.own[:, :views, :views],
        light.draws[:, :views].astype(np.float32),
    )
    shares = survey.exposures * np.isfinite(observation.carriers.rolls)
    shares = ratio(shares, shares.sum(axis=1, keepdims=True))
    photon_variance = np.einsum("nv,nvw,nw->n", shares, own, shares)
    datasets = {
        "incoherent": np.sum(shares * mean, axis=1),
        "sigma": np.sqrt(photon_variance + np.mean(np.einsum("nv,nvs->ns", shares, draws) ** 2, axis=1)),
        "converged": state.progress.converged,
        "views/incoherent": mean.T,
        "views/covariance": own.transpose(1, 2, 0),
        "views/errors": draws.T,
    }
    hits = np.bincount(state.excluded.samples % pixels, minlength=pixels)
    return labelled(datasets, survey.usable, hits), photon_variance
