"""Self-calibration of the Jacobian: the response is (R + Σ θ_m R_m) diag(1 + g).

The actuators' gains g and the mirrors' registration θ trade against each other, and so are stepped together.
Only the commands' fast part can tell them, since the drift could mimic the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import inverse_root
from estimator_tf.low_rank.numerics.walks import slow_part
from estimator_tf.low_rank.terms import registration
from estimator_tf.low_rank.terms.actuator_gains import MOST_VARIANCE, ActuatorGains, variance_by_moments
from estimator_tf.low_rank.terms.gain import gain_variance
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Step, Term, least_variance
from estimator_tf.record import Cause
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import in_quadrature
from hcil_sim.core.scales import floored
from hcil_sim.core.significance import TO_EXTEND, threshold

_TESTS = (2, 6, 12)
"""The steady rounds in which errors are looked for. A look costs as much as a pass."""
_WORTH = 0.1
"""Of the photon noise: the intensity that the gains must add."""
_DAMPING = 0.7
"""The curvature below can be half the true one, for errors that change the dither's brightness."""
_MEMORY = 3
"""Frames over which the drift has stood in for an error."""


class CalibrationPrior(NamedTuple):
    gain_variance: float = 0.0
    """0 while the gains show no scatter."""
    mirrors: bool = False
    """Whether θ is fitted."""


