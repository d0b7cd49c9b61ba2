"""Frames that the fit cannot explain although it explains the others."""

import numpy as np
from scipy.ndimage import binary_closing, binary_propagation, uniform_filter1d

from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.outcome import FrameSums, Residuals

_SIGNIFICANT, _SUSPECT = 7.0, 3.0
"""Standard deviations that convict a frame anywhere, and one that adjoins a bad frame."""
_PLAIN = 0.25
"""A fault under this share of a frame's light or variance is left to the verdict on the whole run."""
_STRETCH = 15
MOST_WILD = 0.2
"""Of a frame's samples. Up to this share they are left out on their own."""


def bad_frames(sums: FrameSums, dropped: np.ndarray) -> np.ndarray:
    """(T,) bool: too noisy, too bright or too dark, or without the dither's light; alone or in a stretch.

    The (T,) `dropped` frames were found bad before.
    """
    tests = (
        (sums.squares - sums.samples, sums.samples, sums.kurtosis, False),
        (sums.steady_pull, sums.steady_information, sums.steady_information, True),
        (sums.fast_pull, sums.fast_information, sums.fast_information, True),
    )
    seen, bad, suspect = sums.samples > 0, np.zeros_like(dropped), np.zeros_like(dropped)
    for pull, information, variance, two_sided in tests:
        alone = pull / (information + 1e-30)
        usual = np.median(alone[seen])
        for width in (1, _STRETCH):
            total, size, noise = (width * uniform_filter1d(v, width) for v in (pull, information, variance))
            share = total / (np.abs(size) + 1e-9) - usual
            z = share * size / np.sqrt(np.abs(noise) + 1e-9)
            scatter = max(1.4826 * np.median(np.abs(z[seen])), 1)
            sign = np.sign(share) if two_sided else 1
            # A stretch that stands out convicts only those of its frames that share its fault.
            guilty = sign * (alone - usual) > np.abs(share) / 2
            bad |= (sign * z > _SIGNIFICANT * scatter) & (np.abs(share) > _PLAIN) & guilty
            if width == 1:
                suspect |= (sign * z > _SUSPECT * scatter) & (np.abs(share) > _PLAIN / 2)
    bad = binary_propagation(bad | dropped, mask=bad | suspect | ~seen) & seen
    # A bad stretch goes on through the frames that are nearer to having none of the dither's light than all.
    unlit = sums.fast_pull < -sums.fast_information / 2
    bad = binary_propagation(bad, mask=bad | unlit | ~seen)
    # Within it, a frame that passes does so by luck.
    return (bad | binary_closing(bad, np.ones(_STRETCH // 2))) & seen


def spoilt_by_samples(bad: np.ndarray, residuals: Residuals, observation: Observation) -> np.ndarray:
    """(T,) lone bad frames with a few wild samples. In bright light those bend the whole frame's drift."""
    pixels, padded = observation.history.pixels, np.pad(bad, 1)
    frames = [block.start + wild // pixels for block, wild in zip(observation.blocks, residuals.wild)]
    wild = np.bincount(np.concatenate(frames), minlength=len(bad))
    return bad & ~padded[:-2] & ~padded[2:] & (wild > 0) & (wild < MOST_WILD * pixels)
