"""Frames and samples that the fit cannot explain although it explains the others."""

import numpy as np
from scipy.ndimage import binary_closing, binary_propagation, uniform_filter1d

from estimator_tf.low_rank.data.observation import Excluded, Observation
from estimator_tf.low_rank.inference.stopping import negligible
from estimator_tf.low_rank.model.residuals import MOST_WILD, FrameSums, Residuals
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_ACCUSE, threshold

_FALSE_NEIGHBOUR = 1.35e-3
"""The chance that a good frame goes with a bad one next to it."""
_MOST_DROPPED = 0.4
"""Past this share of the frames, it is not they that are bad but the model."""
_PLAIN = 0.25
"""A fault under this share of a frame's light or variance is left to the verdict on the whole run."""
_STRETCH = 15


def screened(observation: Observation, residuals: Residuals) -> Excluded | None:
    """What is left out once the bad frames go too, or else the wild samples that matter; None if there are
    none.
    """
    (dropped, samples), frames = observation.excluded, residuals.frames
    wild, bad = not negligible(residuals.wild_pull[observation.survey.usable]), bad_frames(frames, dropped)
    if wild:  # In bright light a few wild samples bend their whole frame's drift.
        count = np.bincount(residuals.wild // observation.history.pixels, minlength=len(bad))
        padded = np.pad(bad, 1)
        bad &= padded[:-2] | padded[2:] | (count == 0) | (count >= MOST_WILD * observation.history.pixels)
    # A fault is named by the frames that are already out, so more of them go only if that could matter.
    if (dropped & ~observation.blank).any() and negligible(
        np.sqrt(frames.squares[bad].sum(keepdims=True) / frames.samples.sum())
    ):
        bad[:] = False
    if bad.any() and np.mean(bad | dropped) < _MOST_DROPPED:
        return Excluded(dropped | bad, samples)
    return Excluded(dropped, np.union1d(samples, residuals.wild)) if wild else None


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
        alone = ratio(pull, information)
        usual = np.median(alone[seen])
        for width in (1, _STRETCH):
            total, size, noise = (width * uniform_filter1d(v, width) for v in (pull, information, variance))
            share = total / (np.abs(size) + 1e-9) - usual
            z = share * size / np.sqrt(np.abs(noise) + 1e-9)
            scatter = max(1.4826 * np.median(np.abs(z[seen])), 1)
            sign = np.sign(share) if two_sided else 1
            # A stretch that stands out convicts only those of its frames that share its fault.
            guilty = sign * (alone - usual) > np.abs(share) / 2
            bad |= (
                (sign * z > threshold(TO_ACCUSE, 2 * len(tests) * len(bad)) * scatter)
                & (np.abs(share) > _PLAIN)
                & guilty
            )
            if width == 1:
                suspect |= (sign * z > threshold(_FALSE_NEIGHBOUR) * scatter) & (np.abs(share) > _PLAIN / 2)
    bad = binary_propagation(bad | dropped, mask=bad | suspect | ~seen) & seen
    # A bad stretch goes on through the frames that are nearer to having none of the dither's light than all.
    unlit = sums.fast_pull < -sums.fast_information / 2
    bad = binary_propagation(bad, mask=bad | unlit | ~seen)
    # Within it, a frame that passes does so by luck.
    return (bad | binary_closing(bad, np.ones(_STRETCH // 2))) & seen
