"""Following the Jacobian as a long drift outdates it: one slowly changing phase per actuator.

A wavefront error turns the light that an actuator scatters by the error's phase there. Only the commands'
fast part is turned, since the drift takes up whatever is slow. A phase is a sum of a constant and slow
cosines. Each of those is smooth over the actuators, but for a part that is each actuator's own. The sizes of
both are learned.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import STRONG, Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.state import State, Step, plus_leading
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import between, conjugate_gradients, row_squares, square_root, total
from estimator_tf.low_rank.terms.pieces import Pieces
from estimator_tf.low_rank.terms.term import Findings, Problem, Round, Term
from estimator_tf.record import Cause
from hcil_sim.core.actuator_modes import mode_variances, smooth_modes
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_CORRECT, threshold

_TESTS = (0, 3, 12)
"""The rounds in which phases are looked for."""
_WORTH = 0.05
"""Of a pixel's photon noise: the intensity that they must add. It does not average down over a planet. In a
band any phase counts, since a tilt of the dither's field passes for a chromatic static field.
"""
_SAMPLED_PIECES = 8
_TESTED = 3
"""Cosines, beside the constant. They hold five sixths of a walk's variance about its mean."""
_RELAXED = 0.7
"""Of the best step. Whole steps along the gradient would zigzag."""
_MOST_VARIANCE = 1.0
"""In rad². Past this a phase is no longer found from a start at zero."""


class ActuatorPhases(NamedTuple):
    """For R functions of time. All are empty until phases show."""

    amounts: np.ndarray = np.zeros((0, 0))
    """(R, M + A) of the smooth modes, and then of each actuator's own part."""
    precisions: np.ndarray = np.zeros((0, 0))
    """(R, M + A) of their prior."""
    field: np.ndarray = np.zeros((0, 0), np.float32)
    """(T, K″) what they add to the strongest coefficients."""
    functions: np.ndarray = np.zeros((0, 0))
    """(T, R), by which a fit of more frames can start from these."""

    def toward(self, other: "ActuatorPhases", length: float) -> "ActuatorPhases":
        if not self.amounts.size:
            return other._replace(amounts=length * other.amounts, field=length * other.field)
        amounts = between(self.amounts, other.amounts, length)
        return other._replace(amounts=amounts, field=between(self.field, other.field, length))

    def scaled(self, factor: float) -> "ActuatorPhases":
        return self._replace(field=np.float32(factor) * self.field)


class PhaseEvidence(NamedTuple):
    pulls: np.ndarray
    """(P, A) the cost's slopes by a complex factor on each actuator in each piece."""
    information: np.ndarray
    """(P, A) its curvatures."""


