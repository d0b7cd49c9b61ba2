"""A history as the joint fit sees it: blocks of frames, read when needed, without their bad samples."""

from collections.abc import Iterator

import numpy as np

from estimator_tf.compute.threads import in_threads
from estimator_tf.inputs.cosmic_rays import WINDOW, find_hits
from estimator_tf.inputs.samples import require_real_field
from estimator_tf.low_rank.terms import make_terms
from estimator_tf.low_rank.wander import cosines
from hcil_sim.io.history import History
from hcil_sim.io.jacobian import Span, covariance_of, expand

_BLOCK_VALUES, _BLOCK_FRAMES = 2**21, (64, 1024)
_NEGLIGIBLE = 0.003
"""Of a pixel's photon noise: the intensity of the moving field that the span may leave out."""
_MOST_DRIFT_DIMENSIONS = 1000
_MEMORY = 8
"""Frames over which a command counts as dither. The drift moves little in them."""


class Observation:
    """T frames of N pixels. Making one reads the history once."""

    def __init__(self, history: History, span: Span, blank: np.ndarray) -> None:
        """`span` is the Jacobian's. `blank` marks the (T,) frames that the history's check has found bad."""
        self.history, conditions = history, history.conditions
        self.terms = make_terms(conditions, history.sky)
        self.blocks = _frame_blocks(history)
        self.width = WINDOW * -(-self.blocks[0].stop // WINDOW)
        """Frames in a block; the last is padded to this, so that XLA compiles once."""
        self.whole_span = span
        self.control = self.coefficients(self.whole_span.response)
        """(T, K) of the commands."""
        self.left_out = [np.zeros(0, int) for _ in self.blocks]
        """Each block's bad samples, as flat indices into its (t, N) counts."""
        self.blank = self.dropped = blank
        """(T,) bad frames."""
        self._survey(screen=True)
        self.weights = conditions.exposure * conditions.flux * (self.seen + 1e-6)
        """(T,) roughly the information in each frame, with a mean of 1."""
        self.weights /= self.weights.mean()
        self.control -= (self.weights @ self.control / history.frames).astype(np.float32)
        self.cosines = cosines(self.weights)
        self.span = self.whole_span.leading(self._needed_dimensions())
        self.drift_span = self.span.leading(_MOST_DRIFT_DIMENSIONS)
        self.control = np.ascontiguousarray(self.control[:, : len(self.span.sizes)])
        steps = np.diff(self.control, axis=0)[(self.seen[1:] > 0) & (self.seen[:-1] > 0)]
        values, vectors = np.linalg.eigh(steps.T @ steps / (2 * max(len(steps), 1)))
        self.dither = covariance_of(expand(self.span.fields, vectors * np.sqrt(np.maximum(values, 0))))
        """(N, 2L, 2L) covariance of the commands' fast field."""

    def inputs(self) -> Iterator[np.ndarray]:
        """Arrays that between them change with anything that the fit depends on."""
        history, mask = self.history, self.history.actuator_mask
        yield from (self.span.fields, self.control, self.terms.values, history.wavelengths, history.read_noise)
        yield from map(np.asarray, (*vars(history.conditions).values(), *vars(history.detector).values()))
        yield np.zeros(0) if mask is None else mask
        yield from map(self.counts, range(len(self.blocks)))

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        """(T, K) of the commands, for a (K, A) response."""
        values = np.concatenate([self.history.commands_in(block) @ response.T for block in self.blocks])
        require_real_field(self.history, values)
        return values

    def fast_commands(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block's (t, A) commands less their recent mean.

        Only the past enters that mean. Later commands answer this frame's photon noise, and would bias a fit.
        """
        running = np.zeros(self.history.actuators + 1, np.float32)
        for block in self.blocks:
            commands, seen = self.history.commands_in(block), (self.seen[block, None] > 0).astype(np.float32)
            sums = np.hstack([commands * seen, seen])
            for row in sums:
                row[:], running = running, running + (row - running) / _MEMORY
            recent, weight = sums[:, :-1], sums[:, -1:]
            yield block, (commands - recent / np.maximum(weight, 1e-9)) * (seen * (weight > 0.05))

    def counts(self, index: int) -> np.ndarray:
        """(t, N) of a block; NaN where missing or bad."""
        counts = self.history.counts(frames=self.blocks[index])
        counts.ravel()[self.left_out[index]] = counts[self.dropped[self.blocks[index]]] = np.nan
        return counts

    def padded(self, rows: np.ndarray, value: float = 0.0) -> np.ndarray:
        """A block's rows in single precision, filled up to the blocks' width."""
        padding = [(0, self.width - len(rows))] + [(0, 0)] * (rows.ndim - 1)
        return np.pad(rows.astype(np.float32, copy=False), padding, constant_values=value)

    @property
    def hits(self) -> np.ndarray:
        """(N,) bad samples."""
        return np.bincount(np.concatenate(self.left_out) % self.history.pixels, minlength=self.history.pixels)

    def leave_out(self, frames: np.ndarray | bool = False, samples: list[np.ndarray] | None = None) -> None:
        """Drop (T,) frames, or each block's samples."""
        self.dropped = self.dropped | frames
        self.left_out = list(map(np.union1d, self.left_out, samples or self.left_out))
        self._survey(screen=False)

    @property
    def low_samples(self) -> np.ndarray:
        """(T,) bad samples that lie below their pixel's mean."""
        found = np.zeros(self.history.frames, int)
        for block, bad in zip(self.blocks, self.left_out):
            if len(bad):
                frames, pixels = np.divmod(bad, self.history.pixels)
                usual = self.level[pixels] * self.history.conditions.exposure[block][frames]
                np.add.at(found[block], frames, self.history.counts(frames=block)[frames, pixels] < usual)
        return found

    def _survey(self, screen: bool) -> None:
        """Find who has samples and how bright they are; with `screen`, after finding the cosmic rays."""
        history, terms = self.history, self.terms.values
        conditions, fields = history.conditions, self.whole_span.fields
        strong = int(np.sum(self.whole_span.sizes > 0.01))
        columns = np.ascontiguousarray(fields[..., :strong].swapaxes(0, 1)).reshape(-1, strong)
        scale = conditions.brightening
        totals, exposures = np.zeros((2, self.terms.views, history.pixels))
        full, samples = np.zeros((2, history.pixels))
        self.seen = np.zeros(history.frames)
        """(T,) pixels with a sample."""

        def screened(index: int) -> np.ndarray:
            block, counts = self.blocks[index], self.counts(index)
            if screen:
                field = self.control[block, :strong] @ columns.T
                hits = find_hits(counts, field, history.read_noise, scale[block], history.detector.excess_noise)
                self.left_out[index], counts[hits] = np.flatnonzero(hits), np.nan
            return counts

        for block, counts in zip(self.blocks, in_threads(screened, range(len(self.blocks))), strict=True):
            seen, shares = ~np.isnan(counts), terms[block, : self.terms.views].T
            totals += shares @ np.where(seen, counts, 0)
            exposures += (shares * conditions.exposure[block]).astype(np.float32) @ seen.astype(np.float32)
            self.seen[block] = seen.sum(axis=1)
            if history.detector.saturates:
                full += np.sum(counts >= history.detector.saturation, axis=0)
                samples += seen.sum(axis=0)
        self.saturated = full / np.maximum(samples, 1)
        """(N,) the share of the samples that are."""
        self.exposures = exposures.T
        """(N, V) that each pixel had in each view."""
        typical = np.median(conditions.exposure)
        rates = history.detector.photons(typical * totals / np.maximum(exposures, 1e-9)) / typical
        least = 1e-3 * max(rates.mean(), 1e-6)
        self.levels = np.maximum(rates.T, least)
        """(N, V) mean intensity."""
        self.usable = np.asarray(self.exposures[:, np.isfinite(self.terms.rolls)].any(axis=1))
        """(N,) whether the pixel saw the target."""
        self.level = np.maximum(
            np.sum(rates * exposures, axis=0) / np.maximum(exposures.sum(axis=0), 1e-9), least
        )
        """(N,) mean intensity over all views."""

    def _needed_dimensions(self) -> int:
        """Enough for the commands, and for a drift as large as they are that falls off as the mirrors'
        reach.
        """
        energy = np.einsum("t,tk,tk->k", self.weights, self.control, self.control) / len(self.weights)
        level, squares = np.median(self.level[self.usable]), self.whole_span.sizes**2
        tails = np.maximum(energy, (energy.sum() + self.level.sum()) * squares / squares.sum())[::-1].cumsum()
        noise = np.sqrt(level / np.sum(self.history.conditions.exposure * self.history.conditions.flux))
        return 2 * max(int(np.sum(tails[1::2] > _NEGLIGIBLE * noise * self.history.pixels)), 1)


def _frame_blocks(history: History) -> list[slice]:
    most = np.clip(_BLOCK_VALUES // (2 * history.bands * history.pixels), *_BLOCK_FRAMES)
    width = WINDOW * -(-history.frames // (WINDOW * -(-history.frames // int(most))))
    return [slice(start, min(start + width, history.frames)) for start in range(0, history.frames, width)]
