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
    root: np.ndarray
    """(K', k) of the covariance; first the walks' columns, and then the shapes'."""
    walks: int
    factor: float
    """On the variance of the shapes' columns."""


class ReferenceOffset(Term):
    name = "reference_offset"

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """Its value is the offset less the walks' prediction. It is as bright as the speckles until they are
        known.
        """
        observation, sizes = self.observation, self.observation.drift_span.sizes
        root = np.diag(sizes * np.sqrt(observation.survey.levels[:, 0].sum() / (sizes @ sizes)))
        root = _strongest(root[:, : observation.timeline.apart.any() * len(sizes)])
        return {self.name: np.zeros(len(sizes))}, OffsetPrior(root, root.shape[1], 1.0)

    def rows(self, state: State) -> list[Rows]:
        if not self.observation.timeline.apart.any():
            return []
        prior, fields = state.priors[self.name], self.observation.drift_span.fields
        variances = np.where(np.arange(prior.root.shape[1]) < prior.walks, 1.0, prior.factor)
        shared = Shared(slice(-fields.shape[1], None), fields, variances, mixing=prior.root.astype(np.float32))
        return [Rows(expand(fields, state.values[self.name]), shared)]

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        observation = self.observation
        prior = now.state.priors[self.name]
        apart = self.observation.timeline.apart
        if not apart.any():
            return step
        ((rows, columns),), carriers = now.parts(self.name), observation.carriers
        amounts, freedom = solution.shared[columns], now.pixels.freedom[columns][prior.walks :].sum()
        likeliest = (np.sum(amounts[prior.walks :] ** 2) + prior.factor) / (max(freedom, 0) + 1)
        factor = max(np.clip(likeliest, prior.factor / _LARGEST_CHANGE, prior.factor * _LARGEST_CHANGE), 1)
        change = prior.root @ amounts - now.state.values[self.name]
        drift = np.outer(apart, change).astype(np.float32)
        # The counts fix the reference star's whole light, so what the step's square adds comes off its β.
        offset = expand(
            observation.drift_span.fields,
            change + offset_readout(observation.weights, apart) @ step.changes["drift"],
        )
        squares = (offset * (offset + 2 * step.changes["static"])) @ carriers.star.T * carriers.of_reference
        changes = {
            self.name: change,
            "drift": drift,
            "coefficients": observation.widened(drift),
            "intensity": -squares,
        }
        return step.joined(
            changes, solution.prior_rise[rows].sum(), reference_offset=prior._replace(factor=float(factor))
        )

    def moving_step(self, now: Round, step: Step) -> Step:
        if not self.observation.timeline.apart.any():
            return step
        found, values = now.walks.offset, now.state.values
        walks = (
            found.walk_root if found.walk_root.shape[1] <= now.walks.model.rank else _strongest(found.walk_root)
        )
        root = np.hstack([walks, _strongest(found.shape_root), np.zeros((len(walks), 1))])
        change = found.readout @ values["drift"] - found.mean - values[self.name]
        prior = OffsetPrior(root, walks.shape[1], now.state.priors[self.name].factor)
        return step.joined({self.name: change}, 0.0, reference_offset=prior)


def _strongest(root: np.ndarray) -> np.ndarray:
    squares = np.sum(root**2, axis=0)
    order = np.argsort(-squares)
    return root[:, order[np.cumsum(squares[order]) - squares[order] < _KEPT * squares.sum()]]
