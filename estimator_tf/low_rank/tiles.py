"""The whole observation in memory, as tiles of equal width so that XLA compiles once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from estimator_tf.compute.runtime import THREADS
from estimator_tf.compute.tensors import split_field
from estimator_tf.inputs.blocks import read_block
from estimator_tf.inputs.samples import pixel_blocks
from hcil_sim.io.history import History
from hcil_sim.io.prior import Prior

Value = TypeVar("Value")
_WIDEST = 128
_LEAST_EXPECTED = 0.1


class Tile(NamedTuple):
    """n pixels. Padding and dead pixels have no samples, and so no influence."""

    counts: tf.Tensor
    """(T, n) counts plus the read variance; NaN where missing."""
    control_field: tf.Tensor
    """(T, 2, n) G u."""
    floor: tf.Tensor
    """(n,) the least variance that a sample is granted."""


class Observation(NamedTuple):
    """Arrays over pixels are padded to N', a whole number of tiles."""

    tiles: list[Tile]
    trace: np.ndarray
    """(T, 2, N') the EKF's open-loop field after each frame."""
    samples: np.ndarray
    """(N',) how many each pixel has."""
    level: np.ndarray
    """(N',) mean of the tile's counts."""
    dither: np.ndarray
    """(N',) intensity of the control field's fast part."""
    hits: np.ndarray
    """(N',) cosmic rays left out."""

    @property
    def frames(self) -> int:
        return len(self.trace)

    @property
    def spans(self) -> list[slice]:
        """Each tile's pixels."""
        width = len(self.samples) // len(self.tiles)
        return [slice(start, start + width) for start in range(0, len(self.samples), width)]

    def over_tiles(self, work: Callable[[Tile, slice], Value]) -> list[Value]:
        """The results of `work` on each tile and its pixels, in order."""
        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(work, self.tiles, self.spans))


def load_observation(history: History, prior: Prior) -> Observation:
    frames, tiles = history.frames, -(-history.pixels // _WIDEST)
    width = 8 * -(-history.pixels // (8 * tiles))
    counts = np.full((frames, tiles * width), np.nan, np.float32)
    control, trace = (np.zeros((frames, 2, tiles * width), np.float32) for _ in range(2))
    level, dither, hits = np.ones(tiles * width), np.zeros(tiles * width), np.zeros(tiles * width, int)
    for pixels in pixel_blocks(history):
        samples, _, first_guess = read_block(history, prior, pixels)
        counts[:, pixels] = samples.counts + samples.read_noise**2
        control[..., pixels] = split_field(samples.control_field)
        trace[..., pixels] = split_field(first_guess[1:] * samples.usable)
        level[pixels], hits[pixels] = np.fmax(samples.mean(counts[:, pixels]), 1e-3), samples.hits
        dither[pixels] = (
            np.mean(np.abs(np.diff(samples.control_field, axis=0)) ** 2, axis=0) / 2 * samples.usable
        )
    floor = _LEAST_EXPECTED * np.minimum(level, np.median(level)).astype(np.float32)
    cut = [np.split(array, tiles, axis=-1) for array in (counts, control, floor)]
    parts = [Tile(*map(tf.constant, arrays)) for arrays in zip(*cut)]
    return Observation(parts, trace, np.sum(~np.isnan(counts), axis=0), level, dither, hits)
