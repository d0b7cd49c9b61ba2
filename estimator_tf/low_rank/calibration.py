"""Self-calibration of the Jacobian from the dither: a gain per actuator, and each mirror's registration.

The response is (R + Σ θ_m R_m) diag(1 + g). The unknowns are g, then θ. Only the commands' fast part can
tell them, since the drift could mimic the rest.

A mirror's shift mostly turns the phase of each pixel's field, which no count shows. So the information on θ
leaves that turn out, and a step of θ turns the static and the slow field along with the dither.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.linalg import inverse_root
from estimator_tf.low_rank.mirrors import FIGURES, mirror_errors
from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.state import State
from hcil_sim.io.jacobian import expand, project, turned

_SIGNIFICANT = 4.0
_MIRROR_VARIANCE, _MOST_GAIN_VARIANCE = 0.2**2, 0.5**2
"""A mirror further off than this has left the range in which its errors are linear."""
_DAMPING = 0.7
"""The curvature below can be half the true one, for errors that change the dither's brightness."""


class Extent(NamedTuple):
    """How far the data carry the calibration."""

    gain_variance: float = 0.0
    """Of the actuators' gains; 0 while they show no scatter."""
    mirrors: bool = False


class Evidence(NamedTuple):
    gradient: np.ndarray
    information: np.ndarray
    """Of the likelihood alone."""


class Turns(NamedTuple):
    """What each of m mirror errors does to the dither's phase."""

    phases: np.ndarray
    """(m, N, L)."""
    maps: np.ndarray
    """(m, K, K) that turn, as far as it stays in the span."""
    outside: np.ndarray
    """(m, m) products of the rest, summed over pixels and frames."""


class Calibrated(NamedTuple):
    values: np.ndarray
    root: np.ndarray
    """Times its transpose, the covariance of the values."""
    gain_variance: float


