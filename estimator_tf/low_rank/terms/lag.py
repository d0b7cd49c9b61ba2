"""The mirrors' lag a: the share of the way to its command that a mirror has still to go at the end of a frame.

    shape(t) = a shape(t − 1) + (1 − a) command(t)

It has no prior, and is used only if it shows. A lag also dims the dither, which the overall gain has taken up
already. So a step keeps the response to the present command as it is.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.fast_commands import MEMORY
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.state import State, Step
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import between, total
from estimator_tf.low_rank.terms.term import Findings, Round, Term
from estimator_tf.record import Cause
from hcil_sim.core.console import log
from hcil_sim.core.jacobian import lagging
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_CORRECT, threshold

_TESTS = (1, 4, 8)
"""The rounds in which a lag is looked for."""
_WORTH = 0.1
"""Of the photon noise: the intensity that it must add."""
_MOST_LAG = 0.9
_LONGEST_STEP = 0.2


class MirrorLag(NamedTuple):
    share: float
    """a."""

    def toward(self, other: "MirrorLag", length: float) -> "MirrorLag":
        return MirrorLag(between(self.share, other.share, length))

    def scaled(self, factor: float) -> "MirrorLag":
        return self


def lag_slope(control: np.ndarray, lag: float) -> np.ndarray:
    """(T, k) the derivative by a of the field that follows `control`, at a fixed immediate response."""
    shapes = lagging(control, lag)
    previous_shapes = np.vstack([shapes[:1], shapes[:-1]])
    return np.asarray(lagging(previous_shapes, lag) / np.float32(1 - lag))


class Lag(Term[MirrorLag]):
    name = "lag"

    def start(self, state: State) -> State:
        return self.holding(state, MirrorLag(0.0))

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(self.record(state).share),)

    def delayed(self, state: State, series: np.ndarray) -> np.ndarray:
        return lagging(series, self.record(state).share)

    def _evidence(self, now: Round, control: np.ndarray) -> tuple[float, float]:
        """The cost's slope and curvature along the part of that derivative which the drift cannot mimic."""
        weights = self.observation.frame_weights
        slope = lag_slope(control[:, : now.drift.size], self.record(now.state).share)
        # Only the past is taken off. Later commands answer this frame's photon noise, and would bias the lag.
        slope -= lagging(slope, 1 - 1 / MEMORY)
        weighted = slope * weights[:, None].astype(np.float32)
        return total(now.drift.gradient_left(), slope), total(weighted @ now.drift.information, slope)

    def moving_step(self, now: Round, step: Step) -> Step:
        observation = self.observation
        state = now.state
        lag = self.record(state).share
        if lag:
            control = observation.coefficients(now.problem.response(state))
        elif state.progress.rounds in _TESTS:
            control = observation.control * np.float32(state.gains.overall)
        else:
            return step
        slope, curvature = self._evidence(now, control)
        change = float(ratio(-slope, curvature))
        if not lag:
            significant = threshold(TO_CORRECT, len(_TESTS)) ** 2 * ratio(1, curvature)
            if not (change > 0 and change**2 > max(significant, now.least_variance(_WORTH))):
                return step

        new_lag = lag + float(
            np.clip(change, -min(_LONGEST_STEP, lag / 2), min(_LONGEST_STEP, _MOST_LAG - lag))
        )
        factor = (1 - lag) / (1 - new_lag)
        moved = observation.centred(np.float32(factor) * lagging(control, new_lag) - lagging(control, lag))
        drift_change = -now.slow_part(moved)
        drift_change -= now.drift.followed(moved[:, : now.drift.size] + drift_change)
        target = self.holding(step.target.moved(moved, drift_change), MirrorLag(new_lag))
        return step.then(target._replace(gains=target.gains._replace(overall=factor * target.gains.overall)))

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        observation = self.observation
        lag = self.record(now.state).share
        if not lag:
            return light, Findings()
        _, curvature = self._evidence(now, observation.coefficients(now.problem.response(now.state)))
        error = curvature**-0.5
        log.info(f"The mirrors lag by {lag:.1%} ± {error:.1%} of a step in each frame, which was fitted.")

        # At a fixed response to the present command, the dither's intensity goes as 1/(1 − a²).
        present_intensity = observation.dither_intensity * (now.state.gains.overall * (1 - lag)) ** 2
        intensity_slope = present_intensity * 2 * lag / (1 - lag**2) ** 2
        errors = np.outer(intensity_slope * error, observation.carriers.flux)
        light = light.plus(Cause.INSTRUMENT, Linear(errors[..., None].astype(np.float32)))
        datasets = {"calibration/lag": np.array(lag), "calibration/lag_sigma": np.array(error)}
        return light, Findings(datasets, gain_variance=(error / (1 - lag)) ** 2)
