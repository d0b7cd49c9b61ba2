"""The mirrors' lag a: the share of the way to its command that a mirror has still to go at the end of a frame.

    shape(t) = a shape(t − 1) + (1 − a) command(t)

It has no prior, and is used only if it shows. A lag also dims the dither, which the overall gain has taken up
already. So a step keeps the response to the present command as it is.
"""

from typing import Any

import numpy as np

from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import total
from estimator_tf.low_rank.numerics.walks import slow_part
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Step, Term, least_variance
from estimator_tf.record import Cause
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log
from hcil_sim.core.jacobian import lagging
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_CORRECT, threshold

_TESTS = (1, 4, 8)
"""The rounds in which a lag is looked for."""
_WORTH = 0.1
"""Of the photon noise: the intensity that it must add."""
_MOST, _LONGEST_STEP = 0.9, 0.2
_MEMORY = 3
"""Frames over which the drift has stood in for it."""


class Lag(Term):
    name = "lag"

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        return {self.name: np.zeros(())}, ()

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(state.values[self.name]),)

    def delayed(self, state: State, series: np.ndarray) -> np.ndarray:
        return lagging(series, float(state.values[self.name]))

    def slope(self, control: np.ndarray, lag: float) -> np.ndarray:
        """(T, k) the derivative by a of the field that follows `control`, at a fixed response to the present
        command.
        """
        shape = lagging(control, lag)
        return np.asarray(lagging(np.vstack([shape[:1], shape[:-1]]), lag) / np.float32(1 - lag))

    def _evidence(self, now: Round, control: np.ndarray) -> tuple[float, float]:
        """The cost's slope and curvature along the part of that derivative which the drift cannot mimic."""
        slope = self.slope(control[:, : len(now.walks.information)], float(now.state.values[self.name]))
        slope -= slow_part(slope, self.observation.weights, _MEMORY)
        weighed = slope * self.observation.weights[:, None].astype(np.float32)
        return total(now.walks.remaining(), slope), total(
            weighed @ now.walks.information.astype(np.float32), slope
        )

    def moving_step(self, now: Round, step: Step) -> Step:
        observation, state, lag = self.observation, now.state, float(now.state.values[self.name])
        if not (lag or state.progress.rounds in _TESTS):
            return step
        stated = observation.control * np.float32(state.values["gain"])
        slope, curvature = self._evidence(
            now, control := observation.coefficients(now.problem.response(state)) if lag else stated
        )
        change = float(ratio(-slope, curvature))
        least = max(threshold(TO_CORRECT, len(_TESTS)) ** 2 * ratio(1, curvature), least_variance(now, _WORTH))
        if not (lag or (change > 0 and change**2 > least)):
            return step
        change = float(np.clip(change, -min(_LONGEST_STEP, lag / 2), min(_LONGEST_STEP, _MOST - lag)))
        factor, size = (1 - lag) / (1 - lag - change), len(now.walks.information)
        moved = observation.centred(np.float32(factor) * lagging(control, lag + change) - lagging(control, lag))
        slow = -observation.centred(slow_part(moved[:, :size], observation.weights, _MEMORY))
        slow -= now.walks.follow(moved[:, :size] + slow)
        changes = {self.name: np.array(change), "gain": (factor - 1) * state.values["gain"]}
        return step.joined(changes | {"coefficients": moved + observation.widened(slow), "drift": slow}, 0.0)

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        observation, lag = self.observation, float(now.state.values[self.name])
        if not lag:
            return light, Findings()
        error = self._evidence(now, observation.coefficients(now.problem.response(now.state)))[1] ** -0.5
        # At a fixed response to the present command, the dither's intensity goes as 1/(1 − a²).
        present = np.trace(observation.dither, axis1=1, axis2=2) * (now.state.values["gain"] * (1 - lag)) ** 2
        errors = np.outer(present * 2 * lag / (1 - lag**2) ** 2 * error, observation.carriers.flux)
        log.info(f"The mirrors lag by {lag:.1%} ± {error:.1%} of a step in each frame, which was fitted.")
        datasets = {"calibration/lag": np.array(lag), "calibration/lag_sigma": np.array(error)}
        light = light.plus(Cause.INSTRUMENT, Linear(errors[..., None].astype(np.float32)))
        return light, Findings(datasets, gain_variance=(error / (1 - lag)) ** 2)
