"""Photon counting, with a real detector's faults."""

import numpy as np

from hcil_sim.io.errors import InputError
from hcil_sim.scenario import Detector

_FULL_WELL = 1e15
"""Lets a loop that has run away go on counting instead of overflowing."""


class PhotonCounter:
    """Turns intensities into counts. Faults have a random stream apart from the photons'."""

    def __init__(self, settings: Detector, frames: int, pixels: int, generator: np.random.Generator) -> None:
        if settings.dropped_frames > frames or settings.dead_pixels > pixels:
            raise InputError(
                f"detector.dropped_frames and detector.dead_pixels must not exceed the {frames} frames "
                f"and {pixels} pixels of the observation."
            )
        self._settings = settings
        self._photons, self._faults = generator.spawn(2)
        self._dead = self._faults.choice(pixels, settings.dead_pixels, replace=False)
        self._dropped = set(self._faults.choice(frames, settings.dropped_frames, replace=False))

    def expose(self, intensity: np.ndarray, frame: int) -> np.ndarray:
        """(N,) counts for (N,) photons per frame; NaN is a missing sample."""
        settings, faults, pixels = self._settings, self._faults, len(intensity)
        counts = self._photons.poisson(np.fmin(intensity, _FULL_WELL)).astype(np.float32)
        if settings.read_noise:
            counts += faults.normal(0, settings.read_noise, pixels)
        if settings.cosmic_ray_fraction:
            counts[faults.random(pixels) < settings.cosmic_ray_fraction] += settings.cosmic_ray_counts
        if settings.missing_fraction:
            counts[faults.random(pixels) < settings.missing_fraction] = np.nan
        counts[slice(None) if frame in self._dropped else self._dead] = np.nan
        return counts
