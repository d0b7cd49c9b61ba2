"""A spread of a history's pixels over all its frames: plenty for tests as coarse as the check's."""

import copy
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from estimator_tf.diagnostics.dither_fit import WINDOW, DitherFit, Noise, fit_dither
from estimator_tf.inputs.cosmic_rays import find_hits
from estimator_tf.inputs.samples import control_field
from estimator_tf.low_rank.data.stencils import Stencils
from hcil_sim.core.conditions import Conditions
from hcil_sim.core.history import History
from hcil_sim.core.scales import floored

_SAMPLES = 1_000_000
_PIXELS = (16, 200)
_TRIAL_FRAMES = 800
_VALUES_AT_ONCE = 2**22
_CHROMATIC_MODES = 2
"""They hold all but a thousandth of the dither in a 10% band."""


class Excerpt:
    """Its counts are per unit of exposure and flux, and free of coincidence loss."""

    def __init__(self, history: History, jacobian: np.ndarray | None = None) -> None:
        """An (L, N, A) `jacobian` stands in for the history's own."""
        self.history = history
        conditions = history.conditions
        count = int(np.clip(_SAMPLES // history.frames, *_PIXELS))
        self.pixels = np.unique(np.linspace(0, history.pixels - 1, count).astype(int))
        rows = self._rows(self.pixels) if jacobian is None else jacobian[:, self.pixels]
        passband = conditions.passband[_comparable(conditions)][0]
        self._filter = np.sqrt(passband / passband.mean())
        rows = rows * self._filter[:, None, None].astype(np.float32)
        self._modes = np.linalg.eigh(np.einsum("lna,kna->nlk", rows, rows.conj()))[1][..., -_CHROMATIC_MODES:]
        raw, field, totals, samples = zip(*(self._read(frames, rows) for frames in _parts(history)))
        self.raw = np.concatenate(raw)
        """(T, n) counts as stored."""
        self.field = np.concatenate(field)
        """(T, m, n) of the commands."""
        self.totals = np.concatenate(totals)
        """(T,) of all pixels' counts."""
        self.samples = np.concatenate(samples)
        """(T,) how many those are."""
        if not self.samples.any():
            raise history.fault("'counts' is NaN throughout", "Check the counts and their quality flags.")
        self.scale = (conditions.exposure * conditions.flux * conditions.passed).astype(np.float32)
        self.counts = self.per_unit(self.raw)
        scale = conditions.exposure * conditions.flux * passband.mean()
        readout = history.readout
        self._noise = Noise(readout.excess_noise / scale, (history.read_noise_in(self.pixels).T / scale).T ** 2)
        first = int(np.argmax(self.samples > 0))
        self._first_trial = slice(first, first + _TRIAL_FRAMES)
        self.trial = self._first_trial
        """The frames on which other conventions are tried: the first that hold data, unless it is moved."""

    def at_start(self) -> "Excerpt":
        """With its trial where it began."""
        early = copy.copy(self)
        early.trial = self._first_trial
        return early

    def move_trial_to_worst(self, whole: DitherFit) -> None:
        """To where the dither's gain is most clearly not 1. A fault such as clipping may set in late."""
        pull, information, _ = whole.by_window
        stretch = np.ones(min(_TRIAL_FRAMES // WINDOW, len(pull)))
        misses, weights = (np.convolve(each, stretch, "valid") for each in (pull - information, information))
        first = WINDOW * int(np.argmax(misses**2 / floored(weights)))
        self.trial = slice(first, first + _TRIAL_FRAMES)

    def _read(self, frames: slice, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        history = self.history
        counts = history.counts(frames=frames)
        # A few wild samples must not darken their frame.
        lowest = -6 * history.read_noise_in(frames=frames) - 1
        totals = np.nansum(np.maximum(counts, lowest), axis=1)
        field = self._field(history.commands_in(frames), rows)
        return counts[:, self.pixels], field, totals, np.sum(~np.isnan(counts), axis=1)

    def per_unit(self, raw: np.ndarray) -> np.ndarray:
        """(T, n) counts as the fits take them; NaN where they are hit, saturated, or cannot be compared."""
        history = self.history
        conditions = history.conditions
        reads = history.readout.counting_reads
        # With no command to go by, the search for hits does not depend on the Jacobian's being right.
        hits = find_hits(raw / 4, np.zeros_like(raw), history.read_noise_in(self.pixels), self.scale)
        counts = np.where(hits | (raw >= history.detector.select(self.pixels).saturation), np.nan, raw)
        # The coincidence loss grows with the light, so frames of about one brightness share their correction.
        brightness = np.round(4 * np.log2(self.scale / self.scale.max()))
        kinds = np.column_stack([reads, brightness, conditions.reference])
        for kind in np.unique(kinds[reads > 0], axis=0):
            alike = (kinds == kind).all(axis=1)
            mean = np.nansum(counts[alike], axis=0) / np.sum(~np.isnan(counts[alike]), axis=0).clip(1)
            counts[alike] /= 1 - np.minimum(mean / kind[0], 0.9)
        return np.where(_comparable(conditions)[:, None], counts / self.scale[:, None], np.float32(np.nan))

    @cached_property
    def dither(self) -> np.ndarray:
        """(T, n) the intensity of the commands' fast part."""
        return np.asarray(
            np.sum(np.abs(self.field - uniform_filter1d(self.field, WINDOW, axis=0)) ** 2, axis=1)
        )

    def _rows(self, pixels: np.ndarray) -> np.ndarray:
        needed, place = np.unique(pixels, return_inverse=True)
        runs = np.split(needed, 1 + np.flatnonzero(np.diff(needed) > 1))
        rows = [self.history.jacobian(slice(run[0], run[-1] + 1)) for run in runs]
        return np.concatenate(rows, axis=1)[:, place]

    def _field(self, commands: np.ndarray, rows: np.ndarray) -> np.ndarray:
        modes = np.einsum("nlm,lna->mna", self._modes.conj(), rows).reshape(-1, rows.shape[-1])
        return control_field(commands, modes).reshape(len(commands), -1, len(self.pixels))

    def trial_field(self, rows: np.ndarray | None = None, commands: np.ndarray | None = None) -> np.ndarray:
        """With other commands, or with each pixel's re and im from those (N, 2) real rows of the Jacobian."""
        rows = np.arange(2 * self.history.pixels).reshape(-1, 2) if rows is None else rows
        pixel, part = np.divmod(rows[self.pixels].ravel(), 2)
        picked = self._rows(pixel) * self._filter[:, None, None].astype(np.float32)
        real = np.where(part[:, None] == 0, picked.real, picked.imag)
        commands = self.history.commands_in(self.trial) if commands is None else commands
        return self._field(commands, real[:, ::2] + 1j * real[:, 1::2])

    def moved_field(self, step: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The trial field of the pixels so many rows and columns on, and which (n,) are in the dark hole."""
        assert self.history.sky.mask is not None
        sources = Stencils(self.history.sky.mask).neighbours(step)
        rows = 2 * np.maximum(sources, 0)[:, None] + np.arange(2)
        return self.trial_field(rows=rows), sources[self.pixels] >= 0

    def fit(self, frames: slice, field: np.ndarray | None = None, known: np.ndarray | None = None) -> DitherFit:
        """Of those frames, to their own field unless another is given; in all pixels, or the (n,) `known`."""
        counts = self.counts[frames] if known is None else np.where(known, self.counts[frames], np.nan)
        noise = Noise._make(values[frames] for values in self._noise)
        return fit_dither(counts, self.field[frames] if field is None else field, noise)

    def shifted(self, frames: slice, shift: int) -> np.ndarray:
        """The field of those frames if counts[t] belongs to commands[t − shift]."""
        return self.field[np.clip(np.arange(len(self.field))[frames] - shift, 0, len(self.field) - 1)]


def _parts(history: History) -> list[slice]:
    step = max(_VALUES_AT_ONCE // max(history.pixels, history.actuators), 1)
    return [slice(start, start + step) for start in range(0, history.frames, step)]


def _comparable(conditions: Conditions) -> np.ndarray:
    """(T,) the frames through the commonest filter that no gap or change of star parts from most of their
    window.
    """
    _, which, counts = np.unique(conditions.passband.round(3), axis=0, return_inverse=True, return_counts=True)
    stretch = np.r_[0, np.cumsum((conditions.intervals > WINDOW) | np.diff(conditions.reference))]
    middles = np.minimum(np.arange(len(stretch)) // WINDOW * WINDOW + WINDOW // 2, len(stretch) - 1)
    usual = which.ravel() == counts.argmax()
    return usual & (stretch == stretch[middles]) if np.any(usual & (stretch == stretch[middles])) else usual
