"""Shorter steps of the drift in the frames where they overshoot.

The smoother takes each frame's information to be one matrix times a weight. In a bright frame, such as after a
slew, the cost is far stiffer than that along the frame's own field. Steps then swing to and fro in a few
frames, and would have to be shortened in all. Two successive steps show that, frame by frame.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from hcil_sim.core.scales import ratio

_NEARBY_FRAMES = 2.0
"""The smoother ties a frame to its neighbours, so they share one measurement."""
_CHANGES = (0.8, 4.0)
"""In a round. It fades slowly, since a swing that has been damped no longer shows, but would come back."""
_HARMLESS = 1.25
"""A step that is this much too long leaves a quarter of the error, and the rounds converge no faster."""
_MOST_DAMPING = 30.0


class Stride(NamedTuple):
    """What the last step did."""

    move: np.ndarray
    """(T, K)."""
    overlap: np.ndarray
    """(T,) its product with the undamped step, under the information."""
    damping: np.ndarray
    """(T,) the factor on each frame's curvature with which it was chosen."""

    @classmethod
    def none(cls, frames: int, size: int) -> "Stride":
        return cls(np.zeros((frames, size), np.float32), np.zeros(frames), np.ones(frames))

    def shortened(self, length: float) -> "Stride":
        return Stride(np.float32(length) * self.move, length * self.overlap, self.damping)


def next_damping(last: Stride, white_move: np.ndarray, white_step: np.ndarray) -> np.ndarray:
    """(T,) from the last move and the new undamped step, in coordinates of unit information.

    A move of the right length takes all of the step that lay along it, and leaves none for the next.
    """
    before = gaussian_filter1d(last.overlap, _NEARBY_FRAMES)
    left = gaussian_filter1d(np.einsum("tk,tk->t", white_step, white_move), _NEARBY_FRAMES)
    overshoot = 1 - ratio(left, before)
    # What all frames share comes from the modes' shapes, and only a shorter step as a whole mends that.
    overshoot /= max(np.median(overshoot), 1)
    damping = last.damping * np.clip(overshoot, *_CHANGES)
    return np.where(damping > _HARMLESS, np.minimum(damping, _MOST_DAMPING), 1.0)
