"""Running a function on a few pixels at a time in numpy, or whole on the device that HCIL_DEVICE names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator_tf.compute.arrays import on_device
from estimator_tf.compute.runtime import named_device

_TILE_VALUES = 2**18
"""Of the field. They stay in the processor's cache, and yet threads seldom wait for the interpreter."""


@dataclass(frozen=True)
class ByPixel:
    """Marks an array, or a record of them, whose first axis is the pixels."""

    record: Any


def whole(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its result for all of its arguments at once."""
    if named_device():
        return on_device(function)(*arguments)
    with np.errstate(all="ignore"):  # The fit refuses a step whose sums are not finite.
        return function(*arguments)


def by_tile(function: Callable[..., Any], shape: tuple[int, int, int], *arguments: Any) -> Iterator[Any]:
    """Its result for each run of pixels, in order, for a field of that (N, 2L, t) shape."""
    pixels, depth, frames = shape
    height = pixels if named_device() else max(_TILE_VALUES // (depth * frames), 1)
    for start in range(0, pixels, height):
        yield whole(function, *_cut(arguments, slice(start, start + height)))


def _cut(record: Any, rows: slice, marked: bool = False) -> Any:
    if isinstance(record, ByPixel):
        return _cut(record.record, rows, True)
    if isinstance(record, tuple):
        return tuple.__new__(type(record), (_cut(part, rows, marked) for part in record))
    return record[rows] if marked and np.ndim(record) else record
