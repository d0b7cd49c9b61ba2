"""The drift along its slowest functions of time, with every coefficient free, stepped with the pixels.

Where the dither hardly reaches, the counts show only the beat of the static field with this drift, so the two
can mimic each other. A step of both costs as much as several rounds, so only a settled fit takes it.

Each function's prior has the drift's sizes, and a variance between the function's own and that of a walk.
"""

from typing import Any

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.process_noise import size_factors
from estimator_tf.low_rank.numerics.schur import Shared, Solution
from estimator_tf.low_rank.terms.term import Round, Rows, Step, Term
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.jacobian import expand, octaves
from hcil_sim.core.scales import floored

_SLOWEST, _UNKNOWNS_PER_WAVELENGTH = 12, 600
"""Functions, which hold 95% of a walk; and their coefficients, whose cube the work goes as."""


class SlowDrift(Term):
    name = "slow_drift"

    def __init__(self, observation: Observation) -> None:
        super().__init__(observation)
        most = _UNKNOWNS_PER_WAVELENGTH * min(observation.history.bands, 5) // len(observation.drift_span.sizes)
        self.functions = observation.centred(observation.slow[:, : np.clip(most, 1, _SLOWEST)])
        """(T, R)."""
        on_target = observation.weights * ~observation.timeline.apart
        self.products = (self.functions.T * on_target @ self.functions) / on_target.sum()
        """(R, R) their mean products on the target."""
        self._readout = (observation.slow.T * observation.weights)[: self.functions.shape[1]]

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """Its prior is the (K',) factors that it learns on the drift's sizes."""
        return {}, np.ones(len(self.observation.drift_span.sizes))

    def variances(self, state: State) -> np.ndarray:
        """(R, K') of the prior."""
        squares, omega = state.priors["drift"].sizes ** 2, self.observation.stiffness[: len(self._readout)]
        energies = np.sum((self._readout @ state.values["drift"]) ** 2, axis=1) / squares.sum()
        return np.outer(
            floored((energies + np.mean(energies * omega) / omega) / 2), squares * state.priors[self.name]
        )

    def rows(self, state: State) -> list[Rows]:
        fields, amounts = self.observation.drift_span.fields, self._readout @ state.values["drift"]
        starts = 1 + fields.shape[1] * (1 + np.arange(len(amounts)))
        return [
            Rows(expand(fields, amount), Shared(slice(start, start + fields.shape[1]), fields, variances))
            for start, amount, variances in zip(starts, amounts, self.variances(state))
        ]

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        observation = self.observation
        state = now.state
        parts = now.parts(self.name)
        freedom = now.pixels.freedom
        amounts = np.array([solution.shared[columns] for _, columns in parts])
        groups = octaves(observation.drift_span.sizes)
        squares = np.sum(amounts**2 / self.variances(state), axis=0)
        known = sum(freedom[columns] for _, columns in parts)
        factors = size_factors(np.bincount(groups, squares), np.bincount(groups, known))[groups]
        drift = (self.functions @ (amounts - self._readout @ state.values["drift"])).astype(np.float32)
        # The counts fix the whole light, so what the step's square adds comes off β.
        moves = np.stack([solution.change[:, rows] for rows, _ in parts], axis=-1)
        carriers = observation.carriers
        added = np.sum(moves @ self.products * moves, axis=-1) @ carriers.star.T * ~carriers.of_reference
        changes = {"drift": drift, "coefficients": observation.widened(drift), "intensity": -added}
        rise = sum(solution.prior_rise[rows].sum() for rows, _ in parts)
        return step.joined(changes, rise, slow_drift=state.priors[self.name] * factors)
