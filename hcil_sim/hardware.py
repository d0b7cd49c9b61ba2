"""Mirrors and cameras as they are built: late, coarse, uneven, and not quite still."""

import numpy as np
from scipy.ndimage import distance_transform_edt, shift

from hcil_sim.scenario import Control, Detector


class Driver:
    """The mirrors' electronics."""

    def __init__(self, settings: Control) -> None:
        self._lag, self._step = settings.mirror_lag, settings.mirror_step_nm
        self._shape: np.ndarray | float = 0.0

    def shape(self, command: np.ndarray) -> np.ndarray:
        """(A,) that the mirrors take in the next frame."""
        rounded = self._step * np.round(command / self._step) if self._step else command
        self._shape = shape = self._lag * self._shape + (1 - self._lag) * rounded
        return shape


class Sensor:
    """What the pixels make of the image, before they count."""

    def __init__(self, settings: Detector, mask: np.ndarray, generator: np.random.Generator) -> None:
        self._settings, self._mask = settings, mask
        self._nearest = tuple(distance_transform_edt(~mask, return_distances=False, return_indices=True))
        self.flat = np.exp(settings.flat_scatter * generator.standard_normal(int(mask.sum())))

    def electrons(self, image: np.ndarray, dark_current: float, share: float) -> np.ndarray:
        """(N,) from an image that includes the dark current, when that share of the run has gone by."""
        settings, light = self._settings, image - dark_current
        if any(slide := (share * settings.slide_rows, share * settings.slide_columns)):
            plane = np.zeros(self._mask.shape)
            plane[self._mask] = light
            light = np.maximum(shift(plane[self._nearest], slide, mode="nearest")[self._mask], 0)
        elif not settings.flat_scatter and settings.efficiency == 1:
            return image
        return np.asarray(settings.efficiency * (dark_current + self.flat * light))
