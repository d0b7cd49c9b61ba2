"""Naming what is wrong with a history."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.diagnostics.camera import ceiling_faults, order_faults
from estimator_tf.diagnostics.dither_fit import CLEAR, WINDOW, DitherFit
from estimator_tf.diagnostics.excerpt import Excerpt
from estimator_tf.diagnostics.mixups import mirror_mixups, mixups
from estimator_tf.diagnostics.timing import SHIFTS, bad_stretches, exposure_faults, lost_lock
from estimator_tf.low_rank.data.carriers import count_views
from hcil_sim.core.console import log
from hcil_sim.core.history import History, oldest_version
from hcil_sim.core.jacobian import lagging

_PLAINLY_RIGHT = 0.15
_CLEARLY_BETTER = 1.3
_GAIN_RANGE = (0.55, 1.8)
_NOISE_RANGE = (0.7, 1.6)
_WEAK_DITHER = 0.05
_LAGS = np.arange(0, 0.85, 0.1)


class Diagnosis(NamedTuple):
    fit: DitherFit
    bad_frames: np.ndarray
    """(T,) bool."""
    faults: list[str]
    """Those that will spoil any fit."""
    others: list[str]
    """Those that leaving out the bad frames mends, or that leave the fit unharmed."""

    @property
    def warnings(self) -> list[str]:
        return self.faults + self.others


def diagnose(history: History) -> Diagnosis:
    """Test the history's counts, commands and Jacobian against each other."""
    excerpt, bad, others = Excerpt(history), np.zeros(history.frames, bool), []
    if history.unread:
        others.append(
            f"Format {history.version} has no {', '.join(history.unread)}, so that was ignored. Set "
            f"format_version to {oldest_version(history.unread)}."
        )
    fit = excerpt.fit(slice(None))
    if np.isnan(fit.gain) and "passband" in history.in_use:
        log.info("The filter changes too often to test the history against itself before the fit.")
        return Diagnosis(fit, bad, list(ceiling_faults(excerpt)), others)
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
    mean_count = float(np.nansum(excerpt.counts, dtype=float) / max(np.sum(~np.isnan(excerpt.counts)), 1))
    # Light that runs away would also pass for a change of the exposure.
    growth = list(lost_lock(excerpt, fit, _WEAK_DITHER)) or exposure_faults(excerpt, fit)
    if faults := [*ceiling_faults(excerpt), *growth]:
        return Diagnosis(fit, bad, faults, others)
    drift = _drift(excerpt, fit)
    if fit.dither and not (fit.significance > 5 * CLEAR and abs(fit.gain - 1) < _PLAINLY_RIGHT):
        fits = [(fault, excerpt.fit(excerpt.opening, field)) for fault, field in _alternatives(excerpt)]
        fault, best = max(fits, key=lambda pair: pair[1].significance)
        if best.significance > max(CLEAR, _CLEARLY_BETTER * excerpt.fit(excerpt.opening).significance):
            return Diagnosis(fit, bad, [fault, *_scale_faults(best, mean_count, drift, history)], others)
    faults = list(_scale_faults(fit, mean_count, drift, history))
    # A loop's own moves follow the counts, which under a weak dither looks like a lag.
    if (
        faults
        and fit.significance > CLEAR
        and fit.dither > _WEAK_DITHER * mean_count
        and (slow := _lag(excerpt))
    ):
        fit = excerpt.fit(slice(None), lagging(excerpt.field, slow))
        faults = list(_scale_faults(fit, mean_count, drift, history))
        others.append(
            f"The mirrors lag: in one frame they cover only about {1 - slow:.0%} of the way to their command. "
            "low-rank "
            "fits that; the other methods cannot."
        )
    return Diagnosis(fit, bad, faults, others + ([] if faults else list(order_faults(history))))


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


def _lag(excerpt: Excerpt) -> float:
    """The one that leaves the least residual, if that is clearly less than none does."""
    field, samples = excerpt.field[excerpt.opening], np.isfinite(excerpt.counts[excerpt.opening]).sum()
    fits = [excerpt.fit(excerpt.opening, lagging(field, lag)) for lag in _LAGS]
    left = np.array([fit.noise_ratio for fit in fits])
    # A lagging field is smooth, and so takes up some of a fast drift. A true lag also shows the dither better.
    if fits[left.argmin()].significance < fits[0].significance:
        return 0.0
    # The fits share their noise, so a ratio of their residuals is a likelihood ratio.
    return float(_LAGS[left.argmin()]) if samples * np.log(left[0] / left.min()) > (2 * CLEAR) ** 2 else 0.0


