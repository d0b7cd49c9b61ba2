"""A gain 1 + g for each actuator, with one learned variance. `calibration` steps g."""

from functools import cached_property

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import floored, ratio

MOST_VARIANCE = 0.5**2


class ActuatorGains:
    def __init__(self, observation: Observation) -> None:
        self.observation = observation

    @cached_property
    def scatter(self) -> np.ndarray:
        """(A, A) sum over the frames of the fast commands' products."""
        total = np.zeros((self.observation.history.actuators,) * 2, np.float32)
        for block, fast in self.observation.fast_commands():
            fast *= np.sqrt(self.observation.weights[block, None], dtype=np.float32)
            total += fast.T @ fast
        return total

    @cached_property
    def shares(self) -> np.ndarray:
        """(A,) of each actuator in the dither's intensity."""
        power = np.sum(self.observation.span.response**2, axis=0, dtype=float) * floored(np.diag(self.scatter))
        return power / power.sum()

    def evidence(
        self, response: np.ndarray, pull: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """g's (A,) gradient and (A, A) information.

        Takes the (K', A) response, the cost's gradient by it, and the coefficients' information per frame.
        """
        return np.sum(response * pull, axis=0), response.T @ (information @ response) * self.scatter

    def light_errors(self, response: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """(N, S) change of the dither's mean intensity for (A, S) errors of g, under a (K, A) response."""
        history = self.observation.history
        covariance, errors = response @ self.scatter / np.float32(history.frames), errors.astype(np.float32)
        parts = np.array_split(self.observation.span.fields, -(-history.pixels // 256))
        return 2 * np.concatenate(
            [np.sum(expand(p, response) * expand(p, covariance), axis=1) @ errors for p in parts]
        )


def variance_by_moments(slope: np.ndarray, matrix: np.ndarray) -> tuple[float, float]:
    """g's, from its gradient and information; and its error if it is zero."""
    power = np.einsum("ab,ab->", matrix, matrix)
    return float(ratio(slope @ slope - np.trace(matrix), power)), float(np.sqrt(2 / power)) if power else np.inf
