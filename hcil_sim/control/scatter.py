"""How deep the control may go in a band, given how wrong the actuators' gains prove to be.

Weak modes take large strokes, and wrong gains scatter those over the dark hole. The filter finds that light in
a pixel's main colour, and the control takes it out again. What falls in the other colours stays. So a mode is
worth cancelling only while its own light is more than that.
"""

import numpy as np

from hcil_sim.core.jacobian import Span, covariance_of
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import FIVE_SIGMA, threshold

_WINDOW = 16
"""Frames whose evidence is compared. Over so few it is mostly noise, which then measures the information."""


class GainScatter:
    def __init__(self, span: Span) -> None:
        self._strong = int(np.sum(span.sizes > 0)) // 2
        colours = np.linalg.eigvalsh(covariance_of(span.fields * span.sizes.astype(np.float32))).sum(axis=0)
        squares, actuators = span.sizes[::2] ** 2, span.response.shape[1]
        self._stays = float(colours[:-2].sum() / colours.sum() * squares.sum() / actuators)
        """An actuator's light in the other colours, over the strongest mode's."""
        self._evidence, self._sums = np.zeros(actuators), np.zeros(3)

    def learn(self, columns: np.ndarray, dither: np.ndarray, score: np.ndarray) -> None:
        """Take in a frame, with the (K/2, A) Jacobian and the (K/2,) score as `ActuatorPhases` has them."""
        columns, dither = columns[: self._strong], dither.astype(np.float32)
        fields = np.array([score[: self._strong], columns @ dither])
        evidence, overall = dither * (fields.conj() @ columns).real
        evidence -= overall * ratio(evidence.sum(), overall.sum())  # A gain on all actuators scatters nothing.
        agreement = evidence @ self._evidence
        self._sums += 1, agreement, agreement**2
        self._evidence = (self._evidence + evidence) * bool(self._sums[0] % _WINDOW)

    @property
    def variance(self) -> float:
        """Of the gains; 0 until it is significant.

        The mean of two frames' agreement is that variance, times what photon noise gives its square.
        The filter's own error adds to that square, so this errs low. An upset then raises α further.
        """
        _, agreement, noise = self._sums
        return float(agreement / noise) if agreement > threshold(FIVE_SIGMA) * np.sqrt(noise) else 0.0

    @property
    def regularization(self) -> float:
        """The least α, over the largest eigenvalue of GᵗG."""
        return self.variance * self._stays

    def state(self) -> dict[str, np.ndarray]:
        return {"scatter_evidence": self._evidence, "scatter_sums": self._sums}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._evidence, self._sums = state["scatter_evidence"], state["scatter_sums"]
