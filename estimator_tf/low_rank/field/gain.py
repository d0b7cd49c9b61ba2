"""The overall gain's step together with the drift.

The pixels' step changes the gain with the drift held. But the drift can stand in for much of an error of the
gain: for its slow part always, and in bright light for the dither's too. Taking turns, the two would then creep
toward the minimum over tens of rounds. This step goes the rest of that way at once.
"""

import numpy as np

from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.state import Step
from estimator_tf.low_rank.numerics.smoother import DriftPosterior
from hcil_sim.core.scales import ratio

_WORTH_A_STEP = 0.25
"""Taking turns leaves the followed share of the error in each round. Under this, others last longer."""
_LONGEST_STEP = 0.1
"""Relative. The drift follows the gain only to first order."""


def with_gain(at: Measured, drift: DriftPosterior, step: Step) -> Step:
    """The step so far, with the gain's after it."""
    # The first state has no slow field, and so cannot show what the drift would follow.
    if not at.state.progress.rounds or at.state.gains.followed < _WORTH_A_STEP:
        return step
    trade = drift.trade(at.state.coefficients()[:, : drift.size])
    slope = at.gradient[:, at.layout.gain].sum() + trade.slope_change
    # The next step of the pixels will take the part that the drift does not follow.
    change = -slope * (ratio(1, trade.curvature_left) - ratio(1, trade.curvature))
    change = float(np.clip(change, -_LONGEST_STEP, _LONGEST_STEP))
    target = step.target.moved(drift=np.float32(-change / (1 + change)) * trade.followed).scaled(1 + change)
    followed = 1 - float(ratio(trade.curvature_left, trade.curvature))
    target = target._replace(gains=target.gains._replace(followed=followed))
    return step.then(target, trade.prior_rise(change))