class Calibration:
    def __init__(self, observation: Observation) -> None:
        self._observation, self._response = observation, observation.span.response
        mask = observation.history.actuator_mask
        self._errors = [] if mask is None else list(mirror_errors(self._response, mask))
        self.actuators = observation.history.actuators
        self.size = self.actuators + len(self._errors)

    def response(self, values: np.ndarray) -> np.ndarray:
        """(K, A)."""
        return self._registered(values) * (1 + values[: self.actuators]).astype(np.float32)

    def _registered(self, values: np.ndarray) -> np.ndarray:
        response = self._response.copy()
        for error, amount in zip(self._errors, values[self.actuators :]):
            response[:, error.actuators] += np.float32(amount) * error.response
        return response

    @cached_property
    def scatter(self) -> np.ndarray:
        """(A, A) sum over the frames of the fast commands' products."""
        total = np.zeros((self.actuators, self.actuators), np.float32)
        for block, fast in self._observation.fast_commands():
            fast *= np.sqrt(self._observation.weights[block, None], dtype=np.float32)
            total += fast.T @ fast
        return total

    @cached_property
    def turns(self) -> Turns:
        fields = self._observation.span.fields
        bands, spread = fields.shape[1] // 2, self.scatter @ self._response.T
        covariance = self._response @ spread
        power = np.einsum("nlk,nlk->nl", expand(fields, covariance), fields).reshape(-1, 2, bands).sum(axis=1)
        quadrature = turned(fields, np.ones(power.shape))
        crosses = (expand(fields, e.response @ spread[e.actuators]) for e in self._errors)
        phases = np.array(
            [np.einsum("nlk,nlk->nl", c, quadrature).reshape(-1, 2, bands).sum(1) for c in crosses]
        )
        phases /= power + 1e-30
        maps = np.array([project(fields, turned(fields, each)) for each in phases])
        inside = np.tensordot((maps @ covariance).astype(float), maps, ([1, 2], [1, 2]))
        return Turns(
            phases, maps, np.tensordot(phases * power.astype(float), phases, ([1, 2], [1, 2])) - inside
        )

    def evidence(self, state: State, gradient: np.ndarray, information: np.ndarray) -> Evidence:
        """From the (T, K') gradient by the leading coefficients, and their (K', K') information per frame."""
        values, gain = state.calibration, float(state.gain)
        size, count, gains = len(information), self.actuators, (1 + values[: self.actuators]).astype(np.float32)
        pull = np.asarray(sum(gradient[block].T @ fast for block, fast in self._observation.fast_commands()))
        response, information = (
            np.float32(gain) * self._registered(values)[:size],
            information.astype(np.float32),
        )
        weighted, slope, matrix = information @ response, np.empty(self.size), np.empty((self.size,) * 2)
        slope[:count], matrix[:count, :count] = (
            np.sum(response * pull, axis=0),
            response.T @ weighted * self.scatter,
        )
        if not self._errors:
            return Evidence(slope, matrix)
        changes = -self.turns.maps[:, :size] @ self._response
        for row, (error, change) in enumerate(zip(self._errors, changes), count):
            change[:, error.actuators] += error.response[:size]
            slope[row] = gain * np.vdot(
                error.response[:size] * gains[error.actuators], pull[:, error.actuators]
            )
        changes *= np.float32(gain) * gains
        for row, change in enumerate(changes, count):
            moved = information @ change @ self.scatter
            matrix[row, :count] = matrix[:count, row] = np.sum(response * moved, axis=0)
            matrix[row, count:] = np.tensordot(changes, moved)
        usual = np.vdot(response, weighted) / np.vdot(response, response)
        # The static field must stay in the span, and so resists the turn too.
        fields = self._observation.span.fields
        static = np.stack([turned(state.static, phases) for phases in self.turns.phases], axis=-1)
        static = (static - expand(fields, project(fields, static))).reshape(-1, len(changes))
        matrix[count:, count:] += usual * (gain**2 * self.turns.outside + len(gradient) * static.T @ static)
        return Evidence(slope, matrix)

    def extent(self, evidence: Evidence, values: np.ndarray, extent: Extent, least_variance: float) -> Extent:
        """Take on the gains or the mirrors once they are significant, and large enough to matter."""
        count, variance, mirrors = self.actuators, extent.gain_variance, extent.mirrors
        if not variance:
            variance, error = self._gain_scatter(evidence)
            variance *= variance > max(_SIGNIFICANT * error, least_variance)
        if self._errors and not mirrors:
            slope, matrix = evidence.gradient[count:], evidence.information[count:, count:]
            square = slope @ np.linalg.solve(matrix + np.eye(len(slope)) / _MIRROR_VARIANCE, slope)
            mirrors = bool(square > len(slope) + 2 * _SIGNIFICANT * np.sqrt(len(slope)))
        return Extent(min(variance, _MOST_GAIN_VARIANCE), mirrors)

    def _gain_scatter(self, evidence: Evidence) -> tuple[float, float]:
        """The gains' variance by moments, and its error if they have none."""
        slope, matrix = (
            evidence.gradient[: self.actuators],
            evidence.information[: self.actuators, : self.actuators],
        )
        power = np.einsum("ab,ab->", matrix, matrix) + 1e-100
        return float((slope @ slope - np.trace(matrix)) / power), float(np.sqrt(2 / power))

    def step(self, evidence: Evidence, values: np.ndarray, extent: Extent) -> tuple[np.ndarray, float, Extent]:
        """The step, a bound on the rise of its prior's cost, and the extent with the gains' variance
        relearned.
        """
        solved = self._solve(evidence, values, extent)
        change = _DAMPING * (solved.values - values)
        toll = float((values + change) @ (change / self._variances(extent)))
        return change, toll, extent._replace(gain_variance=solved.gain_variance)

    def conclude(self, evidence: Evidence, values: np.ndarray, extent: Extent) -> Calibrated:
        """All unknowns with their errors. Gains that showed no scatter get as much as the data allow."""
        variance, error = self._gain_scatter(evidence)
        allowed = extent.gain_variance or min(max(variance, 0) + error, _MOST_GAIN_VARIANCE)
        return self._solve(evidence, values, Extent(allowed, True))._replace(gain_variance=allowed)

    def _variances(self, extent: Extent) -> np.ndarray:
        variances = [extent.gain_variance, extent.mirrors * _MIRROR_VARIANCE]
        return np.maximum(np.repeat(variances, [self.actuators, len(self._errors)]), 1e-30)

    def _solve(self, evidence: Evidence, values: np.ndarray, extent: Extent) -> Calibrated:
        count, variances = self.actuators, self._variances(extent)
        matrix = evidence.information.copy()
        # The overall gain is fitted with the pixels, so the gains' mean, as the dither weighs it, is held at 0.
        shares = self.shares
        matrix[:count, :count] += 1e3 * np.trace(matrix[:count, :count]) * np.outer(shares, shares)
        matrix[np.diag_indices(self.size)] += 1 / variances + 1e-5 * np.diag(evidence.information).max()
        root, variance = inverse_root(matrix), extent.gain_variance
        solution = root @ ((evidence.information @ values - evidence.gradient) @ root)
        if variance:
            freedom = count - np.einsum("ab,ab->", root[:count], root[:count]) / variance
            variance = min(
                np.sum(solution[:count] ** 2) / max(freedom, 1e-9), 4 * variance, _MOST_GAIN_VARIANCE
            )
        return Calibrated(solution, root, float(variance))

    @cached_property
    def shares(self) -> np.ndarray:
        """(A,) of each actuator in the dither's intensity."""
        power = np.sum(self._response**2, axis=0, dtype=float) * (np.diag(self.scatter) + 1e-30)
        return power / power.sum()

    def figures(self, calibrated: Calibrated) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Values and errors: the (A,) `actuator_gain`, its dither-weighted `mean_gain`, and (M,) `FIGURES`.

        The gains are over the overall gain that is fitted with the pixels.
        """
        count, mask = self.actuators, self._observation.history.actuator_mask
        gains, root, figures = 1 + calibrated.values[:count], calibrated.root[:count], {}
        if mask is not None:
            combine = np.zeros((len(FIGURES), len(mask), len(self._errors)))
            for column, error in enumerate(self._errors):
                combine[:, error.mirror, column] = error.figures
            values, roots = combine @ calibrated.values[count:], combine @ calibrated.root[count:]
            own, mirror = 1 + values[-1], np.nonzero(mask)[0]
            gains, root = gains * own[mirror], root + roots[-1, mirror]
            figures = {
                n: (v / own, np.linalg.norm(r, axis=1) / own) for n, v, r in zip(FIGURES[:-1], values, roots)
            }
        mean = np.array(self.shares @ gains), np.array(np.linalg.norm(self.shares @ root))
        return figures | {"actuator_gain": (gains, np.linalg.norm(root, axis=1)), "mean_gain": mean}
