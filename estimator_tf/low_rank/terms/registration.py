"""Each mirror's registration θ: its shift, its turn and its coupling, as linear maps R_m of its commands.

A shift mostly turns the phase of each pixel's field, which no count shows. So the information on θ leaves that
turn out, and a step of θ turns the static and the slow field along with the dither. `mirrors` steps θ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import State
from hcil_sim.core.jacobian import Span, expand, in_quadrature, project
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

VARIANCE = 0.2**2
"""A mirror further off than this has left the range in which its errors are linear."""
FIGURES = ("shift_x", "shift_y", "rotation", "coupling", "gain")
"""In pitches along the columns and rows, degrees from x toward y, the share added to each neighbour,
and to all.
"""
_KERNEL = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]


class MirrorError(NamedTuple):
    actuators: slice
    response: np.ndarray
    """(K, a) change of the mirror's response per unit of this error."""
    figures: np.ndarray
    """(5,) what that unit adds to the mirror's `FIGURES`."""
    mirror: int


class Turns(NamedTuple):
    """What each of m mirror errors does to the dither's phase."""

    phases: np.ndarray
    """(m, N, L)."""
    maps: np.ndarray
    """(m, K, K) that turn, as far as it stays in the span."""
    outside: np.ndarray
    """(m, m) products of the rest, summed over pixels and frames."""


class Registration:
    def __init__(self, observation: Observation) -> None:
        self._frames = observation.history.frames
        self._span = observation.span
        self._mask = observation.history.actuator_mask
        self._turns: Turns | None = None
        self.errors = [] if self._mask is None else list(_mirror_errors(self._span.response, self._mask))

    def response(self, values: np.ndarray) -> np.ndarray:
        """(K, A) R + Σ θ_m R_m."""
        response = self._span.response.copy()
        for error, amount in zip(self.errors, values):
            response[:, error.actuators] += np.float32(amount) * error.response
        return response

    def turns(self, scatter: np.ndarray) -> Turns:
        """For the fast commands' (A, A) scatter, which never changes."""
        if self._turns is None:
            self._turns = _turns(self._span, self.errors, scatter)
        return self._turns

    def evidence(
        self,
        state: State,
        gains: np.ndarray,
        response: np.ndarray,
        by_response: np.ndarray,
        information: np.ndarray,
        scatter: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ's (m,) gradient, and its information with the (m, A) gains and (m, m) itself.

        Takes the actuators' whole (A,) factors; the (K′, A) response before their own, and the cost's gradient
        by it; the coefficients' information per frame; and the fast commands' scatter.
        """
        size = len(information)
        fields = self._span.fields
        turns = self.turns(scatter)
        changes = -turns.maps[:, :size] @ self._span.response
        slope = []
        for error, change in zip(self.errors, changes):
            own = error.actuators
            change[:, own] += error.response[:size]
            slope.append(np.vdot(error.response[:size] * gains[own], by_response[:, own]))
        changes *= gains
        with_gains = []
        with_itself = []
        for change in changes:
            force = information @ change @ scatter
            with_gains.append(np.sum(response * force, axis=0))
            with_itself.append(np.tensordot(changes, force))

        # The static field must stay in the span, and so resists the turn too.
        turned = np.stack([in_quadrature(state.static.field, phases) for phases in turns.phases], axis=-1)
        outside = (turned - expand(fields, project(fields, turned))).reshape(-1, len(changes))
        outside_products = state.gains.overall**2 * turns.outside + self._frames * outside.T @ outside
        usual_information = np.vdot(response, information @ response) / np.vdot(response, response)
        return (
            np.array(slope),
            np.array(with_gains),
            np.array(with_itself) + usual_information * outside_products,
        )

    def figures(self, values: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (5, M) `FIGURES` and the root of their covariance, from θ and the root of its own."""
        assert self._mask is not None
        combine = np.zeros((len(FIGURES), len(self._mask), len(self.errors)))
        for column, error in enumerate(self.errors):
            combine[:, error.mirror, column] = error.figures
        return combine @ values, combine @ root


def shows(slope: np.ndarray, information: np.ndarray, looks: int) -> bool:
    """Whether θ's gradient is significant, by the normal approximation of χ²."""
    count = len(slope)
    square = slope @ np.linalg.solve(information + np.eye(count) / VARIANCE, slope)
    return bool(square > count + 2 * threshold(TO_EXTEND, looks) * np.sqrt(count))


def _turns(span: Span, errors: list[MirrorError], scatter: np.ndarray) -> Turns:
    fields = span.fields
    with_commands = scatter @ span.response.T
    covariance = span.response @ with_commands

    def by_wavelength(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("nlk,nlk->nl", a, b).reshape(len(a), 2, -1).sum(axis=1)

    power = by_wavelength(expand(fields, covariance), fields)
    quadrature = in_quadrature(fields, np.ones(power.shape))
    crosses = (expand(fields, error.response @ with_commands[error.actuators]) for error in errors)
    phases = ratio([by_wavelength(cross, quadrature) for cross in crosses], power)
    maps = np.array([project(fields, in_quadrature(fields, each)) for each in phases])
    last_two = ([1, 2], [1, 2])
    whole = np.tensordot(phases * power.astype(float), phases, last_two)
    inside = np.tensordot((maps @ covariance).astype(float), maps, last_two)
    return Turns(phases, maps, whole - inside)


def _mirror_errors(response: np.ndarray, mask: np.ndarray) -> Iterator[MirrorError]:
    """For a (K, A) response and an (M, h, w) mask: shifts, a turn, and each entry of a 3×3 kernel.

    A smooth mirror's shift is not a 3×3 kernel where the dark hole nears the actuators' Nyquist frequency,
    so both are offered. The reported shift is that of the influence function's centroid, to which both add.
    """
    ends = np.cumsum(mask.sum(axis=(1, 2)))
    for mirror, (active, end) in enumerate(zip(mask, ends)):
        if not active.any():
            continue
        own = slice(end - active.sum(), end)
        height, width = active.shape
        maps = np.zeros((len(response), height, width), np.float32)
        maps[:, active] = response[:, own]
        along_x = maps @ _derivative(width).T
        along_y = _derivative(height) @ maps
        y, x = np.indices(active.shape) - np.argwhere(active).mean(axis=0)[:, None, None]
        radius = max(np.hypot(x, y)[active].max(), 1)
        changes: list[tuple[np.ndarray, tuple[float, ...]]] = [
            (along_x, (1, 0, 0, 0, 0)),
            (along_y, (0, 1, 0, 0, 0)),
            ((x * along_y - y * along_x) / radius, (0, 0, np.degrees(1 / radius), 0, 0)),
        ]
        padded = np.pad(maps, ((0, 0), (1, 1), (1, 1)))
        for dy, dx in _KERNEL:
            neighbour = padded[:, 1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]
            distance = abs(dx) + abs(dy)
            coupling = 1 / 4 if distance == 1 else 0
            gain = 1 if distance == 0 else 0
            changes.append((neighbour, (dx, dy, 0, coupling, gain)))
        for change, figures in changes:
            yield MirrorError(own, change[:, active].astype(np.float32), np.array(figures, float), mirror)


def _derivative(size: int) -> np.ndarray:
    """(size, size) slope of the band-limited curve through samples that are zero beyond the edge."""
    offset = np.subtract.outer(np.arange(size), np.arange(size))
    return np.divide((-1.0) ** offset, offset, where=offset != 0, out=np.zeros((size, size)))
