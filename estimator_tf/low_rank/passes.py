"""Sweeping the model over the blocks of frames, and adding up what comes back."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from estimator_tf.compute.sweeps import Blocks, Sweeper
from estimator_tf.low_rank import model
from estimator_tf.low_rank.detectors import Camera
from estimator_tf.low_rank.observation import Observation
from estimator_tf.low_rank.state import State, Uncertainty

_FLOOR = 0.05
"""Of a pixel's mean intensity in each view. Under a lower floor, the few samples that a rough model
puts near zero would outweigh all others.
"""
_PER_FRAME = ("cost", "earlier_cost", "by_coefficients", "information")


def _single(values: Any) -> np.ndarray:
    return np.array(values, np.float32, order="C", copy=None)


def _measure(instrument: model.Instrument, block: model.Block, pixels: Any, frames: Any) -> model.Sums:
    return model.Sums(*(part.numpy() for part in model.measure(instrument, block, *zip(pixels, frames))))


class Passes:
    def __init__(self, observation: Observation, sweeper: Sweeper) -> None:
        self._observation, self._sweeper = observation, sweeper
        self.reload()

    def reload(self) -> None:
        """Read the blocks anew, after samples were left out."""
        observation, detector = self._observation, self._observation.history.detector
        camera = Camera(
            _single(_FLOOR * observation.levels),
            _single(observation.history.read_noise[:, None] ** 2),
            _single(detector.excess_noise),
            _single(detector.counting_reads) if detector.counting_reads else None,
            _single(np.minimum(detector.saturation, 1e30)[:, None]) if detector.saturates else None,
        )
        instrument = model.Instrument(observation.span.fields, camera)
        self._sweeper.hold(Blocks(instrument, self._block, len(observation.blocks)))

    def _block(self, index: int) -> model.Block:
        observation, frames = self._observation, self._observation.blocks[index]
        conditions, padded = observation.history.conditions, observation.padded
        return model.Block(
            _single(padded(observation.counts(index), np.nan).T),
            padded(conditions.exposure[frames], 1),
            padded(conditions.flux[frames]),
            padded(observation.terms.values[frames]),
            padded(observation.cosines[frames]),
        )

    def light(self, state: State, uncertainty: Uncertainty) -> np.ndarray:
        """(N, J) β."""
        starlight = np.sum(state.static**2, axis=1) + np.trace(uncertainty.covariance, axis1=1, axis2=2)
        return state.intensity - np.outer(starlight, self._observation.terms.flux)

    def sweep(
        self, work: Callable[..., Any], state: State, *uncertainties: Uncertainty, more: Any = ()
    ) -> Iterator[tuple[slice, Any]]:
        """Each block's frames, and `work` on it with the model's inputs under each uncertainty."""
        observation = self._observation
        pixels = [
            model.Pixels(
                *map(_single, (state.static, state.wander, self.light(state, u), u.covariance, u.trust))
            )
            for u in uncertainties
        ]

        def frames(index: int) -> list[model.Frames]:
            block = observation.blocks[index]
            coefficients = observation.padded(state.coefficients[block])
            return [model.Frames(coefficients, observation.padded(u.scale[block])) for u in uncertainties]

        return zip(observation.blocks, self._sweeper.sweep(work, [*pixels, *more], frames))

    def measure(self, state: State, now: Uncertainty, earlier: Uncertainty) -> model.Sums:
        """The sums of the whole observation."""
        totals: dict[str, np.ndarray] = {}
        for block, sums in self.sweep(_measure, state, now, earlier):
            for name, part in sums._asdict().items():
                if name not in _PER_FRAME:
                    totals[name] = np.add(totals.get(name, 0.0), part, dtype=float)
                    continue
                if name not in totals:
                    totals[name] = np.empty((len(state.drift), *part.shape[1:]), np.float32)
                totals[name][block] = part[: block.stop - block.start]
        return model.Sums(**totals)
