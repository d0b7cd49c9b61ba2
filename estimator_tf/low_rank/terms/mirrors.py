"""Self-calibration of the Jacobian: the response is (R + Σ θ_m R_m) diag(1 + g).

The actuators' gains g, which have one learned variance, and the mirrors' registration θ trade against each
other, and so are stepped together. Only the commands' fast part can tell them.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.state import State, Step
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import between, inverse_root, row_squares
from estimator_tf.low_rank.terms import registration
from estimator_tf.low_rank.terms.term import Findings, Problem, Round, Term
from estimator_tf.record import Cause
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import in_quadrature
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

_TESTS = (2, 6, 12)
"""The steady rounds in which errors are looked for. A look costs as much as a pass."""
_WORTH = 0.1
"""Of the photon noise: the intensity that the gains must add."""
_DAMPING = 0.7
"""The curvature below can be half the true one, for errors that change the dither's brightness."""
_MOST_VARIANCE = 0.5**2
_ROUNDING = 1e-5
"""Of the information, which is summed in single precision. It damps the steps, but moves no minimum."""


class MirrorErrors(NamedTuple):
    values: np.ndarray
    """(A + m,) g, and then θ."""
    gain_variance: float = 0.0
    """0 while the gains show no scatter."""
    registered: bool = False
    """Whether θ is fitted."""

    def toward(self, other: "MirrorErrors", length: float) -> "MirrorErrors":
        return other._replace(values=between(self.values, other.values, length))

    def scaled(self, factor: float) -> "MirrorErrors":
        return self


