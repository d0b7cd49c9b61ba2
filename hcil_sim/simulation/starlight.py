"""The true speckle field in √photons, and its statistics under the drift."""

import numpy as np

from hcil_sim.core.prior import Prior, as_pairs, isotropic
from hcil_sim.core.sky import Sky
from hcil_sim.optics.linear import LinearModel
from hcil_sim.simulation.dark_hole import DarkHole
from hcil_sim.simulation.drift import Disturbance, step_fields
from hcil_sim.simulation.drift_table import tabled_drift
from hcil_sim.simulation.hardware import misregistration
from hcil_sim.simulation.scenario import Scenario

_POKE_NM = 0.1
_TILTS = slice(1, 3)
_ASTIGMATISMS = slice(4, 6)


class Starlight:
    """The star seen through a dug dark hole, by the model's own propagation or by its perfect linear model."""

    def __init__(self, scenario: Scenario, hole: DarkHole) -> None:
        self._scenario = scenario
        self._setting = hole.setting
        self.model = hole.model
        self.file = hole.model if isinstance(hole.model, LinearModel) else None
        """The model, if it is a file's. That is in photons already, and has drift modes of its own."""
        self.photons_per_contrast = scenario.scene.photons_per_contrast if self.file is None else None
        self._amplitude = float(np.sqrt(self.photons_per_contrast or 1))
        self.jacobian = self._amplitude * hole.jacobian
        """(L, N, A) √photons per nanometre, of mirrors that sit where they should."""
        self.reference_intensity = self._amplitude**2 * hole.contrast
        """(N,) photons per frame at the end of the dig."""
        self.dug_field = self._amplitude * self.model._precise_field(hole.setting, np.zeros(0))
        """(L, N)."""
        if self.file is None:
            pokes = np.eye(scenario.drift.zernike_modes, dtype=np.float32)
            self.mode_fields, self._curvatures = self._derivatives(pokes)
            """(L, N, M) per nanometre of each mode that drifts."""
        else:
            self.photons_per_contrast = self.file.photons_per_contrast
            self.mode_fields = self.file.mode_fields
            self._curvatures = np.zeros_like(self.mode_fields[..., :1])
        self.tabled = tabled_drift(scenario.drift, scenario.observation.frames, self.mode_fields.shape[-1])
        """(T, M) the drift that a file gives."""
        self._registration = None
        if scenario.control.misregistered:
            assert self.model.actuator_mask is not None
            self._registration = misregistration(self.model.actuator_mask[-1], scenario.control)

    def _derivatives(self, wavefronts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(L, N, k) first and second, along each of (k, M) wavefronts."""

        def fields(poke: float) -> np.ndarray:
            each = [self.model._precise_field(self._setting, poke * wavefront) for wavefront in wavefronts]
            return self._amplitude * np.stack(each, axis=-1)

        plus = fields(_POKE_NM)
        minus = fields(-_POKE_NM)
        return (plus - minus) / (2 * _POKE_NM), (plus + minus - 2 * self.dug_field[..., None]) / _POKE_NM**2

    def field(self, command: np.ndarray, disturbance: Disturbance, slide: complex = 0j) -> np.ndarray:
        """(L, N) field for an (A,) offset from the dark-hole setting, moved by columns + i rows.

        A slide turns the Jacobian too, so only the model itself can follow it.
        """
        if self._registration is not None:
            last_mirror = len(command) - len(self._registration)
            command = np.concatenate([command[:last_mirror], self._registration @ command[last_mirror:]])
        offset = command + disturbance.actuators
        if slide:
            return self._amplitude * self.model._slid_field(self._setting + offset, disturbance.zernikes, slide)
        if self._scenario.observation.optics == "linear":
            drifted = self.dug_field + self.mode_fields @ disturbance.zernikes
            return np.asarray(drifted + self.jacobian @ offset.astype(np.float32))
        return self._amplitude * self.model.field(self._setting + offset, disturbance.zernikes)

    def source(self, x: float, y: float) -> np.ndarray:
        """(N,) image of an incoherent source at (x, y) λ/D, with a peak of 1."""
        return self.model._source(self._setting, x, y)

    def sky(self, near: complex) -> Sky:
        """The camera's geometry, with the PSF of a source near that place."""
        model = self.model
        return Sky(
            model.mask,
            model.pixels_per_lambda_over_d,
            model.star_center,
            model._psf(self._setting, near.real, near.imag),
            self.photons_per_contrast,
            plate_scale=self.file.plate_scale if self.file else None,
        )

    def jitter_glow(self) -> np.ndarray:
        """(N,) intensity that fast tilts add, or a star's disc, with a mean of 1."""
        return self._glow(_TILTS)

    def polarized_glow(self) -> np.ndarray:
        """(N,) likewise of the polarisations, which a curved mirror gives opposite astigmatisms."""
        return self._glow(_ASTIGMATISMS)

    def _glow(self, modes: slice) -> np.ndarray:
        slopes = self._derivatives(np.eye(modes.stop)[modes])[0]
        glow = np.sum(np.abs(slopes) ** 2, axis=(0, 2))
        return np.asarray(glow / (glow.mean() or 1))

    def drift_modes(self) -> np.ndarray:
        """(L, N, r) the field's step per frame, per unit normal."""
        return step_fields(self._scenario.drift, self.tabled, self.mode_fields, self.jacobian)

    def prior(self) -> Prior:
        """The moments of one step of the drift, propagated to the camera and summed over the wavelengths.

        The initial field is one such step on top of the dig's residual, of which only the image is known.
        """
        pairs = as_pairs(self.drift_modes())
        covariance = np.sum(pairs.swapaxes(2, 3) @ pairs, axis=0)
        mean = as_pairs(self._scenario.drift.zernike_step_nm**2 / 2 * self._curvatures.sum(axis=-1))
        mean = mean.sum(axis=0) / np.sqrt(len(mean)) * (self._scenario.observation.optics != "linear")
        return Prior(covariance, covariance + isotropic(self.reference_intensity), mean, mean)
