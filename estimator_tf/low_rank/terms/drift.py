"""The drift: B z(t), a random walk in real time in the Jacobian's span, with a mean of zero on the target.

Its prior is the process noise, which is learned: a few modes, and a diffuse walk of the rest if that shows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from estimator_tf.low_rank.model.state import Spread
from estimator_tf.low_rank.numerics.linalg import times_triangle
from estimator_tf.low_rank.numerics.process_noise import NoiseModel
from estimator_tf.low_rank.numerics.smoother import smooth_coefficients
from estimator_tf.low_rank.numerics.walks import offset_readout, smooth
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import covariance_of, octaves, weighted_gram
from hcil_sim.core.scales import floored

_FOLLOWING_FRAMES = 8
"""About how long a loop takes to follow the drift."""
_KNEES = np.geomspace(0.01, 3, 24)
_STEADY_TO_FIX = 5
"""Rounds after which the number of modes stays."""
_LEAST_INFORMATION = 1e-9
"""On the field in one frame, where a dither gives about 1. Without any command there would be none."""


class DriftPrior(NamedTuple):
    noise: NoiseModel
    sizes: np.ndarray
    """(K',) the expected amplitude along each singular vector, learned in octaves of the singular value."""


class Drift(Term):
    name, proportional = "drift", ("drift",)

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """The loop cancels the drift, so the commands' slow part is minus the drift.

        That fails by what a frame is brighter than usual, as after a gap, and for as long as the loop then
        takes.
        """
        observation = self.observation
        size = len(self.observation.drift_span.sizes)
        conditions = self.observation.history.conditions
        survey, intervals, apart = observation.survey, observation.timeline.intervals, conditions.reference
        held = (survey.seen > 0) & (conditions.passed == conditions.passed[~apart].max()) & ~apart
        excess = np.zeros(len(apart))
        if held.sum() > _FOLLOWING_FRAMES:
            recent = median_filter(
                survey.brightness[held] / conditions.flux[held], _FOLLOWING_FRAMES + 1, mode="reflect"
            )
            excess = np.interp(
                np.arange(len(apart)),
                np.flatnonzero(held),
                np.maximum(recent / floored(np.median(recent)) - 1, 0),
            )
        weights = ((survey.seen > 0) / (1 + _FOLLOWING_FRAMES * excess * ~apart) ** 2 + 1e-6).astype(np.float32)
        control, steps = observation.control[:, :size], np.full(size, 2 / _FOLLOWING_FRAMES**2)
        drift = -smooth(weights[:, None] * control, weights.astype(float), steps, intervals, apart).means
        drift[apart] -= offset_readout(weights, apart) @ control
        drift = observation.centred(drift)
        return {
            "drift": drift,
            "coefficients": values["coefficients"] + observation.widened(drift),
        }, DriftPrior(NoiseModel(), _first_sizes(observation.drift_span.sizes, drift))

    def moving_step(self, now: Round, step: Step) -> Step:
        (state, sums, moving), span, dispersion = now.at, self.observation.drift_span, now.at.dispersion
        prior = state.priors[self.name]
        assert moving is not None
        drift, weights, depth = state.values["drift"], floored(moving.information, 1e-20), span.fields.shape[1]
        rows = slice(first := state.values["intensity"].shape[1], first + depth)
        # A bright star's frames say little of a walk, and their probes have other colours than the dither.
        fisher = sums.fisher[:, rows, rows]
        apart = self.observation.timeline.apart
        weights = weights / weights.mean(dtype=float)
        fisher = fisher - sums.fisher[:, -depth:, -depth:] if apart.any() else fisher
        now.field_information = fisher / (dispersion * (weights @ ~apart)) + _LEAST_INFORMATION * np.eye(depth)
        now.walks = walks = smooth_coefficients(
            drift,
            moving.by_coefficients[:, : drift.shape[1]] / dispersion,
            weighted_gram(span.fields, now.field_information),
            weights,
            self.observation.timeline,
            prior.sizes,
            octaves(span.sizes),
            prior.noise,
            state.progress.steady_rounds >= _STEADY_TO_FIX,
        )
        covariance = covariance_of(times_triangle(span.fields, walks.error_root()))
        spread = Spread(covariance, walks.scale, walks.walk_share)
        changes = {"drift": walks.change, "coefficients": self.observation.widened(walks.change)}
        return step.joined(changes, walks.prior_rise, drift=DriftPrior(walks.model, walks.sizes))._replace(
            spread=spread
        )

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        steps, rank = now.walks.steps, now.walks.model.rank
        diffuse = steps[rank:].sum() > steps[:rank].sum()
        return light, Findings(attributes={"drift_model": "actuators" if diffuse else "modes", "rank": rank})


def white_intensity(now: Round) -> float:
    """The mean intensity of an unmodelled field in the span that is new in every frame."""
    sizes = now.state.priors[Drift.name].sizes
    return now.walks.model.floor.white * float(sizes @ sizes) / len(now.state.weights)


def _first_sizes(sizes: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """(K,) the drift's expected amplitude along each singular vector: flat down to a knee, then as the vector.

    Drifting actuators have their knee at the top. Low orders, whose light lies at the hole's edge, have it low.
    """
    shapes, seen = sizes / np.hypot(sizes, _KNEES[:, None]), sizes > _KNEES[0] / 3
    squares, energy = shapes[:, seen] ** 2, np.einsum("tk,tk->k", drift, drift)[seen]
    deviances = np.log(floored(np.mean(energy / squares, axis=1))) + np.mean(np.log(squares), axis=1)
    return shapes[deviances.argmin()] / shapes[deviances.argmin(), 0]
