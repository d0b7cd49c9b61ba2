"""The true speckle field in √photons, and its statistics under the drift."""

import numpy as np

from hcil_sim.control.efc import real_rows
from hcil_sim.dark_hole import DarkHole
from hcil_sim.drift import Disturbance, equivalent_step
from hcil_sim.io.prior import Prior, as_pairs, isotropic
from hcil_sim.optics.aberrations import drift_modes
from hcil_sim.optics.testbed import Testbed
from hcil_sim.scenario import Scenario

_POKE_NM = 0.1


class Starlight:
    """The star seen through a dug dark hole, by full propagation or by its perfect linear model."""

    def __init__(self, scenario: Scenario, hole: DarkHole) -> None:
        self._scenario, self._hole = scenario, hole
        self._amplitude = float(np.sqrt(scenario.scene.photons_per_contrast))
        self.testbed = Testbed(scenario.instrument, hole.pupil)
        self.jacobian = self._amplitude * hole.jacobian
        """(N, A) √photons per nanometre."""
        self.reference_intensity = self._amplitude**2 * hole.contrast
        """(N,) photons per frame at the end of the dig."""
        self._modes = drift_modes(scenario.drift.zernike_modes, self.testbed.axis).astype(np.float32)
        exact = Testbed(scenario.instrument, hole.pupil, np.float64)
        self._initial = self._amplitude * exact.field(hole.setting)
        plus, minus = (
            self._amplitude * np.stack([exact.field(hole.setting, poke * mode) for mode in self._modes], axis=1)
            for poke in (_POKE_NM, -_POKE_NM)
        )
        self._slopes = (plus - minus) / (2 * _POKE_NM)
        self._curvatures = (plus + minus - 2 * self._initial[:, None]) / _POKE_NM**2

    def field(self, command: np.ndarray, disturbance: Disturbance) -> np.ndarray:
        """(N,) field for an (A,) offset from the dark-hole setting."""
        offset = command + disturbance.actuators
        if self._scenario.observation.optics == "linear":
            return (
                self._initial + self._slopes @ disturbance.zernikes + self.jacobian @ offset.astype(np.float32)
            )
        wavefront = np.tensordot(disturbance.zernikes.astype(np.float32), self._modes, 1)
        return self._amplitude * self.testbed.field(self._hole.setting + offset, wavefront)

    def prior(self) -> Prior:
        """The moments of one step of the drift, propagated to the camera.

        The initial field is one such step on top of the dig's residual, of which only the image is known.
        """
        drift = self._scenario.drift
        covariance = _covariance(equivalent_step(drift) * self._slopes)
        if drift.actuator_step_nm:
            covariance += _covariance(drift.actuator_step_nm * self.jacobian)
        mean = as_pairs(drift.zernike_step_nm**2 / 2 * self._curvatures.sum(axis=1))
        if self._scenario.observation.optics == "linear":
            mean = np.zeros_like(mean)
        return Prior(covariance, covariance + isotropic(self.reference_intensity), mean, mean)


def _covariance(responses: np.ndarray) -> np.ndarray:
    """(N, 2, 2) covariance of (N, M) complex responses to independent unit normals."""
    rows = real_rows(responses).reshape(len(responses), 2, -1).astype(float)
    return rows @ rows.transpose(0, 2, 1)
