"""The samples of a block of pixels."""

import math
from typing import NamedTuple

import numpy as np

from estimator_tf.inputs.cosmic_rays import find_hits
from hcil_sim.io.history import History

_BLOCK_SAMPLES = 2**20
_BLOCK_PIXELS = (128, 576)
_GRAIN = 64


class Samples(NamedTuple):
    counts: np.ndarray
    """(T, n) photons; NaN where missing or hit by a cosmic ray."""
    control_field: np.ndarray
    """(T, n) complex G u."""
    dark_current: np.ndarray
    """(n,)."""
    read_noise: np.ndarray
    """(n,)."""
    hits: np.ndarray
    """(n,) cosmic rays left out."""

    @property
    def usable(self) -> np.ndarray:
        """(n,) whether the pixel has any sample."""
        return np.any(~np.isnan(self.counts), axis=0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(n,) mean of (T, n) values over the samples that are there; NaN for a pixel with none."""
        seen = ~np.isnan(self.counts)
        total = np.where(seen, values, 0).sum(axis=0, dtype=float)
        return total / np.where(seen.any(axis=0), seen.sum(axis=0), np.nan)

    def poisson_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """(T, n) counts plus the read variance, zero where missing, and 1 or 0 for present or missing.

        Adding the read variance to counts and intensity alike makes the variance equal the mean again.
        """
        seen = ~np.isnan(self.counts)
        return np.where(seen, self.counts + self.read_noise.astype(np.float32) ** 2, 0), seen.astype(np.float32)


def pixel_blocks(history: History) -> list[slice]:
    """Blocks whose size depends only on the number of frames, so that memory does not grow with pixels."""
    size = int(np.clip(_GRAIN * math.ceil(_BLOCK_SAMPLES / history.frames / _GRAIN), *_BLOCK_PIXELS))
    return [slice(start, min(start + size, history.pixels)) for start in range(0, history.pixels, size)]


def control_field(commands: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """(T, n) G u from (T, A) commands and an (n, A) Jacobian, as one real product."""
    columns = np.ascontiguousarray(jacobian.T, np.complex64).view(np.float32)
    return (commands @ columns).view(np.complex64)


def read_samples(history: History, pixels: slice, frames: int | None = None) -> Samples:
    """The block's samples, over all frames or the first few."""
    counts, read_noise = history.counts(pixels, slice(frames)), history.read_noise[pixels]
    field = control_field(history.commands[:frames], history.jacobian(pixels))
    if not np.abs(field).max() < 1e9:
        raise history.fault("'jacobian' times 'commands' is beyond any real field", "Check the units of both.")
    hits = find_hits(counts, field, read_noise)
    counts[hits] = np.nan
    return Samples(counts, field, history.dark_current[pixels], read_noise, hits.sum(axis=0))
