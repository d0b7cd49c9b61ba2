"""What the fits of the different drift models have in common."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from estimator_tf.low_rank.photometry import Correction, Photometry
from estimator_tf.low_rank.residuals import Residuals
from estimator_tf.low_rank.tiles import Observation, Tile
from estimator_tf.runtime import CORES

Value = TypeVar("Value")


class Fit(NamedTuple):
    rank: int
    """Learned modes."""
    photometry: Photometry
    last_step: Correction
    residuals: Residuals
    drift: Callable[[slice], np.ndarray]
    """The (T, 2, n) open-loop field of a tile's pixels."""


class Model(Protocol):
    growing: bool
    """Whether it may still gain modes."""
    crowded: bool
    """Whether the residuals last showed more modes than it could take on."""

    def improve(self, round_number: int) -> Correction:
        """One round of the fit."""

    def conclude(self) -> Fit:
        """The estimate as it stands. More rounds may follow."""


def over_tiles(observation: Observation, work: Callable[[Tile, slice], Value]) -> list[Value]:
    """The results of `work` on each tile and its pixels, in order."""
    with ThreadPoolExecutor(min(CORES, 8)) as pool:
        return list(pool.map(work, observation.tiles, observation.spans))


def step_lengths(observation: Observation, field_change: np.ndarray, step: Correction) -> np.ndarray:
    """(N',) fractions that keep a pixel's step, of mean square `field_change`, within its linear range."""
    size = np.maximum(4 * field_change, 2 * np.abs(step.background)) / observation.level
    return 1 / np.maximum(np.sqrt(size), 1) / np.maximum(np.sqrt(np.abs(step.background) / observation.level), 1)
