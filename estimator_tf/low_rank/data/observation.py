"""A history as the joint fit sees it: blocks of frames, read when needed, without their bad samples."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimator_tf.compute.threads import in_threads
from estimator_tf.inputs.cosmic_rays import WINDOW, find_hits
from estimator_tf.inputs.samples import require_real_field
from estimator_tf.low_rank.data.carriers import make_carriers
from estimator_tf.low_rank.data.survey import take_survey
from estimator_tf.low_rank.numerics.kernels import Squares
from estimator_tf.low_rank.numerics.timeline import Timeline
from hcil_sim.core.history import History
from hcil_sim.core.jacobian import Span, covariance_of, expand
from hcil_sim.core.scales import ratio

_BLOCK_VALUES, _BLOCK_FRAMES = 2**21, (64, 1024)
_NEGLIGIBLE = 0.003
"""Of a pixel's photon noise: the intensity of the moving field that the span may leave out."""
_MOST_DRIFT_DIMENSIONS = 1200
_MEMORY = 8
"""Frames over which a command counts as dither. The drift moves little in them."""
STRONG = 0.01
"""Of the largest singular value. The commands' field in weaker vectors is far below the noise."""


class Excluded(NamedTuple):
    frames: np.ndarray
    """(T,) bool."""
    samples: np.ndarray
    """Rising flat indices into the (T, N) counts."""


