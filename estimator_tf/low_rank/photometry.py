"""The photometric unknowns: each pixel's background, and the Jacobian's gain."""

from typing import NamedTuple

import numpy as np

_SCALE_PRIOR = 1.0
_SCALE_STEP = (-0.5, 1.0)


class Photometry(NamedTuple):
    background: np.ndarray
    """(N',) β: the incoherent intensity, plus the read variance and any starlight not modelled."""
    gain: float
    """True field over the Jacobian's."""

    def moved(self, step: "Correction", lengths: np.ndarray | float) -> "Photometry":
        return Photometry(
            self.background + lengths * step.background, self.gain * float(np.sqrt(1 + step.scale))
        )


class Correction(NamedTuple):
    """A Gauss-Newton step, and the errors that go with it."""

    background: np.ndarray
    scale: float
    """Relative change of all coherent intensity."""
    background_variance: np.ndarray
    scale_variance: float


def solve_shared(systems: np.ndarray) -> Correction:
    """Solve (N', 2, 3) systems in (β, scale), from which the field is eliminated, for one common scale."""
    systems = systems.astype(float)
    own = np.maximum(systems[:, 0, 0], 1e-9)
    lever, step = systems[:, 0, 1] / own, -systems[:, 0, 2] / own
    information = np.sum(np.maximum(systems[:, 1, 1] - lever * systems[:, 0, 1], 0)) + _SCALE_PRIOR
    scale = float(np.clip(-np.sum(systems[:, 1, 2] + step * systems[:, 0, 1]) / information, *_SCALE_STEP))
    return Correction(step - lever * scale, scale, 1 / own + lever**2 / information, 1 / information)


def step_lengths(level: np.ndarray, field_change: np.ndarray, step: Correction) -> np.ndarray:
    """(N',) fractions that keep each pixel's step small beside its mean count `level`.

    `field_change` is the step's mean square in the field.
    """
    return 1 / np.maximum(np.maximum(2 * np.sqrt(field_change / level), 2 * np.abs(step.background) / level), 1)