class Mirrors(Term[MirrorErrors]):
    name = "mirrors"

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self._registration = registration.Registration(observation)
        self._gains = slice(observation.history.actuators)
        self._shifts = slice(observation.history.actuators, None)

    def start(self, state: State) -> State:
        return self.holding(state, MirrorErrors(np.zeros(self._gains.stop + len(self._registration.errors))))

    def in_use(self, state: State) -> tuple[bool, ...]:
        errors = self.record(state)
        return bool(errors.gain_variance), errors.registered

    def _prior_variances(self, errors: MirrorErrors) -> np.ndarray:
        variances = np.zeros(len(errors.values))
        variances[self._gains] = errors.gain_variance
        if errors.registered:
            variances[self._shifts] = registration.VARIANCE
        return np.asarray(floored(variances, 1e-20))

    def log_prior(self, state: State) -> float:
        errors = self.record(state)
        return -float(np.sum(errors.values**2 / self._prior_variances(errors))) / 2

    def response(self, state: State, response: np.ndarray) -> np.ndarray:
        return self._response(self.record(state).values)

    def _response(self, values: np.ndarray) -> np.ndarray:
        return self._registration.response(values[self._shifts]) * (1 + values[self._gains]).astype(np.float32)

    def evidence(
        self, problem: Problem, state: State, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood's gradient and information.

        Takes the (T, K′) gradient by the leading coefficients, and their (K′, K′) information per frame.
        """
        values = self.record(state).values
        gain = state.gains.overall
        scatter = problem.fast_commands.scatter
        by_response = np.asarray(sum(gradient[block].T @ fast for block, fast in problem.fast_commands))
        response = np.float32(gain) * self._registration.response(values[self._shifts])[: len(information)]
        slope = np.sum(response * by_response, axis=0, dtype=float)
        matrix = response.T @ (information @ response)
        matrix *= scatter
        if not self._registration.errors:
            return slope, matrix.astype(float)
        gains = (gain * (1 + values[self._gains])).astype(np.float32)
        shift_slope, cross, shift_matrix = self._registration.evidence(
            state, gains, response, by_response, information, scatter
        )
        return np.append(slope, shift_slope), np.block([[matrix, cross.T], [cross, shift_matrix]]).astype(float)

    def moving_step(self, now: Round, step: Step) -> Step:
        state = now.state
        steady = state.progress.steady_rounds
        if not (self.observation.dither.any() and steady and (any(self.in_use(state)) or steady in _TESTS)):
            return step
        slope, matrix = self.evidence(now.problem, state, now.drift.gradient_left(), now.drift.information)
        errors = self._switched_on(now, slope, matrix)
        if not (errors.gain_variance or errors.registered):
            return step

        solution, root = self._solve(now.problem, slope, matrix, errors)
        change = _DAMPING * (solution - errors.values)
        values = errors.values + change
        step = self._with_field_changes(now, step, change, errors.registered)
        learned = MirrorErrors(values, self._learned_variance(errors, solution, root), errors.registered)
        return step.then(self.holding(step.target, learned), values @ (change / self._prior_variances(errors)))

    def _switched_on(self, now: Round, slope: np.ndarray, matrix: np.ndarray) -> MirrorErrors:
        """The record, with a prior for each part that the evidence asks for."""
        errors = self.record(now.state)
        gains = self._gains
        shifts = self._shifts
        if not errors.gain_variance:
            variance, error = _variance_by_moments(slope[gains], matrix[gains, gains])
            if variance > max(threshold(TO_EXTEND, len(_TESTS)) * error, now.least_variance(_WORTH)):
                errors = errors._replace(gain_variance=min(variance, _MOST_VARIANCE))
        if self._registration.errors and not errors.registered:
            errors = errors._replace(
                registered=registration.shows(slope[shifts], matrix[shifts, shifts], len(_TESTS))
            )
        return errors

    def _with_field_changes(self, now: Round, step: Step, change: np.ndarray, registered: bool) -> Step:
        """The step, with what a change of the errors does to the moving and the static field."""
        state = now.state
        size = now.drift.size
        values = self.record(state).values
        response_change = np.float32(state.gains.overall) * (
            self._response(values + change) - self._response(values)
        )
        moved = self.observation.centred(now.problem.coefficients(state, response_change))
        drift_change = -now.slow_part(moved)
        seen = moved[:, :size] + drift_change
        if registered:
            turns = self._registration.turns(now.problem.fast_commands.scatter)
            turn = np.tensordot(change[self._shifts], turns.maps, 1)
            turned = state.coefficients() @ turn[:size].T.astype(np.float32)
            slowly_turned = now.slow_part(turned)
            drift_change += slowly_turned
            seen -= turned - slowly_turned

            static_change = in_quadrature(
                state.static.field, np.tensordot(change[self._shifts], turns.phases, 1)
            )
            static = step.target.static._replace(field=state.static.field + static_change)
            by_static = now.at.gradient[:, now.at.layout.static]
            step = step.then(step.target._replace(static=static), -np.vdot(by_static, static_change))
        drift_change -= now.drift.followed(seen)
        return step.then(step.target.moved(moved, drift_change))

    def _solve(
        self, problem: Problem, slope: np.ndarray, information: np.ndarray, errors: MirrorErrors
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's mean, and the root of its covariance."""
        gains = self._gains
        shares = problem.fast_commands.shares
        precisions = 1 / self._prior_variances(errors)
        # The overall gain is fitted with the pixels, so the gains' mean, as the dither weighs it, is held at 0.
        holding = 1e3 * np.trace(information[gains, gains])
        matrix = information.copy()
        matrix[gains, gains] += np.outer(holding * shares, shares)
        matrix[np.diag_indices_from(matrix)] += precisions + _ROUNDING * np.diag(information).max()
        root = inverse_root(matrix)
        whole_slope = slope + precisions * errors.values
        whole_slope[gains] += holding * shares * (shares @ errors.values[gains])
        return errors.values - root @ (whole_slope @ root), root

    def _learned_variance(self, errors: MirrorErrors, solution: np.ndarray, root: np.ndarray) -> float:
        """g's, by MacKay's fixed point."""
        variance = errors.gain_variance
        if not variance:
            return 0.0
        freedom = np.sum(1 - row_squares(root[self._gains]) / variance)
        likeliest = np.sum(solution[self._gains] ** 2) / max(freedom, 1e-9)
        return float(min(likeliest, 4 * variance, _MOST_VARIANCE))

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        """All unknowns with their errors. Gains that showed no scatter get as much as the data allow."""
        assert now.at.moving is not None
        state = now.state
        problem = now.problem
        errors = self.record(state)
        fitted = any(self.in_use(state))
        gradient = (
            now.at.moving.by_drift / np.float32(now.at.dispersion) if fitted else now.drift.gradient_left()
        )
        slope, matrix = self.evidence(problem, state, gradient, now.drift.information)
        variance, error = _variance_by_moments(slope[self._gains], matrix[self._gains, self._gains])
        allowed = errors.gain_variance or min(max(variance, 0) + error, _MOST_VARIANCE)
        values, root = self._solve(problem, slope, matrix, MirrorErrors(errors.values, allowed, True))
        gains = 1 + values[self._gains]
        gains_root = root[self._gains]
        if fitted:
            response = problem.response(state)
            light_errors = problem.fast_commands.intensity_slopes(response, response) @ gains_root.astype(
                np.float32
            )
            flux = self.observation.carriers.flux.astype(np.float32)
            light = light.plus(Cause.INSTRUMENT, Linear(flux[:, None] * light_errors[:, None]))

        datasets: Bundle = {}
        mask = self.observation.history.actuator_mask
        if mask is not None:
            figures, roots = self._registration.figures(values[self._shifts], root[self._shifts])
            mirror_gains = 1 + figures[-1]
            mirror_of = np.nonzero(mask)[0]
            gains = gains * mirror_gains[mirror_of]
            gains_root = gains_root + roots[-1, mirror_of]
            datasets["actuator_mask"] = mask
            for name, figure, figure_root in zip(registration.FIGURES[:-1], figures, roots):
                datasets[name] = figure / mirror_gains
                datasets[f"{name}_sigma"] = np.linalg.norm(figure_root, axis=1) / mirror_gains
        overall = state.gains.overall
        datasets["actuator_gain"] = overall * gains
        datasets["actuator_gain_sigma"] = overall * np.sqrt(row_squares(gains_root) + now.pixels.gain_variance)

        # An imperfect Jacobian has no one gain. It depends on how the actuators are weighed.
        shares = problem.fast_commands.shares
        gain_variance = np.sum((shares @ gains_root) ** 2) + allowed * np.sum(shares**2)
        named = {f"calibration/{name}": dataset for name, dataset in datasets.items()}
        return light, Findings(named, gain=float(shares @ gains), gain_variance=float(gain_variance))


def _variance_by_moments(slope: np.ndarray, matrix: np.ndarray) -> tuple[float, float]:
    """g's, from its gradient and information; and its error if it is zero."""
    power = np.einsum("ab,ab->", matrix, matrix)
    if not power:
        return 0.0, np.inf
    return float(ratio(slope @ slope - np.trace(matrix), power)), float(np.sqrt(2 / power))
