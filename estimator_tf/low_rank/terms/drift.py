"""The drift: B z(t), a random walk of zero mean in the Jacobian's span.

Its prior is the process noise, which is learned: a few modes, and a diffuse walk of the rest if that shows.
"""

from typing import Any

import numpy as np

from estimator_tf.low_rank.model.state import Spread
from estimator_tf.low_rank.numerics.process_noise import NoiseModel
from estimator_tf.low_rank.numerics.smoother import smooth_coefficients
from estimator_tf.low_rank.numerics.walks import slow_part
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import covariance_of, expand, weighted_gram
from hcil_sim.core.scales import floored

_FOLLOWING_FRAMES = 8
"""About how long a loop takes to follow the drift."""
_KNEES = np.geomspace(0.01, 3, 24)
_STEADY_TO_FIX = 5
"""Rounds after which the number of modes stays."""
_LEAST_INFORMATION = 1e-9
"""On the field in one frame, where a dither gives about 1. Without any command there would be none."""


class Drift(Term):
    name, proportional = "drift", ("drift",)

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """The loop cancels the drift, so the commands' slow part is minus the drift."""
        observation, size = self.observation, len(self.observation.drift_span.sizes)
        drift = -slow_part(observation.control[:, :size], observation.weights, _FOLLOWING_FRAMES)
        return {
            "drift": drift,
            "coefficients": values["coefficients"] + observation.widened(drift),
        }, NoiseModel()

    def moving_step(self, now: Round, step: Step) -> Step:
        (state, sums, moving), span, dispersion = now.at, self.observation.drift_span, now.at.dispersion
        assert moving is not None
        drift, weights, depth = state.values["drift"], floored(moving.information, 1e-20), span.fields.shape[1]
        rows = slice(first := state.values["intensity"].shape[1], first + depth)
        now.field_information = sums.fisher[:, rows, rows] / (dispersion * len(weights))
        now.field_information += _LEAST_INFORMATION * np.eye(depth)
        now.walks = walks = smooth_coefficients(
            drift,
            moving.by_coefficients[:, : drift.shape[1]] / dispersion,
            weighted_gram(span.fields, now.field_information),
            weights / weights.mean(dtype=float),
            _prior_sizes(span.sizes, drift),
            state.priors[self.name],
            state.progress.steady_rounds >= _STEADY_TO_FIX,
        )
        spread = Spread(covariance_of(expand(span.fields, walks.error_root())), walks.scale, walks.walk_share)
        changes = {"drift": walks.change, "coefficients": self.observation.widened(walks.change)}
        return step.joined(changes, walks.prior_rise, drift=walks.model)._replace(spread=spread)

    def conclude(self, now: Round, light: Light, generator: np.random.Generator) -> tuple[Light, Findings]:
        steps, rank = now.walks.steps, now.walks.model.rank
        diffuse = steps[rank:].sum() > steps[:rank].sum()
        return light, Findings(attributes={"drift_model": "actuators" if diffuse else "modes", "rank": rank})


def white_intensity(now: Round) -> float:
    """The mean intensity of an unmodelled field in the span that is new in every frame."""
    sizes = _prior_sizes(now.problem.observation.drift_span.sizes, now.state.values["drift"])
    return now.walks.model.floor.white * float(sizes @ sizes) / len(now.state.weights)


def _prior_sizes(sizes: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """(K,) the drift's expected amplitude along each singular vector: flat down to a knee, then as the vector.

    Drifting actuators have their knee at the top. Low orders, whose light lies at the hole's edge, have it low.
    """
    shapes, seen = sizes / np.hypot(sizes, _KNEES[:, None]), sizes > _KNEES[0] / 3
    squares, energy = shapes[:, seen] ** 2, np.einsum("tk,tk->k", drift, drift)[seen]
    deviances = np.log(floored(np.mean(energy / squares, axis=1))) + np.mean(np.log(squares), axis=1)
    return shapes[deviances.argmin()] / shapes[deviances.argmin(), 0]