class Calibration(Term):
    name = "calibration"

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self.gains = ActuatorGains(observation)
        self.mirrors = registration.Registration(self.gains)
        self._count = observation.history.actuators

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        return {self.name: np.zeros(self._count + len(self.mirrors.errors))}, CalibrationPrior()

    def in_use(self, state: State) -> tuple[bool, ...]:
        return tuple(map(bool, state.priors[self.name]))

    def response(self, state: State, response: np.ndarray) -> np.ndarray:
        return self._response(state.values[self.name], state)

    def _response(self, values: np.ndarray, state: State) -> np.ndarray:
        gains = state.values["gain"] * (1 + values[: self._count])
        return self.mirrors.response(values[self._count :]) * gains.astype(np.float32)

    def evidence(
        self, state: State, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's gradient and information, from the (T, K') gradient by the leading coefficients
        and their (K', K') information per frame.
        """
        values, gain = state.values[self.name], float(state.values["gain"])
        pull = np.asarray(sum(gradient[block].T @ fast for block, fast in self.observation.fast_commands()))
        response = np.float32(gain) * self.mirrors.response(values[self._count :])[: len(information)]
        slope, matrix = self.gains.evidence(response, pull, information := information.astype(np.float32))
        if not self.mirrors.errors:
            return slope.astype(float), matrix.astype(float)
        gains = (gain * (1 + values[: self._count])).astype(np.float32)
        more, cross, own = self.mirrors.evidence(
            gains, gain, state.values["static"], response, pull, information
        )
        return np.append(slope, more).astype(float), np.block([[matrix, cross.T], [cross, own]]).astype(float)

    def moving_step(self, now: Round, step: Step) -> Step:
        state, count, steady = now.state, self._count, now.state.progress.steady_rounds
        values, (variance, mirrors) = state.values[self.name], state.priors[self.name]
        if not (self.observation.dither.any() and steady and (variance or mirrors or steady in _TESTS)):
            return step
        slope, matrix = self.evidence(state, now.walks.remaining(), now.walks.information)
        if not variance:
            variance, error = variance_by_moments(slope[:count], matrix[:count, :count])
            variance *= variance > max(threshold(TO_EXTEND, len(_TESTS)) * error, least_variance(now, _WORTH))
        if self.mirrors.errors and not mirrors:
            mirrors = self.mirrors.shows(slope[count:], matrix[count:, count:], len(_TESTS))
        if not any(prior := CalibrationPrior(min(variance, MOST_VARIANCE), mirrors)):
            return step
        solution, _, variance = self._solve(slope, matrix, values, prior)
        change = _DAMPING * (solution - values)
        changes, rise = self._field_changes(now, change, mirrors)
        rise += float((values + change) @ (change / self._variances(prior)))
        return step.joined(changes, rise, calibration=prior._replace(gain_variance=variance))

    def _field_changes(self, now: Round, change: np.ndarray, mirrors: bool) -> tuple[Bundle, float]:
        """What a change does to the state's values, and how far the static field's prior rises with it."""
        observation, state, size = self.observation, now.state, len(now.walks.information)
        values, changes, rise = state.values[self.name], {self.name: change}, 0.0
        moved = now.problem.coefficients(
            state, self._response(values + change, state) - self._response(values, state)
        )
        moved = observation.centred(moved)
        # The drift has so far stood in for the slow part of this change.
        slow = -observation.centred(slow_part(moved[:, :size], observation.weights, _MEMORY))
        seen = moved[:, :size] + slow
        if mirrors:
            phases, turn = (np.tensordot(change[self._count :], part, 1) for part in self.mirrors.turns[:2])
            unseen = state.values["coefficients"] @ turn[:size].T.astype(np.float32)
            residual = observation.centred(slow_part(unseen, observation.weights, _MEMORY))
            slow, seen = slow + residual, seen - (unseen - residual)
            changes["static"] = static = in_quadrature(state.values["static"], phases)
            gradient = now.at.sums.by_pixel[:, state.values["intensity"].shape[1] :][:, : static.shape[1]]
            rise = -float(np.vdot(gradient, static)) / now.at.dispersion
        slow -= now.walks.follow(seen)
        return changes | {"coefficients": moved + observation.widened(slow), "drift": slow}, rise

    def _variances(self, prior: CalibrationPrior) -> np.ndarray:
        variances = [prior.gain_variance, prior.mirrors * registration.VARIANCE]
        return floored(np.repeat(variances, [self._count, len(self.mirrors.errors)]), 1e-20)

    def _solve(
        self, slope: np.ndarray, information: np.ndarray, values: np.ndarray, prior: CalibrationPrior
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The posterior's mean and the root of its covariance, and the gains' variance relearned."""
        count = self._count
        matrix = information.copy()
        shares = self.gains.shares
        variance = prior.gain_variance
        # The overall gain is fitted with the pixels, so the gains' mean, as the dither weighs it, is held at 0.
        matrix[:count, :count] += 1e3 * np.trace(matrix[:count, :count]) * np.outer(shares, shares)
        matrix[np.diag_indices(len(values))] += 1 / self._variances(prior) + 1e-5 * np.diag(information).max()
        root = inverse_root(matrix)
        solution = root @ ((information @ values - slope) @ root)
        if variance:
            freedom = count - np.einsum("ab,ab->", root[:count], root[:count]) / variance
            variance = min(np.sum(solution[:count] ** 2) / max(freedom, 1e-9), 4 * variance, MOST_VARIANCE)
        return solution, root, float(variance)

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        """All unknowns with their errors. Gains that showed no scatter get as much as the data allow."""
        (state, _, moving), count, mask = now.at, self._count, self.observation.history.actuator_mask
        assert moving is not None
        prior, information = state.priors[self.name], now.walks.information
        gradient = (
            moving.by_coefficients[:, : len(information)] / now.at.dispersion
            if any(prior)
            else now.walks.remaining()
        )
        slope, matrix = self.evidence(state, gradient, information)
        variance, error = variance_by_moments(slope[:count], matrix[:count, :count])
        allowed = prior.gain_variance or min(max(variance, 0) + error, MOST_VARIANCE)
        values, root, _ = self._solve(slope, matrix, state.values[self.name], CalibrationPrior(allowed, True))
        if any(prior):
            errors = self.gains.light_errors(now.problem.response(state), root[:count])
            flux = self.observation.carriers.flux.astype(np.float32)
            light = light.plus(Cause.INSTRUMENT, Linear(flux[:, None] * errors[:, None]))
        gains, gains_root, datasets = 1 + values[:count], root[:count], {}
        if mask is not None:
            figures, roots = self.mirrors.figures(values[count:], root[count:])
            own, mirror = 1 + figures[-1], np.nonzero(mask)[0]
            gains = gains * own[mirror]
            gains_root = gains_root + roots[-1, mirror]
            datasets["actuator_mask"] = mask
            for name, value, errors in zip(registration.FIGURES[:-1], figures, roots):
                datasets |= {name: value / own, f"{name}_sigma": np.linalg.norm(errors, axis=1) / own}
        gain, shares = state.values["gain"], self.gains.shares
        datasets["actuator_gain"] = gain * gains
        datasets["actuator_gain_sigma"] = gain * np.sqrt(np.sum(gains_root**2, axis=1) + gain_variance(now))
        # An imperfect Jacobian has no one gain. It depends on how the actuators are weighed.
        variance = np.sum((shares @ gains_root) ** 2) + allowed * np.sum(shares**2)
        named = {f"calibration/{name}": each for name, each in datasets.items()}
        return light, Findings(named, gain=float(shares @ gains), gain_variance=float(variance))
