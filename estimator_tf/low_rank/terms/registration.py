"""Each mirror's registration θ: its shift, its turn and its coupling, as linear maps R_m of its commands.

A shift mostly turns the phase of each pixel's field, which no count shows. So the information on θ leaves that
turn out, and a step of θ turns the static and the slow field along with the dither. `calibration` steps θ.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.terms.actuator_gains import ActuatorGains
from hcil_sim.core.jacobian import expand, in_quadrature, project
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
    def __init__(self, gains: ActuatorGains) -> None:
        self._gains = gains
        self._span = gains.observation.span
        self._mask = gains.observation.history.actuator_mask
        self.errors = [] if self._mask is None else list(_mirror_errors(self._span.response, self._mask))

    def response(self, values: np.ndarray) -> np.ndarray:
        """(K, A) R + Σ θ_m R_m."""
        response = self._span.response.copy()
        for error, amount in zip(self.errors, values):
            response[:, error.actuators] += np.float32(amount) * error.response
        return response

    @cached_property
    def turns(self) -> Turns:
        fields, response = self._span.fields, self._span.response
        bands, spread = fields.shape[1] // 2, self._gains.scatter @ response.T
        covariance = response @ spread

        def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("nlk,nlk->nl", a, b).reshape(-1, 2, bands).sum(axis=1)

        power = products(expand(fields, covariance), fields)
        quadrature = in_quadrature(fields, np.ones(power.shape))
        crosses = (expand(fields, error.response @ spread[error.actuators]) for error in self.errors)
        phases = ratio([products(cross, quadrature) for cross in crosses], power)
        maps = np.array([project(fields, in_quadrature(fields, each)) for each in phases])
        inside = np.tensordot((maps @ covariance).astype(float), maps, ([1, 2], [1, 2]))
        return Turns(
            phases, maps, np.tensordot(phases * power.astype(float), phases, ([1, 2], [1, 2])) - inside
        )

    def evidence(
        self,
        gains: np.ndarray,
        gain: float,
        static: np.ndarray,
        response: np.ndarray,
        pull: np.ndarray,
        information: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ's (m,) gradient, and its information with the (m, A) gains and (m, m) itself.

        `gains` are the actuators' whole factors. The last three are those of `ActuatorGains.evidence`.
        """
        size, fields, turns = len(information), self._span.fields, self.turns
        changes, slope = -turns.maps[:, :size] @ self._span.response, []
        for error, change in zip(self.errors, changes):
            change[:, error.actuators] += error.response[:size]
            slope.append(np.vdot(error.response[:size] * gains[error.actuators], pull[:, error.actuators]))
        changes *= gains
        moved = (information @ change @ self._gains.scatter for change in changes)
        cross, own = map(
            np.array, zip(*((np.sum(response * m, axis=0), np.tensordot(changes, m)) for m in moved))
        )
        # The static field must stay in the span, and so resists the turn too.
        static = np.stack([in_quadrature(static, phases) for phases in turns.phases], axis=-1)
        static = (static - expand(fields, project(fields, static))).reshape(-1, len(changes))
        usual = np.vdot(response, information @ response) / np.vdot(response, response)
        frames = self._gains.observation.history.frames
        return np.array(slope), cross, own + usual * (gain**2 * turns.outside + frames * static.T @ static)

    def shows(self, slope: np.ndarray, matrix: np.ndarray, looks: int) -> bool:
        """By the normal approximation of χ²."""
        square = slope @ np.linalg.solve(matrix + np.eye(len(slope)) / VARIANCE, slope)
        return bool(square > len(slope) + 2 * threshold(TO_EXTEND, looks) * np.sqrt(len(slope)))

    def figures(self, values: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (5, M) `FIGURES` and the root of their covariance, from θ and the root of its own."""
        assert self._mask is not None
        combine = np.zeros((len(FIGURES), len(self._mask), len(self.errors)))
        for column, error in enumerate(self.errors):
            combine[:, error.mirror, column] = error.figures
        return combine @ values, combine @ root


def _mirror_errors(response: np.ndarray, mask: np.ndarray) -> Iterator[MirrorError]:
    """For a (K, A) response and an (M, h, w) mask: shifts, a turn, and each entry of a 3×3 kernel.

    A smooth mirror's shift is not a 3×3 kernel where the dark hole nears the actuators' Nyquist frequency,
    so both are offered. The reported shift is that of the influence function's centroid, to which both add.
    """
    ends = np.cumsum(mask.sum(axis=(1, 2)))
    for mirror, (active, end) in enumerate(zip(mask, ends)):
        if not active.any():
            continue
        own, (height, width) = slice(end - active.sum(), end), active.shape
        maps = np.zeros((len(response), height, width), np.float32)
        maps[:, active] = response[:, own]
        along_x, along_y = maps @ _derivative(width).T, _derivative(height) @ maps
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
            changes.append((neighbour, (dx, dy, 0, (abs(dx) + abs(dy) == 1) / 4, dx == dy == 0)))
        for change, figures in changes:
            yield MirrorError(own, change[:, active].astype(np.float32), np.array(figures, float), mirror)


def _derivative(size: int) -> np.ndarray:
    """(size, size) slope of the band-limited curve through samples that are zero beyond the edge."""
    offset = np.subtract.outer(np.arange(size), np.arange(size))
    return np.divide((-1.0) ** offset, offset, where=offset != 0, out=np.zeros((size, size)))
