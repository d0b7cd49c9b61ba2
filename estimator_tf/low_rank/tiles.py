"""Running a function of the model over one block: in numpy, or on the device that HCIL_DEVICE names."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from estimator_tf.compute.arrays import on_device
from estimator_tf.compute.runtime import named_device
from estimator_tf.low_rank.model import Block, Frames, Instrument, Pixels

_TILE_SAMPLES = 2**17
"""Few enough to stay in the processor's cache, and enough that threads seldom wait for the interpreter."""


def by_tile(
    function: Callable[..., Any],
    instrument: Instrument,
    block: Block,
    pixels: Pixels,
    frames: Frames,
    *more: Any,
) -> Iterator[Any]:
    """Its result for each run of pixels, in order. `more` holds further records with pixels first."""
    if named_device():
        yield on_device(function)(instrument, block, pixels, frames, *more)
        return
    count, height = len(block.counts), max(_TILE_SAMPLES // block.counts.shape[1], 1)
    for rows in (slice(start, start + height) for start in range(0, count, height)):
        tile = block._replace(counts=block.counts[rows], expanded=_rows(block.expanded, rows))
        own = _rows(instrument, rows), tile, _rows(pixels, rows)
        with np.errstate(all="ignore"):  # The fit refuses a step whose sums are not finite.
            found = function(*own, frames, *_rows(more, rows))
        yield found


def _rows(record: Any, rows: slice) -> Any:
    if isinstance(record, tuple):
        return tuple.__new__(type(record), (_rows(part, rows) for part in record))
    return record[rows] if np.ndim(record) else record
