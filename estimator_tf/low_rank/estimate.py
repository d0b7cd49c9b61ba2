"""The low-rank estimate: fit, and conclude what the result holds."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from estimator_tf.compute.sweeps import Sweeper
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.inference.iterate import moving_steps, with_moving_sums
from estimator_tf.low_rank.inference.polish import polish
from estimator_tf.low_rank.inference.run import Fit, run
from estimator_tf.low_rank.inference.start import too_large
from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.terms.gain import gain_faults
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.low_rank.uncertainty.field_errors import fitted_light
from estimator_tf.low_rank.uncertainty.misfit import with_misfit
from estimator_tf.low_rank.uncertainty.missed_light import find_missed_light, with_white_field
from estimator_tf.low_rank.uncertainty.posterior import SkyPosterior, less_missed, sky_posterior
from estimator_tf.low_rank.uncertainty.unresolved import with_unresolved
from estimator_tf.low_rank.uncertainty.unseen import with_unseen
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
    sky: SkyPosterior

    def fields(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The (T + 1, L, n) open-loop field, some pixels at a time. Row 0 repeats row 1."""
        problem, state = self.last.problem, self.last.state
        observation, values = problem.observation, state.values
        control = problem.coefficients(state, problem.response(state))
        for term in problem.terms:
            control = term.commanded(state, control)
        coefficients = (values["coefficients"] - control).T
        width = 2**23 // (len(control) * values["static"].shape[1])
        for start in range(0, observation.history.pixels, width or 1):
            pixels = slice(start, min(start + (width or 1), observation.history.pixels))
            field = (
                expand(observation.span.fields[pixels], coefficients)
                + values["local"][pixels] @ observation.slow.T
            )
            rows = np.moveaxis(as_complex(field + values["static"][pixels, :, None]), -1, 0).astype(
                np.complex64
            )
            rows /= np.sqrt(observation.history.response[pixels], dtype=np.float32)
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
    last, residuals = fit
    now = replace(last, at=with_moving_sums(problem := last.problem, last.at))
    next(moving_steps(now))  # For the walks' posterior.
    observation, state, findings = problem.observation, now.state, []
    dither = np.trace(observation.dither, axis1=1, axis2=2)
    fields, sizes, _ = observation.span
    reach = np.einsum("nak,nak,k->n", fields, fields, sizes.astype(np.float32) ** 2).astype(float)
    missed = with_white_field(
        now, find_missed_light(residuals, reach, state.weights == 1, state.spread.intensity)
    )
    light = less_missed(observation, fitted_light(now, *polish(problem, state)), missed)
    light = with_misfit(now, with_unresolved(now, light), residuals)
    for term in problem.terms:
        light, found = term.conclude(now, light)
        findings.append(found)
    light = with_unseen(now, light)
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
    frames, sky, pixels = residuals.frames, sky_posterior(now, light), observation.history.pixels
    datasets = {name: values for found in findings for name, values in found.datasets.items()} | {
        **sky.datasets,
        "residuals/chi_square": frames.squares / np.where(frames.samples > 0, frames.samples, np.nan),
        "residuals/level": frames.steady_pull / np.where(frames.samples > 0, frames.steady_information, np.nan),
        "residuals/left_out": state.excluded.frames,
    }
    hits = np.bincount(state.excluded.samples % pixels, minlength=pixels)
    by_pixel = labelled(sky.by_pixel | {"converged": state.progress.converged}, observation.survey.usable, hits)
    faults = [*gain_faults(gain), *(fault for found in findings for fault in found.faults)]
    return JointEstimate(now, light, residuals, by_pixel, datasets, attributes, faults, sky)
