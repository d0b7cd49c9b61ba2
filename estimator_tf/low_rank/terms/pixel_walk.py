"""Drift outside the span: ρ ψ(t), a slow walk of each pixel's own field, used only if it shows.

Its prior is one step variance. What the slow functions leave of the walk joins the field's uncertainty.
"""

from typing import Any

import numpy as np

from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.terms.term import Round, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import floored
from hcil_sim.core.significance import TO_CORRECT, threshold

_LOOKS = 3
"""Successive rounds see nearly the same evidence."""


class PixelWalk(Term):
    name, proportional = "pixel_walk", ("local",)

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        return {}, 0.0

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(state.priors[self.name]),)

    def moving_step(self, now: Round, step: Step) -> Step:
        observation, (state, _, moving), fisher = self.observation, now.at, now.field_information
        if not (moving and state.progress.steady_rounds):
            return step
        slow = now.walks.change.T @ (observation.slow * observation.weights[:, None].astype(np.float32))
        gradient = moving.by_local / now.at.dispersion + fisher @ expand(observation.drift_span.fields, slow)
        information, axes = np.linalg.eigh(fisher)
        information = np.maximum(information, 0)[..., None]
        walk = state.values["local"]
        frames = len(observation.weights)
        omega = observation.stiffness
        evidence = information * (axes.swapaxes(1, 2) @ walk) - axes.swapaxes(1, 2) @ gradient
        if not (prior := _step_variance(evidence, information, omega, state.priors[self.name])):
            return step
        variance = 1 / (information + omega / prior)
        change = axes @ (variance * evidence) - walk
        left = (variance.sum(axis=-1) + prior * len(omega) / omega[-1]) / frames
        spread = step.spread._replace(
            covariance=step.spread.covariance + axes * left[:, None] @ axes.swapaxes(1, 2)
        )
        rise = -float(np.sum((gradient + fisher @ change) * change))
        return step.joined({"local": change.astype(np.float32)}, rise, pixel_walk=prior)._replace(spread=spread)


def _step_variance(evidence: np.ndarray, information: np.ndarray, omega: np.ndarray, last: float) -> float:
    """The likeliest, by MacKay's fixed point; 0 until it is significant."""
    if not last:
        # The drift's modes take up the slowest cosines' noise, so the test weighs all cosines alike.
        excess, noise = np.sum(evidence**2 - information), np.sqrt(2 * len(omega) * np.sum(information**2))
        if not excess > threshold(TO_CORRECT, _LOOKS) * noise:
            return 0.0
        last = excess / np.sum(information**2 / omega)
    for _ in range(5):
        variance = 1 / (information + omega / last)
        last = float(floored(np.sum((variance * evidence) ** 2 * omega) / np.sum(variance * information)))
    return last
