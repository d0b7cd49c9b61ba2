"""Naming what is wrong with a history."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.diagnostics.angles import angle_faults
from estimator_tf.diagnostics.camera import ceiling_faults, order_faults, wrap_faults
from estimator_tf.diagnostics.dither_fit import CLEAR, WINDOW, DitherFit, causal_gain
from estimator_tf.diagnostics.excerpt import Excerpt
from estimator_tf.diagnostics.rivals import shown_fault, shown_lag
from estimator_tf.diagnostics.sizes import WEAK_DITHER, Sizes
from estimator_tf.diagnostics.timing import bad_stretches, exposure_faults, lost_lock
from hcil_sim.core.console import log
from hcil_sim.core.history import History, oldest_version
from hcil_sim.core.jacobian import lagging

_PLAINLY_RIGHT = 0.05
"""The error of the dither's gain under which no other convention is tried. A shift by one pixel makes more."""


class Diagnosis(NamedTuple):
    fit: DitherFit
    bad_frames: np.ndarray
    """(T,) bool."""
    faults: list[str]
    """Those that will spoil any fit."""
    others: list[str]
    """Those that leaving out the bad frames mends, or that leave the fit unharmed."""
    of_noise: str | None = None
    """That the counts' variance is not the detector's. The joint fit may find the cause, and undo it."""
    may_be_scale: bool = False
    """Whether the `faults` may come from a factor on the counts, which the joint fit can find and undo."""

    @property
    def warnings(self) -> list[str]:
        return [*filter(None, [self.of_noise]), *self.faults, *self.others]


def diagnose(history: History) -> Diagnosis:
    """Test the history's counts, commands and Jacobian against each other."""
    excerpt = Excerpt(history)
    bad = np.zeros(history.frames, bool)
    others = list(angle_faults(history))
    if history.unread:
        others.append(
            f"Format {history.version} has no {', '.join(history.unread)}, so that was ignored. Set "
            f"format_version to {oldest_version(history.unread)}."
        )
    fit = excerpt.fit(slice(None))
    of_the_camera = list(wrap_faults(excerpt)) or list(ceiling_faults(excerpt))
    if np.isnan(fit.gain) and "passband" in history.in_use:
        log.info("The filter changes too often to test the history against itself before the fit.")
        return Diagnosis(fit, bad, of_the_camera, others)
    if history.frames < 2 * WINDOW or np.isnan(fit.gain):
        return Diagnosis(fit, bad, ["There are too few samples to test the history against itself."], others)
    for fault, frames in bad_stretches(excerpt, fit):
        others.append(fault)
        bad |= frames
    if bad.any() and np.sum(~bad & (excerpt.samples > 0)) >= 4 * WINDOW:
        excerpt.counts[bad] = np.nan
        fit = excerpt.fit(slice(None))
    else:
        bad[:] = False
    # Light that runs away would also pass for a change of the exposure.
    growth = list(lost_lock(excerpt, fit, WEAK_DITHER))
    excerpt.move_trial_to_worst(fit)
    if not growth:
        # Mirrors that stop following their commands also dim the dither, and the light with it.
        growth = [shown_fault(excerpt) or fault for fault in exposure_faults(excerpt, fit)]
    if of_the_camera or growth:
        return Diagnosis(fit, bad, of_the_camera + growth, others)
    return _of_the_dither(excerpt, Diagnosis(fit, bad, [], others))


def _of_the_dither(excerpt: Excerpt, found: Diagnosis) -> Diagnosis:
    """With what the dither's size and the counts' variance say, and any fault that explains them."""
    fit = found.fit
    gain, error = causal_gain(excerpt.counts, excerpt.field)
    sizes = Sizes(excerpt, fit, gain, error)
    is_right = abs(fit.gain - 1) < _PLAINLY_RIGHT and fit.significance > 5 * CLEAR
    if fit.dither and not is_right and not sizes.may_be_right:
        fault = shown_fault(excerpt)
        if fault:
            return found._replace(faults=[fault])
    faults = list(sizes.dither_faults())
    # A loop's own moves follow the counts, which under a weak dither looks like a lag.
    if (faults or sizes.noise_fault) and fit.significance > CLEAR and not sizes.is_weak:
        lag = shown_lag(excerpt)
        if lag:
            field = lagging(excerpt.field, lag)
            fit = excerpt.fit(slice(None), field)
            sizes = Sizes(excerpt, fit, *causal_gain(excerpt.counts, field))
            faults = list(sizes.dither_faults())
            found.others.append(
                f"The mirrors lag: in one frame they cover only about {1 - lag:.0%} of the way to their "
                "command. low-rank fits that; the other methods cannot."
            )
    if not (faults or sizes.noise_fault):
        found.others.extend(order_faults(excerpt.history))
    return found._replace(fit=fit, faults=faults, of_noise=sizes.noise_fault, may_be_scale=sizes.may_be_scale)


def better_layouts(history: History, rivals: dict[str, np.ndarray]) -> Iterator[str]:
    """Of the (L, N, A) Jacobians that other layouts of the same file give, those that explain the
    counts better.
    """
    for layout, jacobian in rivals.items():
        own, other = (Excerpt(history, each).fit(slice(None)).significance for each in (None, jacobian))
        if other > max(CLEAR, own + CLEAR / 2):
            yield (
                "The counts fit the Jacobian's bands better in another order. Import with --jacobian-layout "
                f"{layout}."
            )
