"""The HCIL as an optical model."""

from functools import cached_property

import numpy as np

from hcil_sim.optics.aberrations import drift_modes
from hcil_sim.optics.band import Band
from hcil_sim.optics.instrument import Instrument
from hcil_sim.optics.model import OpticalModel


class HCIL(OpticalModel):
    def __init__(self, instrument: Instrument, pupil: np.ndarray) -> None:
        self.instrument = instrument
        self.pupil = pupil
        self._band = Band(instrument, pupil)
        self._zernike_maps: dict[tuple[int, np.dtype], np.ndarray] = {}
        super().__init__(
            self._band.mask,
            self._band.actuators,
            instrument.pixels_per_lambda_over_d,
            wavelengths=instrument.wavelength_nm * self._band.wavelengths,
            actuator_mask=np.stack([self._band.mirror.active] * 2),
        )

    @cached_property
    def _precise_band(self) -> Band:
        return Band(self.instrument, self.pupil, np.float64)

    def _path_error(self, wavefront: np.ndarray) -> np.ndarray | float:
        """(n, n) at the entrance, in the wavefront's own precision."""
        if not len(wavefront):
            return 0.0
        key = (len(wavefront), wavefront.dtype)
        if key not in self._zernike_maps:
            self._zernike_maps[key] = drift_modes(len(wavefront), self._band.axis).astype(wavefront.dtype)
        return np.tensordot(wavefront, self._zernike_maps[key], 1)

    def field(self, command: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        return self._slid_field(command, wavefront, 0j)

    def jacobian(self, command: np.ndarray) -> np.ndarray:
        return self._band.jacobian(command)

    def _precise_field(self, command: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        return self._precise_band.field(command, self._path_error(wavefront))

    def _slid_field(self, command: np.ndarray, wavefront: np.ndarray, slide: complex) -> np.ndarray:
        path_error = self._path_error(wavefront.astype(np.float32))
        return self._band.field(command, path_error, slide / self.pixels_per_lambda_over_d)

    def _psf(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        return self._band.psf(command, x, y)

    def _source(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        return self._band.planet(command, x, y)
