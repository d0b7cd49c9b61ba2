"""The Jacobian's overall gain: a factor on all of F − s, stepped with the pixels. It has no prior."""

from typing import Any

import numpy as np

from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.schur import Shared, Solution
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Rows, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.scales import ratio

_STEP, _DAMPING_VARIANCE = (-0.3, 0.4), 0.25
"""They keep a relative step within the range of its linear model."""
_PLAUSIBLE = (0.7, 1.4)


class Gain(Term):
    name, proportional = "gain", ("gain", "coefficients")

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        return {"gain": np.ones(())}, ()

    def response(self, state: State, response: np.ndarray) -> np.ndarray:
        return np.float32(state.values["gain"]) * response

    def rows(self, state: State) -> list[Rows]:
        pixels, depth = state.values["static"].shape
        everywhere = np.ones((pixels, 1, 1), np.float32)
        shared = Shared(slice(depth, depth + 1), everywhere, np.array([_DAMPING_VARIANCE]), _STEP)
        return [Rows(np.zeros((pixels, 1)), shared)]

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        change, state = float(solution.shared[now.parts(Gain.name)[0][1]][0]), now.state
        changes = {
            name: change * state.values[name] for term in now.problem.terms for name in term.proportional
        }
        # A larger field has a larger P, which this step holds fixed.
        return step.joined(
            changes, change * state.spread.walk_share * now.at.sums.by_spread.sum() / now.at.dispersion
        )

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        gain = float(now.state.values["gain"])
        dither = gain**2 * np.trace(self.observation.dither.mean(axis=0))
        # The average over P leaves a bias of second order in tr P over the dither.
        variance = gain_variance(now) + ratio(now.state.spread.intensity.mean(), dither) ** 4
        return light, Findings(gain=gain, gain_variance=variance)


def gain_variance(now: Round) -> float:
    return float(np.sum(now.pixels.root[now.parts(Gain.name)[0][1]] ** 2))


def gain_faults(gain: float) -> list[str]:
    """For the overall gain, with what other terms add to it."""
    fault = f"The counts ask for a Jacobian {gain:.2g} times as large, which was used. Check --jacobian-scale."
    return [] if _PLAUSIBLE[0] < gain < _PLAUSIBLE[1] else [fault]
