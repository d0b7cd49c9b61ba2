"""Frames and samples that the fit cannot explain although it explains the others."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing, binary_propagation, uniform_filter1d

from estimator_tf.low_rank.data.observation import Excluded, Observation
from estimator_tf.low_rank.inference.stopping import negligible
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.residuals import MOST_WILD, FrameSums, Residuals
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_ACCUSE, threshold

_FALSE_NEIGHBOUR = 1.35e-3
"""The chance that a good frame goes with a bad one next to it."""
_MOST_DROPPED = 0.4
"""Past this share of the frames, or of the target's, it is not they that are bad but the model."""
_PLAIN = 0.25
"""A fault under this share of a frame's light or variance is left to the verdict on the whole run."""
_STRETCH = 15
_WORTH_A_ROUND = 0.1
"""Of the frames that are out. Leaving out more costs a round, so a few can wait until the fit has settled."""
_LOOKS_PER_FRAME = 6
"""Three tests, each of the frame alone and of its stretch."""


class _Test(NamedTuple):
    """Of whether (T,) frames have too much of something. Its share is the pull over the information."""

    pull: np.ndarray
    information: np.ndarray
    variance: np.ndarray
    """Of the pull."""
    two_sided: bool

    def standing_out(self, seen: np.ndarray, width: int, sigmas: float, least_share: float) -> np.ndarray:
        """(T,) bool: the frames whose stretch of that width passes both limits, and that share its fault."""
        alone = ratio(self.pull, self.information)
        usual = np.median(alone[seen])
        pull, information, variance = (width * uniform_filter1d(each, width) for each in self[:3])
        share = pull / (np.abs(information) + 1e-9) - usual
        scores = share * information / np.sqrt(np.abs(variance) + 1e-9)
        scatter = max(1.4826 * np.median(np.abs(scores[seen])), 1)
        sign = np.sign(share) if self.two_sided else 1
        shares_the_fault = sign * (alone - usual) > np.abs(share) / 2
        return np.asarray((sign * scores > sigmas * scatter) & (np.abs(share) > least_share) & shares_the_fault)

    def convicted(self, seen: np.ndarray) -> np.ndarray:
        sigmas = threshold(TO_ACCUSE, _LOOKS_PER_FRAME * len(seen))
        return self.standing_out(seen, 1, sigmas, _PLAIN) | self.standing_out(seen, _STRETCH, sigmas, _PLAIN)

    def suspected(self, seen: np.ndarray) -> np.ndarray:
        return self.standing_out(seen, 1, threshold(_FALSE_NEIGHBOUR), _PLAIN / 2)


def bursts(observation: Observation, at: Measured) -> np.ndarray:
    """(T,) bool: frames that are too noisy, and too bright as well, as when the loop loses lock.

    An ordinary pass shows them. They bend the drift and shorten every step, so they go before the fit settles.
    An unsettled fit has noisy frames of its own making, but it cannot have made them bright.
    """
    survey = observation.survey
    held = (survey.seen > 0) & ~observation.on_reference
    conditions = observation.history.conditions
    brightness = ratio(survey.brightness, conditions.flux * conditions.passed)
    bright = brightness > (1 + _PLAIN) * np.median(brightness[held])
    noise = _Test(at.frame_misfit - survey.seen, survey.seen, 2 * survey.seen, two_sided=False)
    found = noise.convicted(held) & bright & held
    already_out = np.sum(observation.excluded.frames & ~observation.blank)
    if found.sum() < _WORTH_A_ROUND * already_out:
        return np.zeros_like(found)
    return np.asarray(binary_propagation(found, mask=found | (noise.suspected(held) & bright & held)))


def screened(observation: Observation, residuals: Residuals) -> Excluded | None:
    """What is left out once the bad frames go too, or else the wild samples that matter; None if neither do."""
    dropped, samples = observation.excluded
    frames = residuals.frames
    pixels = observation.history.pixels
    bad = bad_frames(frames, dropped)
    wild_matter = not negligible(residuals.wild_pull[observation.survey.usable])
    if wild_matter:  # In bright light a few wild samples bend their whole frame's drift.
        wild_count = np.bincount(residuals.wild // pixels, minlength=len(bad))
        has_a_few = (wild_count > 0) & (wild_count < MOST_WILD * pixels)
        padded = np.pad(bad, 1)
        beside_a_bad_one = padded[:-2] | padded[2:]
        bad &= beside_a_bad_one | ~has_a_few
    # A fault is named by the frames that are already out, so more of them go only if that could matter.
    named = (dropped & ~observation.blank).any()
    if named and negligible(np.sqrt(frames.squares[bad].sum(keepdims=True) / frames.samples.sum())):
        bad[:] = False
    without_bad = without_frames(observation, bad)
    if without_bad is None and wild_matter:
        return Excluded(dropped, np.union1d(samples, residuals.wild))
    return without_bad


def without_frames(observation: Observation, bad: np.ndarray) -> Excluded | None:
    """What is left out once these (T,) go too; None if there are none, or too many."""
    dropped = observation.excluded.frames | bad
    if not bad.any() or max(dropped.mean(), dropped[~observation.on_reference].mean()) >= _MOST_DROPPED:
        return None
    return observation.excluded._replace(frames=dropped)


def bad_frames(sums: FrameSums, dropped: np.ndarray) -> np.ndarray:
    """(T,) bool: too noisy, too bright or too dark, or without the dither's light; alone or in a stretch.

    The (T,) `dropped` frames were found bad before.
    """
    tests = (
        _Test(sums.squares - sums.samples, sums.samples, sums.kurtosis, two_sided=False),
        _Test(sums.steady_pull, sums.steady_information, sums.steady_information, two_sided=True),
        _Test(sums.fast_pull, sums.fast_information, sums.fast_information, two_sided=True),
    )
    seen = sums.samples > 0
    bad = np.any([test.convicted(seen) for test in tests], axis=0)
    suspect = np.any([test.suspected(seen) for test in tests], axis=0)
    bad = binary_propagation(bad | dropped, mask=bad | suspect | ~seen) & seen
    # A bad stretch goes on through the frames that are nearer to having none of the dither's light than all.
    unlit = sums.fast_pull < -sums.fast_information / 2
    bad = binary_propagation(bad, mask=bad | unlit | ~seen)
    # Within it, a frame that passes does so by luck.
    return np.asarray((bad | binary_closing(bad, np.ones(_STRETCH // 2))) & seen)
