"""Frames in which a white drift has gone so far that the rounds would not find it.

The light then grows as the square of the excursion, on either side. A step from the mean climbs the side
on which it beats with the static field, which is the wrong one half of the time. So a frame that fits badly is
started anew from the best point along the strongest directions, and fitted alone.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import median_filter

from estimator_tf.low_rank.model.counts import Model
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.linalg import row_squares
from estimator_tf.low_rank.terms.term import Problem
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import clipped_rms
from hcil_sim.core.significance import FIVE_SIGMA, chi_square_threshold, threshold

_FALSE_FRAME = 0.5
"""The chance that a frame is tried without need. That costs only time."""
_MOST_FRAMES = 48
_MOST_DIRECTIONS = 32
_SEARCHED_DIRECTIONS = 3
_STARTS = (-4.0, -2.5, 2.5, 4.0)
"""In standard deviations of the white part."""
_STEPS = 6
_NEARBY_FRAMES = 15
"""Their median stands for the drift without its white part."""


def with_excursions(problem: Problem, at: Measured) -> State:
    """The state with those frames moved that fit far better elsewhere; the same one if none does."""
    state = at.state
    process = state.drift.process
    white = np.argsort(-process.spectra.white)[: min(np.count_nonzero(process.spectra.white), _MOST_DIRECTIONS)]
    frames = _misfitting(at, problem.observation.survey.seen)
    if not (len(white) and len(frames)):
        return state
    sizes = np.sqrt(process.spectra.white[white], dtype=np.float32)
    directions = process.directions[:, white] * sizes
    series = state.drift.coefficients @ process.readout[:, white] / sizes
    present = (series - median_filter(series, (_NEARBY_FRAMES, 1), mode="reflect"))[frames]

    fields = expand(problem.observation.drift_span.fields, directions)
    with_field = problem.passes.of_frames(state, frames)
    search = _Search(lambda amounts: with_field(expand(fields, (amounts - present).T)), fields, at)
    found, cost = search.descend(search.best_start(present.shape))
    better = search.cost(present) - cost > chi_square_threshold(FIVE_SIGMA, 1) / 2
    if not better.any():
        return state
    change = np.zeros_like(state.drift.coefficients)
    change[frames[better]] = (found - present)[better] @ directions.T
    return state.moved(drift=change)


def _misfitting(at: Measured, samples: np.ndarray) -> np.ndarray:
    """The worst frames, in order of time."""
    seen = np.flatnonzero(samples)
    scores = (at.frame_misfit[seen] - samples[seen]) / np.sqrt(2 * samples[seen])
    scores -= np.median(scores)
    limit = threshold(_FALSE_FRAME, len(seen)) * max(clipped_rms(scores), 1)
    worst = np.argsort(-scores)[:_MOST_FRAMES]
    return np.sort(seen[worst[scores[worst] > limit]])


class _Search:
    """Over the (t, r) amounts of r fields in t frames, each with a unit prior."""

    def __init__(self, model: Callable[[np.ndarray], Model], fields: np.ndarray, at: Measured) -> None:
        self._model = model
        self._fields = fields
        self._weights = (at.state.weights / at.dispersion).astype(np.float32)

    def cost(self, amounts: np.ndarray) -> np.ndarray:
        model = self._model(amounts)
        return np.asarray(self._weights @ model.cost(model.expect(0)) + row_squares(amounts) / 2)

    def best_start(self, shape: tuple[int, ...]) -> np.ndarray:
        axes = np.eye(shape[1], dtype=np.float32)[:_SEARCHED_DIRECTIONS]
        starts = np.array([size * axis for axis in axes for size in _STARTS])
        costs = [self.cost(np.broadcast_to(start, shape)) for start in starts]
        return np.asarray(starts[np.argmin(costs, axis=0)])

    def descend(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By Gauss-Newton. A frame whose step fails tries a shorter one next. Also returns the (t,) costs."""
        cost = self.cost(amounts)
        lengths = np.ones(len(amounts), np.float32)
        for _ in range(_STEPS):
            trial = amounts + lengths[:, None] * self._step(amounts)
            trial_cost = self.cost(trial)
            better = trial_cost < cost
            amounts = np.where(better[:, None], trial, amounts)
            cost = np.minimum(trial_cost, cost)
            lengths = np.where(better, 1, lengths / 3)
        return amounts, cost

    def _step(self, amounts: np.ndarray) -> np.ndarray:
        model = self._model(amounts)
        samples = model.evaluate(model.expect(0))
        slopes = ((2 * model.star * model.passed).swapaxes(1, 2) @ self._fields).swapaxes(0, 1)
        gradient = np.einsum("tnr,nt->tr", slopes, self._weights[:, None] * samples.score) + amounts
        weighted = slopes * (self._weights[:, None] * samples.weight).T[..., None]
        information = weighted.swapaxes(1, 2) @ slopes + np.eye(amounts.shape[1])
        return np.asarray(-np.linalg.solve(information, gradient[..., None])[..., 0], np.float32)
