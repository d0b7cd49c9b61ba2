"""The ways in which a mirror may differ from its model, as linear maps of its commands."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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


def mirror_errors(response: np.ndarray, mask: np.ndarray) -> Iterator[MirrorError]:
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
