"""The run in pieces, each of which holds the actuators' phases fixed, and the commands that those turn."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from estimator_tf.compute.threads import in_threads
from estimator_tf.low_rank.data.observation import Observation

_PIECES = 96
_PIECE_FRAMES = (128, 1024)
_GROUP = 32
"""Frames. The commands' slow part is the line through the means of such groups."""
_MOST_BYTES = 200e6
"""Of the fast commands that are kept between rounds."""


class Pieces:
    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._kept: dict[int, np.ndarray] = {}
        frames = observation.history.frames
        weights = observation.frame_weights
        length = int(np.clip(frames // _PIECES, *_PIECE_FRAMES))
        starts = list(range(0, frames, length))
        self.frames = [slice(start, min(start + length, frames)) for start in starts]
        """Of each of the P pieces."""
        cosines = np.sqrt(frames) * observation.slow_functions[:, : len(starts) // 2]
        weighted = np.column_stack([np.ones(frames), cosines]) * weights[:, None]
        self.functions = np.add.reduceat(weighted, starts) / np.add.reduceat(weights, starts)[:, None]
        """(P, R) a constant and slow cosines, each with a mean square of 1."""
        on_target = np.add.reduceat(np.where(observation.on_reference, 0, weights), starts)
        self.target_means = on_target @ self.functions / on_target.sum()
        """(R,) their means on the target."""

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The (G,) middle frames of the groups, and their (G, A) mean commands."""
        observation = self._observation
        starts = np.arange(0, observation.history.frames, _GROUP)
        weights = ((observation.survey.seen > 0) + 1e-6).astype(np.float32)
        means = []
        for start in starts[::_GROUP]:
            frames = slice(start, start + _GROUP**2)
            commands = observation.commands(frames)
            for first in range(0, len(commands), _GROUP):
                group = slice(first, first + _GROUP)
                group_weights = weights[frames][group]
                means.append(group_weights @ commands[group] / group_weights.sum())
        times = np.arange(len(weights))
        return np.add.reduceat(weights * times, starts) / np.add.reduceat(weights, starts), np.array(means)

    def fast(self, index: int) -> np.ndarray:
        """(t, A) a piece's commands less their slow part; zero in frames with no sample."""
        if index in self._kept:
            return self._kept[index]
        piece = self.frames[index]
        middles, means = self._groups
        near = slice(max(piece.start // _GROUP - 1, 0), piece.stop // _GROUP + 2)
        frames = np.arange(piece.start, piece.stop)
        hats = [np.interp(frames, middles[near], unit) for unit in np.eye(len(means[near]))]
        fast = self._observation.commands(piece) - np.array(hats, np.float32).T @ means[near]
        fast[self._observation.survey.seen[piece] == 0] = 0
        if piece.stop * fast[0].nbytes < _MOST_BYTES:
            self._kept[index] = fast
        return fast

    def each(self, work: Callable[[int, np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """`work` on each piece's index and fast commands."""
        _ = self._groups  # Made once, before the threads ask for it.
        return list(in_threads(lambda index: work(index, self.fast(index)), range(len(self.frames))))
