"""Naming what is wrong with a history."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.check.dither_fit import WINDOW, DitherFit, fit_dither
from estimator_tf.check.mixups import mixups
from estimator_tf.inputs.cosmic_rays import find_hits
from estimator_tf.inputs.samples import control_field
from hcil_sim.io.history import History

_FRAMES, _PIXELS, _READ_BLOCK = 800, 200, 1024
_PLAINLY_RIGHT = 0.15
_SHIFTS = (-2, -1, 1, 2)
_SIGNIFICANT = 6.0
_CLEARLY_BETTER = 1.3
_GAIN_RANGE = (0.55, 1.8)
_NOISE_RANGE = (0.7, 1.6)
_WEAK_DITHER = 0.05


class Diagnosis(NamedTuple):
    fit: DitherFit
    mean_count: float
    warnings: list[str]


class _Excerpt:
    """A spread of pixels over the first frames that hold data: plenty for tests this coarse."""

    def __init__(self, history: History) -> None:
        self._history = history
        self.pixels = np.unique(np.linspace(0, history.pixels - 1, _PIXELS).astype(int))
        starts = range(0, history.pixels, _READ_BLOCK)
        for first in range(0, history.frames, _FRAMES):
            frames = slice(first, first + _FRAMES)
            blocks = [history.counts(slice(start, start + _READ_BLOCK), frames) for start in starts]
            self.counts = np.concatenate(
                [b[:, self._within(s, self.pixels)] for s, b in zip(starts, blocks)], 1
            )
            if not np.isnan(self.counts).all():
                break
        else:
            if all(np.isnan(history.counts(slice(start, start + _READ_BLOCK))).all() for start in starts):
                raise history.fault("'counts' is NaN throughout", "Check the counts and their quality flags.")
        self._commands, self._read_noise = history.commands[frames], history.read_noise[self.pixels]
        self.field = self.field_from(np.arange(2 * history.pixels).reshape(-1, 2))
        # With no command to go by, the search for hits does not depend on the Jacobian's being right.
        hits = find_hits(self.counts / 4, np.zeros_like(self.field), self._read_noise)
        self.counts[hits] = np.nan

    @staticmethod
    def _within(start: int, pixels: np.ndarray) -> np.ndarray:
        return pixels[(pixels >= start) & (pixels < start + _READ_BLOCK)] - start

    def field_from(self, rows: np.ndarray) -> np.ndarray:
        """(T, n) control field when each pixel's re and im are those (N, 2) real rows of the Jacobian."""
        pixel, part = np.divmod(rows[self.pixels].ravel(), 2)
        needed, place = np.unique(pixel, return_inverse=True)
        picked = np.concatenate([self._history.jacobian(slice(row, row + 1)) for row in needed])[place]
        real = np.where(part[:, None] == 0, picked.real, picked.imag)
        return control_field(self._commands, real[::2] + 1j * real[1::2])

    def fit(self, field: np.ndarray) -> DitherFit:
        return fit_dither(self.counts, field, self._read_noise)

    def drift(self, fit: DitherFit) -> float:
        """A rough mean tr Σ: the prior's, or that of the drift which the commands follow."""
        prior = self._history.drift_covariance
        stated = 0.0 if prior is None else np.trace(prior, axis1=1, axis2=2).mean()
        if fit.significance < _SIGNIFICANT or len(self.field) < 2 * WINDOW:
            return float(stated)
        means = (
            self.field[: len(self.field) // WINDOW * WINDOW].reshape(-1, WINDOW, len(self.pixels)).mean(axis=1)
        )
        wander = np.mean(np.abs(np.diff(means, axis=0)) ** 2, dtype=float) - 2 * fit.dither / WINDOW
        return float(max(stated, fit.gain * 1.5 * wander / WINDOW))


def diagnose(history: History) -> Diagnosis:
    """Test the history's counts, commands and Jacobian against each other."""
    excerpt = _Excerpt(history)
    fit = excerpt.fit(excerpt.field)
    mean_count = float(np.nansum(excerpt.counts, dtype=float) / max(np.sum(~np.isnan(excerpt.counts)), 1))
    drift = excerpt.drift(fit)
    if history.frames < 2 * WINDOW or np.isnan(fit.gain):
        return Diagnosis(fit, mean_count, ["There are too few samples to test the history against itself."])
    fault, best = max(
        _alternatives(history, excerpt, fit), key=lambda pair: pair[1].significance, default=("", fit)
    )
    if best.significance > max(_SIGNIFICANT, _CLEARLY_BETTER * fit.significance):
        return Diagnosis(fit, mean_count, [fault, *_scale_faults(best, mean_count, drift)])
    return Diagnosis(fit, mean_count, list(_scale_faults(fit, mean_count, drift)))


def _alternatives(history: History, excerpt: _Excerpt, fit: DitherFit) -> Iterator[tuple[str, DitherFit]]:
    if not fit.dither or (fit.significance > 5 * _SIGNIFICANT and abs(fit.gain - 1) < _PLAINLY_RIGHT):
        return
    for shift in _SHIFTS:
        frames = "one frame" if abs(shift) == 1 else f"{abs(shift)} frames"
        yield (
            f"The commands are {frames} {'early' if shift > 0 else 'late'}: counts[t] follows "
            f"commands[t{-shift:+d}]. Row t of each must belong to the same exposure.",
            excerpt.fit(np.roll(excerpt.field, shift, axis=0)),
        )
    for mixup in mixups(history.pixels, history.sky.mask):
        yield mixup.fault, excerpt.fit(excerpt.field_from(mixup.rows))


def _scale_faults(fit: DitherFit, mean_count: float, drift: float) -> Iterator[str]:
    seen = fit.significance > _SIGNIFICANT
    dither, least = fit.gain * fit.dither if seen else 0.0, _WEAK_DITHER * mean_count
    # Weak dither reads too strong, since the control's own moves also follow the counts.
    weak = not fit.dither or (fit.dither < least and dither < 2 * least)
    seen = seen and not weak and dither > least
    # Dither that the fit misses also widens the residuals, but only by about the counts' own level.
    most_noise = _NOISE_RANGE[1] + (0 if seen or weak else 2 * min(mean_count, fit.dither))
    # So does the drift within a window, which matters on a bright source.
    photons = _NOISE_RANGE[0] < fit.noise_ratio < most_noise + WINDOW * drift
    if not photons:
        yield (
            f"The counts are not in photons: their variance is {fit.noise_ratio:.2g} times that of photon and "
            "read noise. Convert them (--photons-per-intensity, --dark-subtracted), or declare --read-noise."
        )
    if weak and (photons or not fit.dither):
        yield (
            f"There is too little dither to tell planet from speckle: it adds {fit.dither:.2g} to a mean "
            f"count of {mean_count:.2g}. Observe with a dither about as bright as the speckles."
        )
    margin = 4 * abs(fit.gain / fit.significance) if seen else 0.0
    if seen and photons and not _GAIN_RANGE[0] - margin < fit.gain < _GAIN_RANGE[1] + margin:
        yield (
            f"The Jacobian is in the wrong units: the counts ask for one {np.sqrt(fit.gain):.3g} times as "
            "large. It must be in √photons per unit of command (--jacobian-scale)."
        )
    if not seen and not weak and fit.expected_significance > 2 * _SIGNIFICANT:
        yield (
            "The dither does not explain the counts. Check that the commands belong to these frames, and the "
            "Jacobian's units, actuator order, pixel order and re/im layout."
        )
