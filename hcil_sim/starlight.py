"""The true speckle field in √photons, and its statistics under the drift."""

import numpy as np

from hcil_sim.core.prior import Prior, as_pairs, isotropic
from hcil_sim.dark_hole import DarkHole
from hcil_sim.drift import Disturbance, equivalent_step, tabled_step
from hcil_sim.drift_table import tabled_drift
from hcil_sim.optics.aberrations import drift_modes
from hcil_sim.optics.band import Band
from hcil_sim.scenario import Scenario

_POKE_NM = 0.1
_TILTS = slice(1, 3)
_ASTIGMATISMS = slice(4, 6)


class Starlight:
    """The star seen through a dug dark hole, by full propagation or by its perfect linear model."""

    def __init__(self, scenario: Scenario, hole: DarkHole) -> None:
        self._scenario, self._hole, control = scenario, hole, scenario.control
        self._amplitude = float(np.sqrt(scenario.scene.photons_per_contrast))
        self.band = Band(scenario.instrument, hole.pupil)
        self.jacobian = self._amplitude * hole.jacobian
        """(L, N, A) √photons per nanometre, of mirrors that sit where they should."""
        self.reference_intensity = self._amplitude**2 * hole.contrast
        """(N,) photons per frame at the end of the dig."""
        self._modes = drift_modes(scenario.drift.zernike_modes, self.band.axis).astype(np.float32)
        self.tabled = tabled_drift(scenario.drift, scenario.observation.frames)
        """(T, M) the drift that a file gives."""
        self._exact = Band(scenario.instrument, hole.pupil, np.float64)
        self._initial = self._amplitude * self._exact.field(hole.setting)
        self._slopes, self._curvatures = self._derivatives(self._modes)
        self._registration = None
        if control.misregistered:
            errors = control.mirror_shift, np.radians(control.mirror_rotation_deg), control.mirror_coupling
            self._registration = self.band.mirror.misregistration(*errors)

    def _derivatives(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(L, N, M) first and second, per nanometre of each mode."""
        plus, minus = (
            self._amplitude
            * np.stack([self._exact.field(self._hole.setting, poke * m) for m in modes], axis=-1)
            for poke in (_POKE_NM, -_POKE_NM)
        )
        return (plus - minus) / (2 * _POKE_NM), (plus + minus - 2 * self._initial[..., None]) / _POKE_NM**2

    def field(self, command: np.ndarray, disturbance: Disturbance, slide: complex = 0j) -> np.ndarray:
        """(L, N) field for an (A,) offset from the dark-hole setting, moved by columns + i rows.

        A slide turns the Jacobian too, so only the full propagation can follow it.
        """
        if self._registration is not None:
            second = len(self._registration)
            command = np.concatenate([command[:second], self._registration @ command[second:]])
        offset = command + disturbance.actuators
        if self._scenario.observation.optics == "linear" and not slide:
            return (
                self._initial + self._slopes @ disturbance.zernikes + self.jacobian @ offset.astype(np.float32)
            )
        wavefront = np.tensordot(disturbance.zernikes.astype(np.float32), self._modes, 1)
        slide /= self._scenario.instrument.pixels_per_lambda_over_d
        return self._amplitude * self.band.field(self._hole.setting + offset, wavefront, slide)

    @property
    def dug_field(self) -> np.ndarray:
        """(L, N) at the end of the dig."""
        return self._initial

    def source(self, x: float, y: float) -> np.ndarray:
        """(N,) image of an incoherent source at (x, y) λ/D, with a peak of 1."""
        return self.band.planet(self._hole.setting, x, y)

    def jitter_glow(self) -> np.ndarray:
        """(N,) intensity that fast tilts add, or a star's disc, with a mean of 1."""
        return self._glow(_TILTS)

    def polarized_glow(self) -> np.ndarray:
        """(N,) likewise of the polarisations, which a curved mirror gives opposite astigmatisms."""
        return self._glow(_ASTIGMATISMS)

    def _glow(self, modes: slice) -> np.ndarray:
        slopes = self._derivatives(drift_modes(modes.stop, self.band.axis)[modes])[0]
        glow = np.sum(np.abs(slopes) ** 2, axis=(0, 2))
        return glow / glow.mean()

    @property
    def zernike_fields(self) -> np.ndarray:
        """(L, N, M) per nanometre of each mode that drifts."""
        return self._slopes

    def drift_modes(self) -> np.ndarray:
        """(L, N, r) the field's step per frame, per unit normal."""
        drift = self._scenario.drift
        step = float(np.hypot(equivalent_step(drift), tabled_step(self.tabled)))
        actuators = [drift.actuator_step_nm * self.jacobian] * (drift.actuator_step_nm > 0)
        return np.concatenate([step * self._slopes, *actuators], axis=-1)

    def prior(self) -> Prior:
        """The moments of one step of the drift, propagated to the camera and summed over the wavelengths.

        The initial field is one such step on top of the dig's residual, of which only the image is known.
        """
        pairs = as_pairs(self.drift_modes())
        covariance = np.sum(pairs.swapaxes(2, 3) @ pairs, axis=0)
        mean = as_pairs(self._scenario.drift.zernike_step_nm**2 / 2 * self._curvatures.sum(axis=-1))
        mean = mean.sum(axis=0) / np.sqrt(len(mean)) * (self._scenario.observation.optics != "linear")
        return Prior(covariance, covariance + isotropic(self.reference_intensity), mean, mean)