def _drift(excerpt: Excerpt, fit: DitherFit) -> float:
    """A rough mean tr Σ over the noise's factor: the prior's, or that of the drift which the commands
    follow.
    """
    prior, field = excerpt.history.drift_covariance, excerpt.field
    found = 0.0 if prior is None else np.trace(prior, axis1=1, axis2=2).mean()
    if fit.significance >= CLEAR:
        means = field[: len(field) // WINDOW * WINDOW].reshape(-1, WINDOW, *field.shape[1:]).mean(axis=1)
        walk = (
            np.mean(np.sum(np.abs(np.diff(means, axis=0)) ** 2, axis=1), dtype=float) - 2 * fit.dither / WINDOW
        )
        found = max(found, fit.gain * 1.5 * walk / WINDOW)
    return float(found * excerpt.scale.mean())


def _alternatives(excerpt: Excerpt) -> Iterator[tuple[str, np.ndarray]]:
    """Faults, each with the control field that would then be right."""
    history = excerpt.history
    for shift in SHIFTS:
        frames = "one frame" if abs(shift) == 1 else f"{abs(shift)} frames"
        yield (
            f"The commands are {frames} {'early' if shift > 0 else 'late'}: counts[t] follows "
            f"commands[t{-shift:+d}]. Row t of each must belong to the same exposure.",
            excerpt.shifted(excerpt.opening, shift),
        )
    for mixup in mixups(history.pixels, history.sky.mask):
        yield mixup.fault, excerpt.opening_field(rows=mixup.rows)
    for fault, commands in mirror_mixups(history.commands_in(excerpt.opening), history.actuator_mask):
        yield fault, excerpt.opening_field(commands=commands)


def _scale_faults(fit: DitherFit, mean_count: float, drift: float, history: History) -> Iterator[str]:
    seen = fit.significance > CLEAR
    dither, least = fit.gain * fit.dither if seen else 0.0, _WEAK_DITHER * mean_count
    # Weak dither reads too strong, since the control's own moves also follow the counts.
    weak = not fit.dither or (fit.dither < least and dither < 2 * least)
    seen = seen and not weak and dither > least
    # Dither that the fit misses also widens the residuals, but only by about the counts' own level.
    most_noise = _NOISE_RANGE[1] + (0 if seen or weak else 2 * min(mean_count, fit.dither))
    # So does the drift within a window, which matters on a bright source.
    least_noise = min(fit.noise_ratio, fit.quiet_noise_ratio)
    photons = fit.noise_ratio > _NOISE_RANGE[0] and least_noise < most_noise + WINDOW * drift
    if not photons:
        yield (
            "The counts are not in photons, or the detector is not as declared: their variance is "
            f"{fit.noise_ratio:.2g} times its noise. Convert them (--counts-scale, --photons-per-intensity, "
            "--dark-subtracted), or declare --read-noise, an EMCCD's --excess-noise, or photon counting's "
            "--counting-reads."
        )
    if weak and (photons or not fit.dither) and count_views(history) == 1:
        without = " So nothing in these data can tell them apart." if not fit.dither else ""
        yield (
            f"There is too little dither to tell planet from speckle: it adds {fit.dither:.2g} to a mean "
            f"count of {mean_count:.2g}, and there are no rolls and no reference star.{without} Observe with a "
            "dither about as bright as the speckles, or with either of those."
        )
    margin = 4 * abs(fit.gain / fit.significance) if seen else 0.0
    if seen and photons and not _GAIN_RANGE[0] - margin < fit.gain < _GAIN_RANGE[1] + margin:
        yield (
            f"The Jacobian is in the wrong units: the counts ask for one {np.sqrt(fit.gain):.3g} times as "
            "large. It must be in √photons per unit of command (--jacobian-scale). A flipped or misregistered "
            "mirror looks the same; give --actuator-mask to test for that."
        )
    if not seen and not weak and fit.expected_significance > 2 * CLEAR:
        yield (
            "The dither does not explain the counts. Check that the commands belong to these frames, and the "
            "Jacobian's units, actuator order, pixel order and re/im layout."
        )