class Observation:
    """T frames of N pixels. Making one reads the history once, and it never changes."""

    def __init__(self, history: History, span: Span, blank: np.ndarray) -> None:
        """`span` is the Jacobian's. `blank` marks the (T,) frames that the history's check has found bad."""
        self.history, self.blank, conditions = history, blank, history.conditions
        self.carriers = make_carriers(conditions, history.sky, history.bands)
        self.timeline = Timeline(conditions.intervals, conditions.reference)
        self.blocks = _frame_blocks(history)
        self.width = WINDOW * -(-self.blocks[0].stop // WINDOW)
        """Frames in a block; the last is padded to this, so that XLA compiles once."""
        # Commands are taken in the unit that makes a field of about 1, so that single precision holds any.
        self._unit = np.float32(2.0 ** np.round(np.log2(np.abs(span.response).max())))
        self.whole_span = span._replace(response=span.response / self._unit)
        control = self.coefficients(self.whole_span.response)
        self.excluded = Excluded(blank, np.zeros(0, int))
        hits: list[np.ndarray] = []
        self.survey = take_survey(history, self.carriers, self._without_hits(control, hits))
        self.excluded = Excluded(blank, np.concatenate(hits))
        self.weights = conditions.exposure * conditions.flux * conditions.passed * (self.survey.seen + 1e-6)
        """(T,) roughly the information in each frame, with a mean of 1."""
        self.weights /= self.weights.mean()
        control = self.centred(control)
        self.slow, self.stiffness = self.timeline.slow_functions(self.weights)
        """(T, R) ψ, and each one's ω."""
        self.span = self.whole_span.leading(self._needed_dimensions(control))
        self.drift_span = self.span.leading(_MOST_DRIFT_DIMENSIONS)
        self.control = np.ascontiguousarray(control[:, : len(self.span.sizes)])
        """(T, K) of the commands, less their mean."""
        held = (self.survey.seen > 0) & ~conditions.reference
        steps = np.diff(self.control, axis=0)[held[1:] & held[:-1]]
        values, vectors = np.linalg.eigh(steps.T @ steps / (2 * max(len(steps), 1)))
        self.dither = covariance_of(expand(self.span.fields, vectors * np.sqrt(np.maximum(values, 0))))
        """(N, 2L, 2L) covariance of the commands' fast field on the target."""

    def without(self, excluded: Excluded) -> "Observation":
        """With these left out in place of its own. The weights and the span stay, so a state serves both."""
        if all(map(np.array_equal, excluded, self.excluded)):
            return self
        other = copy(self)
        other.excluded = excluded
        other.survey = take_survey(
            self.history, self.carriers, zip(self.blocks, in_threads(other.counts, self.blocks))
        )
        return other

    @cached_property
    def coherence(self) -> np.ndarray:
        """(N, 2, K") the central wavelength's field, with rows of unit length, for a pupil of random errors.

        Any light that has passed the optics is as smooth as the intensity of this field.
        """
        span, bands = self.drift_span, self.history.bands
        kept = span.sizes > STRONG / 3
        fields = span.fields[:, bands // 2 :: bands][..., kept] * np.minimum(span.sizes[kept] / (3 * STRONG), 1)
        return np.asarray(ratio(fields, np.linalg.norm(fields, axis=2, keepdims=True)), np.float32)

    def smooth_light(self, sizes: np.ndarray, mixing: np.ndarray) -> Squares:
        """The covariance of such light with (N,) standard deviations, in (J,) amounts."""
        forms = (sizes[:, None, None, None] / 2 * np.eye(2)).astype(np.float32)
        return Squares(self.coherence, forms, mixing[:, None])

    def inputs(self) -> Iterator[np.ndarray]:
        """Arrays that between them change with anything that the fit depends on."""
        history, mask = self.history, self.history.actuator_mask
        yield from (
            self.span.fields,
            self.control,
            self.carriers.values,
            history.wavelengths,
            history.read_noise,
        )
        yield from map(np.asarray, (*vars(history.conditions).values(), *vars(history.detector).values()))
        yield np.zeros(0) if mask is None else mask
        yield from map(self.counts, self.blocks)

    def commands(self, frames: slice) -> np.ndarray:
        """(t, A) in the unit of the span's response."""
        return self.history.commands_in(frames) * self._unit

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        """(T, K) of the commands, for a (K, A) response."""
        stated = (response * self._unit).T
        values = np.concatenate([self.history.commands_in(block) @ stated for block in self.blocks])
        require_real_field(self.history, values)
        return values

    def centred(self, series: np.ndarray) -> np.ndarray:
        """(T, k) less their mean on the target. So the static field is the one that the loop holds there."""
        weights = self.weights * ~self.history.conditions.reference
        return series - (weights / weights.sum()).astype(np.float32) @ series

    def widened(self, leading: np.ndarray) -> np.ndarray:
        """(T, K) from the leading coefficients."""
        missing = len(self.span.sizes) - leading.shape[1]
        return np.pad(leading, ((0, 0), (0, missing))) if missing else leading

    def fast_commands(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's (t, A) commands less their recent mean.

        Only the past enters that mean. Later commands answer this frame's photon noise, and would bias a fit.
        """
        running = np.zeros(self.history.actuators + 1, np.float32)
        for block in self.blocks:
            commands, seen = self.commands(block), (self.survey.seen[block, None] > 0).astype(np.float32)
            sums = np.hstack([commands * seen, seen])
            for row in sums:
                row[:], running = running, running + (row - running) / _MEMORY
            recent, weight = sums[:, :-1], sums[:, -1:]
            yield block, (commands - recent / np.maximum(weight, 1e-9)) * (seen * (weight > 0.05))

    def counts(self, block: slice) -> np.ndarray:
        """(t, N); NaN where missing or bad."""
        counts, (frames, samples) = self.history.counts(frames=block), self.excluded
        first, end = np.multiply([block.start, block.stop], self.history.pixels)
        counts.ravel()[samples[slice(*np.searchsorted(samples, [first, end]))] - first] = np.nan
        counts[frames[block]] = np.nan
        return counts

    def padded(self, rows: np.ndarray, value: float = 0.0) -> np.ndarray:
        """A block's rows in single precision, filled up to the blocks' width."""
        padding = [(0, self.width - len(rows))] + [(0, 0)] * (rows.ndim - 1)
        return np.pad(rows.astype(np.float32, copy=False), padding, constant_values=value)

    def _without_hits(self, control: np.ndarray, hits: list[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's frames and counts. Its cosmic rays are appended to `hits`."""
        history, strong = self.history, int(np.sum(self.whole_span.sizes > STRONG))
        columns = np.ascontiguousarray(self.whole_span.fields[..., :strong].swapaxes(0, 1)).reshape(-1, strong)
        scale, passed = history.conditions.brightening, history.conditions.passed

        def search(block: slice) -> tuple[np.ndarray, np.ndarray]:
            counts, field = self.counts(block), control[block, :strong] @ columns.T
            return counts, find_hits(
                counts, field, history.read_noise, scale[block], history.detector.excess_noise, passed[block]
            )

        for block, (counts, found) in zip(self.blocks, in_threads(search, self.blocks), strict=True):
            hits.append(np.flatnonzero(found) + block.start * history.pixels)
            counts[found] = np.nan
            yield block, counts

    def _needed_dimensions(self, control: np.ndarray) -> int:
        """Enough for the commands, and for a drift as large as they are that falls off as the mirrors' reach.

        In a band the weak vectors are the chromatic ones. A drift has more of those than any command, so there
        it is taken to fall off as the root of the reach.
        """
        energy = np.einsum("t,tk,tk->k", self.weights, control, control) / len(self.weights)
        survey = self.survey
        level = np.median(survey.level[survey.usable])
        squares = self.whole_span.sizes ** (1 + (self.history.bands == 1))
        tails = np.maximum(energy, (energy.sum() + survey.level.sum()) * squares / squares.sum())[::-1].cumsum()
        noise = np.sqrt(level / np.sum(self.history.conditions.exposure * self.history.conditions.flux))
        return 2 * max(int(np.sum(tails[1::2] > _NEGLIGIBLE * noise * self.history.pixels)), 1)


def _frame_blocks(history: History) -> list[slice]:
    most = np.clip(_BLOCK_VALUES // (2 * history.bands * history.pixels), *_BLOCK_FRAMES)
    width = WINDOW * -(-history.frames // (WINDOW * -(-history.frames // int(most))))
    return [slice(start, min(start + width, history.frames)) for start in range(0, history.frames, width)]
