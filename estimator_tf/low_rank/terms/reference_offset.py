"""The drift's mean on the reference star, less that on the target: the jump across a slew.

It trades against the static field, which a bright star's frames pin down, and so is stepped with the pixels.
Its prior is what the walks predict from the frames on either side. A change of star may move the field in ways
that no mode has shown, so the variance outside the modes has a learned factor.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.schur import Shared, Solution
from estimator_tf.low_rank.numerics.walks import offset_readout
from estimator_tf.low_rank.terms.term import Round, Rows, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import expand

_KEPT = 0.99
"""Of the prior's intensity. The directions that hold the rest stay at their mean."""
_LARGEST_CHANGE = 10.0


class OffsetPrior(NamedTuple):
    readout: np.ndarray
    """(T,) from the drift to its offset."""
    mean: np.ndarray
    """(K',)."""
    root: np.ndarray
    """(K', k) of the covariance; first the walks' columns, and then the shapes'."""
    walks: int
    factor: float
    """On the variance of the shapes' columns."""


class ReferenceOffset(Term):
    name = "reference_offset"

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """As bright as the speckles, until the walks are known."""
        observation, sizes = self.observation, self.observation.drift_span.sizes
        apart, weights = observation.timeline.apart, observation.weights
        readout = offset_readout(weights, apart)
        root = np.diag(sizes * np.sqrt(observation.survey.levels[:, 0].sum() / (sizes @ sizes)))[
            :, : apart.any() * len(sizes)
        ]
        root = _strongest(root)
        return {}, OffsetPrior(readout, readout @ values["drift"], root, root.shape[1], 1.0)

    def rows(self, state: State) -> list[Rows]:
        if not self.observation.timeline.apart.any():
            return []
        prior, fields = state.priors[self.name], self.observation.drift_span.fields
        depth = fields.shape[1]
        variances = np.where(np.arange(prior.root.shape[1]) < prior.walks, 1.0, prior.factor)
        shared = Shared(slice(-depth, None), expand(fields, prior.root), variances)
        return [Rows(expand(fields, self._departure(state)), shared)]

    def _departure(self, state: State) -> np.ndarray:
        prior = state.priors[self.name]
        return prior.readout @ state.values["drift"] - prior.mean

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        observation, prior, apart = (
            self.observation,
            now.state.priors[self.name],
            self.observation.timeline.apart,
        )
        if not apart.any():
            return step
        ((rows, columns),) = now.parts(self.name)
        amounts, freedom = solution.shared[columns], now.pixels.freedom[columns][prior.walks :].sum()
        likeliest = (np.sum(amounts[prior.walks :] ** 2) + prior.factor) / (max(freedom, 0) + 1)
        factor = max(np.clip(likeliest, prior.factor / _LARGEST_CHANGE, prior.factor * _LARGEST_CHANGE), 1)
        drift = np.outer(apart, prior.root @ amounts - self._departure(now.state)).astype(np.float32)
        # The counts fix the reference star's whole light, so what the step's square adds comes off its β.
        offset, static = solution.change[:, rows], solution.change[:, : -rows.start]
        squares = (offset * (offset + 2 * static)) @ (
            observation.carriers.star * observation.carriers.of_reference[:, None]
        ).T
        # What other terms have just added to the drift, they have added to the walks' prediction too.
        prior = prior._replace(mean=prior.mean + prior.readout @ step.changes["drift"])
        changes = {"drift": drift, "coefficients": observation.widened(drift), "intensity": -squares}
        return step.joined(
            changes, solution.prior_rise[rows].sum(), reference_offset=prior._replace(factor=float(factor))
        )

    def moving_step(self, now: Round, step: Step) -> Step:
        if not self.observation.timeline.apart.any():
            return step
        found, factor = now.walks.offset, now.state.priors[self.name].factor
        walks = (
            found.walk_root if found.walk_root.shape[1] <= now.walks.model.rank else _strongest(found.walk_root)
        )
        root = np.hstack([walks, _strongest(found.shape_root), np.zeros((len(walks), 1))])
        return step.joined(
            {}, 0.0, reference_offset=OffsetPrior(found.readout, found.mean, root, walks.shape[1], factor)
        )


def _strongest(root: np.ndarray) -> np.ndarray:
    squares = np.sum(root**2, axis=0)
    order = np.argsort(-squares)
    return root[:, order[np.cumsum(squares[order]) - squares[order] < _KEPT * squares.sum()]]
