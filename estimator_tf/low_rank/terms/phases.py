"""Following the Jacobian as a long drift outdates it: one slowly changing phase per actuator.

A wavefront error turns the light that an actuator scatters by the error's phase there. Only the commands'
fast part is turned, since the drift takes up whatever is slow. A phase is a sum of a constant and slow
cosines. Each of those is smooth over the actuators, but for a part that is each actuator's own. The sizes of
both are learned.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from estimator_tf.compute.threads import in_threads
from estimator_tf.low_rank.data.observation import STRONG, Observation
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.linalg import total
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Step, Term, least_variance
from hcil_sim.core.actuator_modes import mode_variances, smooth_modes
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_CORRECT, threshold

_PIECES, _PIECE_FRAMES = 96, (128, 1024)
"""The phases are held for a piece of the run at a time."""
_GROUP = 32
"""Frames. The commands' slow part is the line through the means of such groups."""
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


class Phases(Term):
    """R functions of time for A actuators, empty until they show. They act on the K" strongest coefficients."""

    name, proportional = "phases", ("phase_field",)

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        self.size, frames = int(np.sum(observation.drift_span.sizes > STRONG)), observation.history.frames
        length = int(np.clip(frames // _PIECES, *_PIECE_FRAMES))
        starts = np.arange(0, frames, length)
        self._pieces = [slice(start, min(start + length, frames)) for start in starts]
        cosines, weights = observation.slow[:, : len(starts) // 2], observation.weights
        self._weights = np.add.reduceat(weights, starts)
        functions = np.column_stack([np.ones(frames), np.sqrt(frames) * cosines]) * weights[:, None]
        self._functions = np.add.reduceat(functions, starts) / self._weights[:, None]
        """(P, R) in each piece, with a mean square of 1."""

    @cached_property
    def _slow(self) -> tuple[np.ndarray, np.ndarray]:
        """The (G,) middle frames of the groups, and their (G, A) mean commands."""
        observation, means = self.observation, []
        starts = np.arange(0, observation.history.frames, _GROUP)
        weights = (observation.survey.seen > 0) + np.float32(1e-6)
        for start in starts[::_GROUP]:
            frames = slice(start, start + _GROUP**2)
            commands, own = observation.commands(frames), weights[frames].astype(np.float32)
            groups = (slice(first, first + _GROUP) for first in range(0, len(own), _GROUP))
            means += [own[group] @ commands[group] / own[group].sum() for group in groups]
        middles = np.add.reduceat(weights * np.arange(len(weights)), starts) / np.add.reduceat(weights, starts)
        return middles, np.array(means)

    @cached_property
    def _smooth(self) -> tuple[np.ndarray, np.ndarray]:
        """The (M, A) modes, and those times the cost's curvature by the phases, scaled to a trace of 1.

        A whitened dither moves neighbours against each other, so that curvature is far from diagonal.
        """
        response, weights = self.observation.span.response[: self.size], self.observation.weights
        pieces = self._pieces[:: -(-len(self._pieces) // _SAMPLED_PIECES)]
        fast = np.concatenate([self._fast(p) * np.sqrt(weights[p, None], dtype=np.float32) for p in pieces])
        modes, curvature = smooth_modes(_as_complex(response).T), (fast.T @ fast) * (response.T @ response)
        return modes, modes @ curvature / floored(np.trace(curvature))

    def _fast(self, piece: slice) -> np.ndarray:
        """(t, A) commands less their slow part; zero in frames with no sample."""
        (middles, means), frames = self._slow, np.arange(piece.start, piece.stop)
        near = slice(max(piece.start // _GROUP - 1, 0), piece.stop // _GROUP + 2)
        hats = [np.interp(frames, middles[near], unit) for unit in np.eye(len(means[near]))]
        fast = np.array(hats, np.float32).T @ means[near]
        np.subtract(self.observation.commands(piece), fast, out=fast)
        fast[self.observation.survey.seen[piece] == 0] = 0
        return fast

    def _by_piece(self, work: Callable[[int, slice, np.ndarray], np.ndarray]) -> list[np.ndarray]:
        _ = self._slow  # Made once, before the threads ask for it.
        return list(in_threads(lambda item: work(*item, self._fast(item[1])), enumerate(self._pieces)))

    def field(self, response: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """(T, K") what the (R, A) phases add to the coefficients, for a (K, A) response."""
        stated, turns = _as_complex(response[: self.size]), np.expm1(1j * self._functions @ phases)
        turns = turns.astype(np.complex64)
        return np.concatenate(
            self._by_piece(lambda index, _, fast: fast @ (stated * turns[index, :, None]).view(np.float32))
        )

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        none = np.zeros((0, 0))
        return {"phases": none, "phase_modes": none, "phase_field": none.astype(np.float32)}, ()

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(state.values["phases"].size),)

    def moving_step(self, now: Round, step: Step) -> Step:
        phases, field = now.state.values["phases"], now.state.values["phase_field"]
        started = bool(phases.size)
        if self._functions.shape[1] <= _TESTED or not (started or now.state.progress.rounds in _TESTS):
            return step
        response, gradient = now.problem.response(now.state)[: self.size], now.walks.remaining()[:, : self.size]
        information = now.walks.information[: self.size, : self.size].astype(np.float32)
        phases = phases if started else np.zeros((self._functions.shape[1], response.shape[1]))
        pulls, known = self._evidence(response, gradient, information)
        turns = np.exp(1j * self._functions @ phases)
        least = least_variance(now, _WORTH) if self.observation.history.bands == 1 else 0
        if not started and not self._show(-pulls.imag, known, least):
            return step
        modes = self._smooth[0]
        amounts = now.state.values["phase_modes"] if started else np.zeros((len(phases), len(modes)))
        values = np.c_[amounts, phases - amounts @ modes]
        steps, precision = self._steps(values, self.slope(phases, pulls), known)
        change = steps[:, : len(modes)] @ modes + steps[:, len(modes) :]
        # Actuators that are dithered together share their evidence, and then this step is too long.
        moved = self.field(response, phases + change) - (field if started else 0)
        curvature = np.einsum("tk,tk->t", moved @ information, moved) @ self.observation.weights
        # A shortened step leaves the field on a chord of the turn. Its way back to the arc is not charged.
        excused = max(np.real(np.sum((turns - 1) * pulls)) - total(gradient, field), 0) if started else 0
        promise = excused - total(gradient, moved) - np.sum(precision * values * steps)
        length = np.clip(_RELAXED * ratio(promise, curvature + np.sum(precision * steps**2)), 0, 1)
        steps, moved = length * steps, np.float32(length) * moved
        rise = float(np.sum(precision * (values + steps) * steps) - length * excused)
        changes = {
            "phases": length * change,
            "phase_modes": steps[:, : len(modes)],
            "phase_field": moved,
            "coefficients": self.observation.widened(moved),
        }
        return step.joined(changes, rise)

    def _steps(self, values: np.ndarray, slope: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (R, M + A) steps of the modes' amounts and then of the own parts, and their prior's precision.

        Takes their values, the cost's (R, A) slope, and its (P, A) curvature in each piece. The functions of
        time are stepped together, since a piece with a dig's probes knows far more than the others.
        """
        (modes, coupling), products = self._smooth, self._functions.T * known.sum(axis=1) @ self._functions
        (amounts, own), information = np.split(values, [len(modes)], axis=1), (coupling @ modes.T).astype(float)
        pull, sizes, known = -slope @ modes.T, floored(np.diag(products)), self._functions.T**2 @ known
        evidence = sizes[:, None] * amounts @ information + pull
        stiffness = 1 / np.minimum(mode_variances(information, sizes, evidence), _MOST_VARIANCE)
        matrix = np.kron(products, information)
        matrix[np.diag_indices_from(matrix)] += stiffness.ravel()
        smooth = np.linalg.solve(matrix, (pull - stiffness * amounts).ravel()).reshape(amounts.shape)
        slope = slope + products @ smooth @ coupling
        precision = np.ones_like(own) / _variances(known * own - slope, known)[:, None]
        return np.c_[smooth, -(slope + precision * own) / (known + precision)], np.c_[stiffness, precision]

    def commanded(self, state: State, coefficients: np.ndarray) -> np.ndarray:
        field = state.values["phase_field"]
        return coefficients + self.observation.widened(field) if field.size else coefficients

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        """The gain loses what the phases leave out. R cosines miss 6/π²R of a walk, and noise as much."""
        phases = now.state.values["phases"]
        return light, Findings(
            gain_variance=(6 / np.pi**2 * float(np.sum(phases**2)) / max(phases.size, 1)) ** 2
        )

    def slope(self, phases: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """(R, A) the cost's by the phases, from those of `_evidence`."""
        return -self._functions.T @ np.imag(np.exp(1j * self._functions @ phases) * pulls)

    def _evidence(
        self, response: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost's (P, A) slopes by a complex factor on each actuator in each piece, and its curvatures."""
        stated, weights = _as_complex(response), self.observation.weights.astype(np.float32)

        def sums(_: int, piece: slice, fast: np.ndarray) -> np.ndarray:
            pull = (fast.T @ gradient[piece]).view(np.complex64)
            return np.array(
                [np.einsum("ak,ak->a", pull.conj(), stated), weights[piece] @ np.square(fast, out=fast)]
            )

        pull, squares = np.array(self._by_piece(sums)).swapaxes(0, 1)
        both = (rows.view(np.float32) for rows in (stated, 1j * stated))
        each = np.mean([np.sum(rows @ information * rows, axis=1) for rows in both], axis=0, dtype=float)
        return pull, squares.real * np.maximum(each, 0)

    def _show(self, slopes: np.ndarray, known: np.ndarray, least: float) -> bool:
        """Odd and even pieces have independent noise, so only true phases make their evidence agree."""
        functions = self._functions[:, : 1 + _TESTED]
        odd, even = (functions[first::2].T @ slopes[first::2] for first in (0, 1))
        expected = np.prod([functions[first::2].T ** 2 @ known[first::2] for first in (0, 1)], axis=0)
        agreement = odd * even
        clear = agreement.sum() > threshold(TO_CORRECT, len(_TESTS)) * np.linalg.norm(agreement)
        return bool(clear and np.sum(agreement.sum(axis=1) / expected.sum(axis=1)) > least)


def _as_complex(response: np.ndarray) -> np.ndarray:
    """A (K, A) response as (A, K/2)."""
    return np.ascontiguousarray(response.T, np.float32).view(np.complex64)


def _variances(evidence: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(R,) the likeliest, from (R, A) information times estimate, and information: moments, then MacKay."""
    power = floored(np.sum(known**2, axis=1))
    least = np.sqrt(2 / power) / 100
    variances = np.maximum(np.sum(evidence**2 - known, axis=1) / power, least)
    for _ in range(5):
        left = 1 / (known + 1 / variances[:, None])
        variances = ratio(np.sum((left * evidence) ** 2, axis=1), np.sum(left * known, axis=1))
        variances = np.clip(variances, np.minimum(least, _MOST_VARIANCE), _MOST_VARIANCE)
    return variances
