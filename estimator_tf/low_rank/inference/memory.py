"""What a fit of a growing history leaves for the next, which has more frames."""

import numpy as np

from estimator_tf.low_rank.field.drift import smooth_drift
from estimator_tf.low_rank.model.state import Products, Spread, State
from estimator_tf.low_rank.terms.term import Problem
from hcil_sim.core.jacobian import Span, expand, find_span

_JOINED_FRAMES = 8
"""The last of the earlier frames, over which the new frames' drift is joined to theirs."""
_REVIEW_AFTER = 1.2
"""The growth of the history after which the model's form is chosen anew. A test then gains a tenth in σ."""
_STEADY_TO_REVIEW = 1
_STEADY_TO_KEEP = 6
"""The steady rounds with which a fit starts: before the tests of the model's form, or past them."""


class Memory:
    """It only shortens the way. The minimum is that of the frames at hand."""

    def __init__(self) -> None:
        self._jacobian = np.zeros(0)
        self._span: Span | None = None
        self._state: State | None = None
        self._carriers = np.zeros((0, 0))
        self._first_counts = np.zeros(0)
        self._reviewed_at = 0
        """The frames of the last fit that chose the model's form."""

    def span_of(self, jacobian: np.ndarray) -> Span:
        if self._span is None or not np.array_equal(jacobian, self._jacobian):
            self._jacobian = jacobian
            self._span = find_span(jacobian)
            self._state = None
        return self._span

    def remember(self, problem: Problem, state: State) -> None:
        """Only a settled fit is a good start."""
        self._state = state if state.progress.settled else None
        self._carriers = problem.observation.carriers.star
        self._first_counts = _first_counts(problem)

    def recalled(self, problem: Problem, first: State) -> State:
        """In place of the `first` state, unless the earlier fit was of other frames or has other unknowns."""
        earlier = self._state
        self._state = None
        frames = len(first.control)
        if earlier is None or not self._continues(problem, first, earlier):
            self._reviewed_at = frames
            return first
        reviews = frames >= _REVIEW_AFTER * self._reviewed_at
        if reviews:
            self._reviewed_at = frames
        state = first._replace(gains=earlier.gains, weights=earlier.weights)
        for term in problem.terms:
            if term.name in earlier.calibration:
                state = term.carried(problem, state, earlier.calibration[term.name])
        state = _with_fields(problem, state, earlier)
        scale = np.pad(earlier.spread.scale, (0, len(state.control) - len(earlier.control)), "median")
        progress = first.progress._replace(
            estimate=earlier.progress.estimate,
            temperature=1.0,
            steady_rounds=_STEADY_TO_REVIEW if reviews else _STEADY_TO_KEEP,
        )
        state = state._replace(
            light=earlier.light + _static_light_change(problem, state, earlier),
            spread=Spread(earlier.spread.covariance, scale / scale.mean(), earlier.spread.walk_share),
            products=earlier.products if _same_shapes(state, earlier) else Products(),
            progress=progress,
        )
        return _with_drift_followed(problem, state)

    def _continues(self, problem: Problem, first: State, earlier: State) -> bool:
        return (
            len(earlier.control) <= len(first.control)
            and self._carriers.shape == problem.observation.carriers.star.shape
            and bool(earlier.drift.offset.prior.walk_root.size) == bool(first.drift.offset.prior.walk_root.size)
            and np.array_equal(self._first_counts, _first_counts(problem), equal_nan=True)
        )


def _with_drift_followed(problem: Problem, state: State) -> State:
    """The new frames' drift is a guess, whose error would pass for light in the pixels' first step."""
    at = problem.passes.measure(state, moving=True)
    if not at.finite:
        return state
    posterior, information = smooth_drift(problem.observation, at)
    drift = state.drift._replace(coefficients=state.drift.coefficients + posterior.change)
    return state._replace(drift=drift, products=state.products._replace(drift_information=information))


def _first_counts(problem: Problem) -> np.ndarray:
    return problem.observation.history.counts(frames=slice(_JOINED_FRAMES))


def _same_shapes(state: State, earlier: State) -> bool:
    return state.drift.coefficients.shape[1] == earlier.drift.coefficients.shape[1]


def _resized(values: np.ndarray, size: int, axis: int, mode: str = "constant") -> np.ndarray:
    """With so many of the span's coefficients along that axis."""
    padding = [(0, 0)] * values.ndim
    padding[axis] = (0, max(size - values.shape[axis], 0))
    return np.take(np.pad(values, padding, mode), np.arange(size), axis)  # type: ignore[call-overload, no-any-return]


def _with_fields(problem: Problem, state: State, earlier: State) -> State:
    """The earlier frames keep their whole field, which is split anew into its mean and what moves."""
    observation = problem.observation
    frames = len(earlier.control)
    size = state.drift.coefficients.shape[1]
    commanded = problem.coefficients(state, problem.response(state))
    control = problem.commanded(state, observation.centred(commanded))

    # In the new frames the drift goes on as the loop's commands suggest.
    drift = np.float32(state.gains.overall) * state.drift.coefficients
    known = _resized(earlier.drift.coefficients, size, 1)
    drift += np.mean((known - drift[:frames])[-_JOINED_FRAMES:], axis=0)
    drift[:frames] = known
    drift = observation.centred(drift)

    process = earlier.drift.process
    process = process._replace(
        readout=_resized(process.readout, size, 0),
        directions=_resized(process.directions, size, 0),
        sizes=_resized(process.sizes, size, 0, "edge"),
    )
    own_walk = state.drift.own_walk._replace(step_variance=earlier.drift.own_walk.step_variance)
    offset = earlier.drift.offset if size == earlier.drift.coefficients.shape[1] else state.drift.offset
    state = state._replace(
        control=control,
        drift=state.drift._replace(coefficients=drift, process=process, own_walk=own_walk, offset=offset),
    )
    before = _resized(earlier.coefficients(), control.shape[1], 1)
    moved = expand(observation.span.fields, np.mean(before - state.coefficients(slice(frames)), axis=0))
    field = earlier.static.field + np.exp(state.gains.by_pixel)[:, None] * moved
    return state._replace(static=earlier.static._replace(field=field))


def _static_light_change(problem: Problem, state: State, earlier: State) -> np.ndarray:
    """(N, J). The state's light holds the static field's."""
    return np.asarray((state.static.field**2 - earlier.static.field**2) @ problem.observation.carriers.star.T)
