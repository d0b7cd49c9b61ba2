"""The commands less their recent mean. Only these calibrate the mirrors, since the drift mimics the rest."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import floored

MEMORY = 8
"""Frames over which a command counts as dither. The drift moves little in them."""
_LEAST_PAST = 0.05
"""The share of that memory that must hold frames with samples."""
_PIXELS_AT_ONCE = 256


class FastCommands:
    """Only the past enters the mean. Later commands answer this frame's photon noise, and would bias a fit."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's frames, and (t, A) commands."""
        observation = self._observation
        running = np.zeros(observation.history.actuators + 1, np.float32)
        for block in observation.blocks:
            commands = observation.commands(block)
            seen = (observation.survey.seen[block, None] > 0).astype(np.float32)
            past = np.hstack([commands * seen, seen])
            for row in past:  # Each row gives way to the running mean of those before it.
                following = running + (row - running) / MEMORY
                row[:] = running
                running = following
            recent = past[:, :-1]
            weight = past[:, -1:]
            commands -= recent / np.maximum(weight, 1e-9)
            commands *= seen * (weight > _LEAST_PAST)
            yield block, commands

    @cached_property
    def scatter(self) -> np.ndarray:
        """(A, A) the sum of their products over the frames."""
        actuators = self._observation.history.actuators
        scatter = np.zeros((actuators, actuators), np.float32)
        for block, commands in self:
            commands *= np.sqrt(self._observation.frame_weights[block, None], dtype=np.float32)
            scatter += commands.T @ commands
        return scatter

    @cached_property
    def shares(self) -> np.ndarray:
        """(A,) of each actuator in the dither's intensity."""
        reach = np.sum(self._observation.span.response**2, axis=0, dtype=float)
        intensity = reach * floored(np.diag(self.scatter))
        return intensity / intensity.sum()

    def intensity_slopes(self, response: np.ndarray, change: np.ndarray) -> np.ndarray:
        """(N, A) how the dither's mean intensity grows as an actuator's (K, A) response takes on `change`."""
        history = self._observation.history
        covariance = response @ self.scatter / np.float32(history.frames)
        fields = self._observation.span.fields[..., : len(response)]
        slopes = []
        for part in np.array_split(fields, -(-history.pixels // _PIXELS_AT_ONCE)):
            slopes.append(2 * np.einsum("nla,nla->na", expand(part, change), expand(part, covariance)))
        return np.concatenate(slopes)
