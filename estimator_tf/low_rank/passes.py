"""Sweeping the model over the blocks of frames, and adding up what comes back."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from estimator_tf.compute.runtime import named_device
from estimator_tf.compute.sweeps import Blocks, Sweeper
from estimator_tf.low_rank import model
from estimator_tf.low_rank.detectors import Camera
from estimator_tf.low_rank.expansions import Expansions
from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.state import State, Uncertainty
from estimator_tf.low_rank.tiles import by_tile

_FLOOR = 0.05
"""Of a pixel's mean intensity in each view. Under a lower floor, the few samples that a rough model
puts near zero would outweigh all others.
"""


def _single(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32, order="C")


def measure_block(
    instrument: model.Instrument, block: model.Block, shared: Any, frames: model.Frames
) -> model.Sums:
    pixels, wanted = shared
    parts, wanders = [], []
    by_coefficients, information = np.zeros_like(frames.coefficients), np.zeros_like(block.flux)
    for own, moving in by_tile(model.measure, instrument, block, pixels, frames, wanted):
        parts.append(own)
        if moving:
            wanders.append(moving.by_wander)
            by_coefficients += moving.by_coefficients
            information += moving.information
    sums = model.PixelSums(*map(np.concatenate, zip(*parts)))
    return sums, model.MovingSums(by_coefficients, information, np.concatenate(wanders)) if wanted else None


def _on_block(fixed: tuple[model.Instrument, Expansions], block: model.Block, shared: Any, own: Any) -> Any:
    (instrument, expansions), (work, *rest), (index, frames) = fixed, shared, own
    if not named_device():
        block = block._replace(expanded=expansions.of(index, instrument.fields, frames.coefficients))
    return work(instrument, block, rest, frames)


class Passes:
    def __init__(self, observation: Observation, sweeper: Sweeper) -> None:
        self._observation, self._sweeper = observation, sweeper
        self.reload()

    def reload(self) -> None:
        """Read the blocks anew, after samples were left out."""
        observation, detector = self._observation, self._observation.history.detector
        analogue = detector.excess_noise != 1 or observation.history.read_noise.any()
        camera = Camera(
            _single(_FLOOR * observation.levels),
            _single(observation.history.read_noise[:, None] ** 2),
            _single(detector.excess_noise) if analogue else None,
            _single(detector.counting_reads) if detector.counting_reads else None,
            _single(np.minimum(detector.saturation, 1e30)[:, None]) if detector.saturates else None,
        )
        instrument = model.Instrument(observation.span.fields, camera)
        self._sweeper.hold(Blocks((instrument, Expansions()), self._block, len(observation.blocks)))

    def _block(self, index: int) -> model.Block:
        observation, frames = self._observation, self._observation.blocks[index]
        conditions, padded = observation.history.conditions, observation.padded
        return model.Block(
            _single(padded(observation.counts(index), np.nan).T),
            padded(conditions.exposure[frames], 1),
            padded(conditions.flux[frames]),
            padded(observation.terms.values[frames], 1),
            padded(observation.cosines[frames]),
        )

    def light(self, state: State, uncertainty: Uncertainty) -> np.ndarray:
        """(N, J) β."""
        starlight = np.sum(state.static**2, axis=1) + np.trace(uncertainty.covariance, axis1=1, axis2=2)
        return state.intensity - np.outer(starlight, self._observation.terms.flux)

    def sweep(
        self, work: Callable[..., Any], state: State, now: Uncertainty, earlier: Uncertainty, *more: Any
    ) -> Iterator[tuple[slice, Any]]:
        """Each block's frames, and `work` on it with the model's inputs. `more` is shared, after the pixels."""
        observation = self._observation
        same = np.array_equal(now.covariance, earlier.covariance) and np.array_equal(now.scale, earlier.scale)
        distinct = (now,) if same else (now, earlier)
        pixels = model.Pixels(
            _single(state.static),
            _single(state.wander) if state.wander.any() else None,
            tuple(model.Belief(_single(self.light(state, u)), _single(u.covariance)) for u in distinct),
            _single(now.trust[:, None]),
        )

        def frames(index: int) -> tuple[int, model.Frames]:
            block, padded = observation.blocks[index], observation.padded
            return index, model.Frames(
                padded(state.coefficients[block]), tuple(padded(u.scale[block]) for u in distinct)
            )

        return zip(
            observation.blocks, self._sweeper.sweep(_on_block, (work, pixels, *more), frames), strict=True
        )

    def measure(self, state: State, now: Uncertainty, earlier: Uncertainty, moving: bool) -> model.Sums:
        """The sums of the whole observation."""
        totals: list[Any] = [0.0] * len(model.PixelSums._fields)
        slopes = None
        if moving:
            frames, size = state.coefficients.shape
            slopes = model.MovingSums(
                np.empty((frames, size), np.float32), np.empty(frames, np.float32), np.zeros(state.wander.shape)
            )
        for block, (own, more) in self.sweep(measure_block, state, now, earlier, moving):
            totals = [np.add(total, part, dtype=float) for total, part in zip(totals, own)]
            if slopes:
                for whole, part in zip(slopes[:2], more):
                    whole[block] = part[: block.stop - block.start]
                slopes.by_wander[:] += more.by_wander
        return model.PixelSums(*totals), slopes