class Phases(Term[ActuatorPhases]):
    name = "phases"

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self.size = int(np.sum(observation.drift_span.sizes > STRONG))
        """K″."""
        self.pieces = Pieces(observation)

    @cached_property
    def modes(self) -> np.ndarray:
        """(M, A)."""
        return smooth_modes(_as_complex(self.observation.span.response[: self.size]).T)

    @cached_property
    def _coupling(self) -> np.ndarray:
        """(M, A) the modes times the cost's curvature by the phases, which is scaled to a trace of 1.

        A whitened dither moves neighbours against each other, so that curvature is far from diagonal.
        """
        pieces = self.pieces
        roots = np.sqrt(self.observation.frame_weights[:, None], dtype=np.float32)
        sampled = range(0, len(pieces.frames), -(-len(pieces.frames) // _SAMPLED_PIECES))
        fast = np.concatenate([pieces.fast(index) * roots[pieces.frames[index]] for index in sampled])
        response = self.observation.span.response[: self.size]
        curvature = (fast.T @ fast) * (response.T @ response)
        return np.asarray(self.modes @ curvature / floored(np.trace(curvature)))

    def by_actuator(self, amounts: np.ndarray) -> np.ndarray:
        """The (R, A) phases that (R, M + A) amounts make."""
        smooth, own = np.split(amounts, [len(self.modes)], axis=1)
        return np.asarray(smooth @ self.modes + own)

    def field(self, response: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """(T, K″) what the (R, A) phases add to the coefficients, for a (K, A) response."""
        columns = _as_complex(response[: self.size])
        turns = np.expm1(1j * self.pieces.functions @ phases).astype(np.complex64)

        def in_piece(index: int, fast: np.ndarray) -> np.ndarray:
            return np.asarray(fast @ (columns * turns[index, :, None]).view(np.float32))

        return np.concatenate(self.pieces.each(in_piece))

    def start(self, state: State) -> State:
        return self.holding(state, ActuatorPhases())

    def carried(self, problem: Problem, state: State, earlier: ActuatorPhases) -> State:
        """Each piece keeps its phases, and the new pieces get those of the last."""
        functions = self.pieces.functions
        if (
            not earlier.amounts.size
            or earlier.amounts.shape[1] != len(self.modes) + self.observation.history.actuators
        ):
            return state
        middles = [(piece.start + piece.stop) // 2 for piece in self.pieces.frames]
        by_piece = earlier.functions[np.minimum(middles, len(earlier.functions) - 1)] @ earlier.amounts
        amounts = np.linalg.lstsq(functions, by_piece, rcond=None)[0]
        precisions = earlier.precisions[np.minimum(np.arange(len(amounts)), len(earlier.amounts) - 1)]
        field = self.field(problem.response(state), self.by_actuator(amounts))
        return self.holding(state, ActuatorPhases(amounts, precisions, field, self._functions_by_frame))

    @cached_property
    def _functions_by_frame(self) -> np.ndarray:
        lengths = [piece.stop - piece.start for piece in self.pieces.frames]
        return np.repeat(self.pieces.functions, lengths, axis=0)

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(self.record(state).amounts.size),)

    def log_prior(self, state: State) -> float:
        record = self.record(state)
        return -float(np.sum(record.precisions * record.amounts**2)) / 2

    def commanded(self, state: State, coefficients: np.ndarray) -> np.ndarray:
        field = self.record(state).field
        return plus_leading(coefficients, field) if field.size else coefficients

    def moving_step(self, now: Round, step: Step) -> Step:
        record = self.record(now.state)
        functions = self.pieces.functions
        started = bool(record.amounts.size)
        if functions.shape[1] <= _TESTED or not (started or now.state.progress.rounds in _TESTS):
            return step
        response = now.problem.response(now.state)
        gradient = now.drift.gradient_left(self.size)
        information = now.drift.information[: self.size, : self.size]
        evidence = self.evidence(response, gradient, information)
        if not started:
            least = now.least_variance(_WORTH) if self.observation.history.bands == 1 else 0
            if not self._show(evidence, least):
                return step
            amounts = np.zeros((functions.shape[1], len(self.modes) + response.shape[1]))
            record = ActuatorPhases(amounts, amounts, np.zeros_like(gradient))

        phases = self.by_actuator(record.amounts)
        change, precisions = self.newton_step(
            record.amounts, self.slope(phases, evidence), evidence.information
        )
        moved = self.field(response, phases + self.by_actuator(change)) - record.field
        # A shortened step leaves the field on a chord of the turn. Its way back to the arc is not charged.
        on_the_arc = np.real(np.sum(np.expm1(1j * functions @ phases) * evidence.pulls))
        excused = max(on_the_arc - total(gradient, record.field), 0)
        # Actuators that are dithered together share their evidence, and then the step is too long.
        promise = excused - total(gradient, moved) - np.sum(precisions * record.amounts * change)
        curvature = np.einsum("tk,tk->t", moved @ information, moved) @ self.observation.frame_weights
        length = np.clip(_RELAXED * ratio(promise, curvature + np.sum(precisions * change**2)), 0, 1)

        moved *= np.float32(length)
        new = ActuatorPhases(
            record.amounts + length * change, precisions, record.field + moved, self._functions_by_frame
        )
        prior_rise = length * (np.sum(precisions * new.amounts * change) - excused)
        return step.then(self.holding(step.target.moved(control=moved), new), prior_rise)

    def evidence(self, response: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> PhaseEvidence:
        """From the (K, A) response, the (T, K″) gradient, and the (K″, K″) information in a mean frame."""
        columns = _as_complex(response[: self.size])

        def pulls(index: int, fast: np.ndarray) -> np.ndarray:
            by_column = (fast.T @ gradient[self.pieces.frames[index]]).view(np.complex64)
            return np.asarray(np.einsum("ak,ak->a", by_column.conj(), columns))

        return PhaseEvidence(np.array(self.pieces.each(pulls)), self._information(response, information))

    @cached_property
    def _command_squares(self) -> np.ndarray:
        """(P, A) weighted sums of the fast commands' squares."""
        weights = self.observation.frame_weights.astype(np.float32)
        return np.array(self.pieces.each(lambda index, fast: weights[self.pieces.frames[index]] @ fast**2))

    def _information(self, response: np.ndarray, information: np.ndarray) -> np.ndarray:
        columns = _as_complex(response[: self.size])
        both = [rows.view(np.float32) for rows in (columns, 1j * columns)]
        per_command = np.mean([np.sum(rows @ information * rows, axis=1) for rows in both], axis=0, dtype=float)
        return np.asarray(self._command_squares * np.maximum(per_command, 0))

    def slope(self, phases: np.ndarray, evidence: PhaseEvidence) -> np.ndarray:
        """(R, A) the cost's by the phases."""
        functions = self.pieces.functions
        return np.asarray(-functions.T @ np.imag(np.exp(1j * functions @ phases) * evidence.pulls))

    def _curvatures(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The smooth amounts', as (R, R) and (M, M) factors; and the (R, A) one of the own parts."""
        functions = self.pieces.functions
        in_time = functions.T * information.sum(axis=1) @ functions
        return in_time, (self._coupling @ self.modes.T).astype(float), functions.T**2 @ information

    def newton_step(
        self, amounts: np.ndarray, slope: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (R, M + A) step of the amounts, and the precisions of the prior that it learns.

        Takes the cost's (R, A) slope, and its (P, A) curvature in each piece. The functions of time are stepped
        together, since a piece with a dig's probes knows far more than the others.
        """
        smooth, own = np.split(amounts, [len(self.modes)], axis=1)
        in_time, in_space, own_curvature = self._curvatures(information)
        pull = -slope @ self.modes.T
        sizes = floored(np.diag(in_time))
        variances = mode_variances(in_space, sizes, sizes[:, None] * smooth @ in_space + pull)
        smooth_precisions = 1 / np.minimum(variances, _MOST_VARIANCE)
        smooth_step = _solve_separable(in_time, in_space, smooth_precisions, pull - smooth_precisions * smooth)

        slope = slope + in_time @ smooth_step @ self._coupling
        own_precisions = np.ones_like(own) / _own_variances(own_curvature * own - slope, own_curvature)[:, None]
        own_step = -(slope + own_precisions * own) / (own_curvature + own_precisions)
        return np.c_[smooth_step, own_step], np.c_[smooth_precisions, own_precisions]

    def _show(self, evidence: PhaseEvidence, least: float) -> bool:
        """Odd and even pieces have independent noise, so only true phases make their evidence agree."""
        functions = self.pieces.functions[:, : 1 + _TESTED]
        halves = (slice(0, None, 2), slice(1, None, 2))
        agreement = np.prod([functions[half].T @ evidence.pulls[half].imag for half in halves], axis=0)
        per_variance = np.prod([functions[half].T ** 2 @ evidence.information[half] for half in halves], axis=0)
        if not agreement.sum() > threshold(TO_CORRECT, len(_TESTS)) * np.linalg.norm(agreement):
            return False
        return bool(np.sum(agreement.sum(axis=1) / per_variance.sum(axis=1)) > least)

    def mean_error_roots(
        self, precisions: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the phases' mean on the target: the smooth part's (A, M) root, and the own parts' (A,) errors."""
        smooth_precisions, own_precisions = np.split(precisions, [len(self.modes)], axis=1)
        in_time, in_space, own_curvature = self._curvatures(information)
        means = self.pieces.target_means
        readout = np.kron(means[:, None], np.eye(len(in_space)))
        matrix = np.kron(in_time, in_space) + np.diag(smooth_precisions.ravel())
        smooth_root = self.modes.T @ square_root(readout.T @ np.linalg.solve(matrix, readout))
        return smooth_root, np.sqrt(means**2 @ (1 / (own_curvature + own_precisions)))

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        """An error of the phases moves the dither's light between the pixels, and β takes up the difference."""
        record = self.record(now.state)
        if not record.amounts.size:
            return light, Findings()
        response = now.problem.response(now.state)[: self.size]
        information = self._information(response, now.drift.information[: self.size, : self.size])
        smooth_root, own_errors = self.mean_error_roots(record.precisions, information)
        turned = (1j * _as_complex(response)).view(np.float32).T
        slopes = now.problem.fast_commands.intensity_slopes(response, turned)
        errors = np.hstack([slopes @ smooth_root.astype(np.float32), slopes * own_errors.astype(np.float32)])
        flux = self.observation.carriers.flux.astype(np.float32)
        light = light.plus(Cause.INSTRUMENT, Linear(flux[:, None] * errors[:, None]))

        # The gain loses what the phases leave out. R cosines miss 6/π²R of a walk, and noise as much.
        mean_square = np.mean(row_squares(self.by_actuator(record.amounts))) / response.shape[1]
        return light, Findings(gain_variance=float(6 / np.pi**2 * mean_square) ** 2)


def _as_complex(response: np.ndarray) -> np.ndarray:
    """A (K, A) response as (A, K/2)."""
    return np.ascontiguousarray(response.T, np.float32).view(np.complex64)


def _solve_separable(
    rows: np.ndarray, columns: np.ndarray, diagonal: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The (R, M) X for which rows X columns + diagonal ∘ X = right. `rows` is nearly diagonal."""
    blocks = np.diag(rows)[:, None, None] * columns + diagonal[:, None] * np.eye(len(columns))
    inverses = np.linalg.inv(blocks)

    def apply(flat: np.ndarray) -> np.ndarray:
        values = flat.reshape(right.shape)
        return np.ravel(rows @ values @ columns + diagonal * values)

    def precondition(flat: np.ndarray) -> np.ndarray:
        return np.ravel(inverses @ flat.reshape(*right.shape, 1))

    return conjugate_gradients(apply, precondition, right.ravel(), 1e-8, right.size).reshape(right.shape)


def _own_variances(evidence: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(R,) the likeliest, from (R, A) information times estimate, and information: moments, then MacKay."""
    power = floored(row_squares(information))
    least = np.sqrt(2 / power) / 100
    variances = np.maximum(np.sum(evidence**2 - information, axis=1) / power, least)
    for _ in range(5):
        posterior = 1 / (information + 1 / variances[:, None])
        variances = ratio(row_squares(posterior * evidence), np.sum(posterior * information, axis=1))
        variances = np.clip(variances, np.minimum(least, _MOST_VARIANCE), _MOST_VARIANCE)
    return variances
