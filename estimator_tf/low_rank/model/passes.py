"""Sweeping the model over the blocks of frames, and adding up what comes back."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np

from estimator_tf.compute.expansions import Expansions
from estimator_tf.compute.runtime import named_device
from estimator_tf.compute.sweeps import Blocks, Sweeper
from estimator_tf.compute.tiles import ByPixel, by_tile
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.counts import Belief, Block, Frames, Instrument, Pixels
from estimator_tf.low_rank.model.detectors import Camera
from estimator_tf.low_rank.model.objective import MovingSums, PixelSums, Sums, measure, slow_forces
from estimator_tf.low_rank.model.state import Measured, Spread, State

_FLOOR = 0.05
"""Of a pixel's mean intensity in each view. Under a lower floor, the few samples that a rough model
puts near zero would outweigh all others.
"""


def _single(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32, order="C")


def in_tiles(function: Callable[..., Any], *inputs: Any) -> Iterator[Any]:
    """Of the instrument, block, pixels and frames, and then further records with pixels first."""
    instrument, block, pixels, frames, *more = inputs
    tiled = block._replace(counts=ByPixel(block.counts), expanded=ByPixel(block.expanded))
    return by_tile(
        function, block.counts.shape, ByPixel(instrument), tiled, ByPixel(pixels), frames, *map(ByPixel, more)
    )


def measure_block(instrument: Instrument, block: Block, shared: Any, frames: Frames) -> Sums:
    (pixels, wanted), parts, by_local = shared, [], []
    by_coefficients, information = np.zeros_like(frames.coefficients), np.zeros_like(block.flux)
    for own, moving in in_tiles(measure, instrument, block, pixels, frames, wanted):
        parts.append(own)
        if moving:
            by_local.append(moving.by_local)
            by_coefficients += moving.by_coefficients
            information += moving.information
    sums = PixelSums(*map(np.concatenate, zip(*parts)))
    return sums, MovingSums(by_coefficients, information, np.concatenate(by_local)) if wanted else None


def _added(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Only the blocks with frames of the reference star have the last unknowns."""
    larger, smaller = (a, b) if a.size >= b.size else (b.astype(float), a)
    larger[tuple(map(slice, smaller.shape))] += smaller
    return larger


def _block_forces(instrument: Instrument, block: Block, shared: Any, frames: Frames) -> np.ndarray:
    return np.concatenate(list(in_tiles(slow_forces, instrument, block, shared[0], frames)))


def _on_block(fixed: tuple[Instrument, Expansions], block: Block, shared: Any, own: Any) -> Any:
    (instrument, expansions), (work, *rest), (index, frames) = fixed, shared, own
    if not named_device():
        block = block._replace(expanded=expansions.of(index, instrument.fields, frames.coefficients))
    return work(instrument, block, rest, frames)


class Passes:
    def __init__(self, observation: Observation, sweeper: Sweeper) -> None:
        """The sweeper works on this observation from now on."""
        self._observation, self._sweeper, detector = observation, sweeper, observation.history.detector
        self._functions: np.ndarray | None = None
        analogue = detector.excess_noise != 1 or observation.history.read_noise.any()
        camera = Camera(
            _single(_FLOOR * observation.survey.levels),
            _single(observation.history.read_noise[:, None] ** 2),
            _single(detector.excess_noise) if analogue else None,
            _single(detector.counting_reads) if detector.counting_reads else None,
            _single(np.minimum(detector.saturation, 1e30)[:, None]) if detector.saturates else None,
        )
        sweeper.hold(
            Blocks(
                (
                    Instrument(
                        observation.span.fields, camera, _single(observation.history.dark_current[:, None])
                    ),
                    Expansions(),
                ),
                self._block,
                len(observation.blocks),
            )
        )

    def along(self, functions: np.ndarray) -> "Passes":
        """The same, with derivatives by fields that follow these (T, r) functions too."""
        other = copy(self)
        other._functions = functions
        return other

    def _block(self, index: int) -> Block:
        observation, frames = self._observation, self._observation.blocks[index]
        conditions, padded = observation.history.conditions, observation.padded
        passband, reference = conditions.passband[frames], conditions.reference[frames]
        return Block(
            _single(padded(observation.counts(frames), np.nan).T),
            padded(conditions.exposure[frames], 1),
            padded(conditions.flux[frames]),
            padded(observation.carriers.values[frames], 1),
            padded(observation.slow[frames]),
            _single(np.tile(padded(passband * np.ones(observation.history.bands), 1), 2).T)
            if passband.min() < 1
            else None,
            padded(reference) if reference.any() else None,
        )

    def light(self, state: State, spread: Spread | None = None) -> np.ndarray:
        """(N, J) β, under the state's own spread unless another is given."""
        starlight = state.values["static"] ** 2 + np.diagonal((spread or state.spread).covariance, 0, 1, 2)
        return state.values["intensity"] - starlight @ self._observation.carriers.star.T

    def sweep(
        self, work: Callable[..., Any], state: State, earlier: Spread, *more: Any
    ) -> Iterator[tuple[slice, Any]]:
        """Each block's frames, and `work` on it with the model's inputs. `more` is shared, after the pixels."""
        observation, values, functions = self._observation, state.values, self._functions
        spreads = (
            (state.spread,)
            if all(map(np.array_equal, state.spread[:2], earlier[:2]))
            else (state.spread, earlier)
        )
        pixels = Pixels(
            _single(values["static"]),
            _single(values["local"]) if values["local"].any() else None,
            tuple(Belief(_single(self.light(state, each)), _single(each.covariance)) for each in spreads),
            _single(state.weights[:, None]),
            _single(np.exp(values["pixel_gain"][:, None])) if values["pixel_gain"].any() else None,
        )

        def frames(index: int) -> tuple[int, Frames]:
            block, padded = observation.blocks[index], observation.padded
            return index, Frames(
                padded(values["coefficients"][block]),
                tuple(padded(u.scale[block]) for u in spreads),
                None if functions is None else padded(functions[block]),
            )

        return zip(
            observation.blocks, self._sweeper.sweep(_on_block, (work, pixels, *more), frames), strict=True
        )

    def measure(self, state: State, moving: bool, earlier: Spread | None = None) -> Measured:
        """The sums of the whole observation. `earlier` is the spread with which the step here was chosen."""
        totals: list[Any] = []
        slopes, (frames, size) = None, state.values["coefficients"].shape
        if moving:
            by_frame = np.empty((frames, size), np.float32), np.empty(frames, np.float32)
            slopes = MovingSums(*by_frame, np.zeros(state.values["local"].shape))
        for block, (own, more) in self.sweep(measure_block, state, earlier or state.spread, moving):
            totals = [_added(total, part) for total, part in zip(totals, own)] or [
                part.astype(float) for part in own
            ]
            if slopes:
                for whole, part in zip(slopes[:2], more):
                    whole[block] = part[: block.stop - block.start]
                slopes.by_local[:] += more.by_local
        return Measured(state, PixelSums(*totals), slopes)

    def forces(self, state: State, functions: np.ndarray) -> np.ndarray:
        """(N, J, 2L, r) `slow_forces` of the whole observation, for (T, r) functions."""
        total = np.asarray(
            sum(part for _, part in self.along(functions).sweep(_block_forces, state, state.spread))
        )
        return total.reshape(*total.shape[:2], -1, functions.shape[1]).swapaxes(1, 2)
