"""Whether the dither's light and the counts' variance are as large as the history says."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from estimator_tf.diagnostics.dither_fit import CLEAR, WINDOW, DitherFit
from estimator_tf.diagnostics.excerpt import Excerpt
from estimator_tf.low_rank.data.carriers import count_views
from estimator_tf.low_rank.data.survey import FEW_PHOTONS
from hcil_sim.core.significance import TO_EXTEND, threshold

WEAK_DITHER = 0.05
"""Of the mean count."""
_GAIN_RANGE = (0.55, 1.8)
_NOISE_RANGE = (0.7, 1.6)
_MARGIN = threshold(TO_EXTEND, 2)


class Sizes:
    def __init__(self, excerpt: Excerpt, fit: DitherFit, gain: float, error: float) -> None:
        """The `gain` and its `error` are the causal ones. A gain is doubted only if both ways doubt it."""
        self._excerpt = excerpt
        self._fit = fit
        self._causal_range = (gain - _MARGIN * error, gain + _MARGIN * error)
        seen = ~np.isnan(excerpt.counts)
        self._mean_count = float(np.nansum(excerpt.counts, dtype=float) / max(seen.sum(), 1))
        self._photons = float(np.nansum(excerpt.counts * excerpt.scale[:, None], dtype=float) / seen.shape[1])
        """In a pixel, over the run."""
        self._has_feedback = self._photons / len(seen) * WINDOW < FEW_PHOTONS
        """Whether a window holds so few that the loop's answer to each can bias its fit."""

        least = WEAK_DITHER * self._mean_count
        dither = fit.gain * fit.dither if fit.significance > CLEAR else 0.0
        # Weak dither reads too strong, since the control's own moves also follow the counts.
        self.is_weak = not fit.dither or (fit.dither < least and dither < 2 * least)
        self._is_seen = not self.is_weak and dither > least

    @property
    def may_be_right(self) -> bool:
        """Whether feedback may be all that keeps the fit's gain from 1."""
        return self._allows(1, 1)

    def _allows(self, lowest: float, highest: float) -> bool:
        low, high = self._causal_range
        return self._has_feedback and not (high < lowest or low > highest)

    @cached_property
    def noise_fault(self) -> str | None:
        fit = self._fit
        if self._noise_allows(1):
            return None
        # Each photon is answered by a move, on which the fit can then spend it.
        if self._has_feedback and fit.noise_ratio < 1 and self._plain_noise_ratio() > _NOISE_RANGE[0]:
            return None
        return noise_warning(fit.noise_ratio)

    def _noise_allows(self, scale: float) -> bool:
        """Whether the counts may be so many times the photons."""
        fit = self._fit
        least, most = scale * np.array(_NOISE_RANGE)
        if not (self._is_seen or self.is_weak):
            # Dither that the fit misses also widens the residuals, but only by about the counts' own level.
            most += 2 * min(self._mean_count, fit.dither)
        # So does the drift within a window, which matters on a bright source.
        most += WINDOW * self._drift()
        return bool(fit.noise_ratio > least and min(fit.noise_ratio, fit.quiet_noise_ratio) < most)

    def _plain_noise_ratio(self) -> float:
        """With no dither fitted."""
        return self._excerpt.fit(slice(None), np.zeros_like(self._excerpt.field)).noise_ratio

    @property
    def may_be_scale(self) -> bool:
        """Whether the dither's light is off by a factor that the counts' variance may share.

        The drift's beat can hide that here. Only the joint fit then tells a wrong Jacobian from wrong counts.
        """
        return self._has_wrong_gain() and self._noise_allows(self._fit.gain)

    def _has_wrong_gain(self) -> bool:
        is_judged = self._is_seen and self.noise_fault is None and not self._allows(*_GAIN_RANGE)
        return is_judged and not self._is_plausible()

    def dither_faults(self) -> Iterator[str]:
        fit = self._fit
        in_photons = self.noise_fault is None
        if in_photons and self._photons < FEW_PHOTONS:
            yield (
                f"There is too little light: a pixel has {self._photons:.2g} photons in the whole run. So few "
                "cannot tell planet from speckle, and σ is no true measure of their noise. Observe for longer."
            )
        elif self.is_weak and (in_photons or not fit.dither) and count_views(self._excerpt.history) == 1:
            without = "" if fit.dither else " So nothing in these data can tell them apart."
            yield (
                f"There is too little dither to tell planet from speckle: it adds {fit.dither:.2g} to a mean "
                f"count of {self._mean_count:.2g}, and there are no rolls and no reference star.{without} "
                "Observe with a dither about as bright as the speckles, or with either of those."
            )
        elif self._allows(*_GAIN_RANGE):
            return
        elif self._has_wrong_gain():
            scale = " Counts that are not in photons (--counts-scale) can too." if self.may_be_scale else ""
            yield (
                f"The dither makes an unexplained {fit.gain:.3g} times the light that the Jacobian predicts, "
                f"as one {np.sqrt(fit.gain):.3g} times as large would. low-rank fits that factor, but under "
                "any other cause starlight passes for sky. A Jacobian in the wrong units (--jacobian-scale; "
                "it must be in √photons per unit of command), a flipped or misregistered mirror "
                f"(--actuator-mask), dead actuators and clipped commands can all do that.{scale}"
            )
        elif not (self._is_seen or self.is_weak) and fit.expected_significance > 2 * CLEAR:
            yield (
                f"The dither does not explain the counts: they show {max(fit.gain, 0):.1g} of its light. So "
                "starlight passes for sky. Commands that belong to other frames can do that, and so can the "
                "Jacobian's units, actuator order, pixel order and re/im layout."
            )

    def _is_plausible(self) -> bool:
        margin = _MARGIN * abs(self._fit.gain / self._fit.significance)
        return _GAIN_RANGE[0] - margin < self._fit.gain < _GAIN_RANGE[1] + margin

    def _drift(self) -> float:
        """A rough mean tr Σ over the noise's factor: the prior's, or that which the commands follow."""
        fit = self._fit
        prior = self._excerpt.history.drift_covariance
        field = self._excerpt.field
        found = 0.0 if prior is None else np.trace(prior, axis1=1, axis2=2).mean()
        if fit.significance >= CLEAR:
            means = field[: len(field) // WINDOW * WINDOW].reshape(-1, WINDOW, *field.shape[1:]).mean(axis=1)
            steps = np.mean(np.sum(np.abs(np.diff(means, axis=0)) ** 2, axis=1), dtype=float)
            walk = steps - 2 * fit.dither / WINDOW
            found = max(found, fit.gain * 1.5 * walk / WINDOW)
        return float(found * self._excerpt.scale.mean())


def noise_warning(ratio: float) -> str:
    """For the counts' variance over the declared detector's."""
    seen = f"The counts' variance is an unexplained {ratio:.2g} times the declared detector's."
    scale = "Counts that are not in photons (--counts-scale, --photons-per-intensity, --dark-subtracted)"
    if ratio > 1:
        return (
            f"{seen} σ allows for that, but fluxes may be too high by as much. {scale}, an EMCCD's excess "
            "noise (--excess-noise), read noise (--read-noise) and, in bright light, an outdated Jacobian "
            "can all do that."
        )
    return (
        f"{seen} σ may be too large, or fluxes too low, by as much. {scale}, reads that are thresholded for "
        "photon counting (--counting-reads), too large an --excess-noise and interpolated frames can all do "
        "that."
    )
