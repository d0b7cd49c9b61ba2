"""The shape that a planet is expected to have."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.stats import norm

from hcil_sim.io.sky import Sky

_DEFAULT_FWHM_PIXELS = 3.0


class Template(NamedTuple):
    image: np.ndarray
    """Odd-sized, with its peak of 1 at the centre."""
    description: str

    def placed(self, row: float, column: float, mask: np.ndarray) -> np.ndarray:
        """(N,) its values in the mask's pixels when centred on (row, column)."""
        rows, columns = np.nonzero(mask)
        places = [rows - row + len(self.image) // 2, columns - column + self.image.shape[1] // 2]
        near = np.all(
            [(place > -2) & (place < size + 1) for place, size in zip(places, self.image.shape)], axis=0
        )
        values = np.zeros(len(rows))
        values[near] = map_coordinates(self.image, np.array(places)[:, near], mode="grid-constant")
        return values

    def false_alarm_probability(self, snr: float, mask: np.ndarray) -> float:
        """The chance that Gaussian noise reaches `snr` anywhere in the mask.

        It comes from the expected Euler characteristic of the filtered noise above that level.
        """
        padded = np.pad(self.image, 1)
        roughness = sum(np.sum(np.diff(padded, axis=axis) ** 2) for axis in (0, 1)) / (2 * np.sum(padded**2))
        perimeter = sum(np.count_nonzero(np.diff(np.pad(mask, 1), axis=axis)) for axis in (0, 1))
        density = perimeter / 2 * np.sqrt(roughness / (2 * np.pi)) + mask.sum() * roughness * snr / (2 * np.pi)
        return float(-np.expm1(-(norm.sf(snr) + density * norm.pdf(snr))))


def make_template(sky: Sky, fwhm: float | None) -> Template:
    """A Gaussian of `fwhm` pixels if that is given; else the recorded PSF; else a default Gaussian."""
    if fwhm is None and sky.psf is not None:
        peak = np.unravel_index(sky.psf.argmax(), sky.psf.shape)
        padding = [
            (max(size - 1 - 2 * at, 0), max(2 * at - size + 1, 0)) for at, size in zip(peak, sky.psf.shape)
        ]
        return Template(np.pad(sky.psf / sky.psf.max(), padding), "the history's PSF")
    fwhm = fwhm or sky.pixels_per_lambda_over_d or _DEFAULT_FWHM_PIXELS
    axis = np.arange(-np.ceil(2 * fwhm), np.ceil(2 * fwhm) + 1)
    profile = 0.5 ** (2 * axis / fwhm) ** 2
    return Template(np.outer(profile, profile), f"a Gaussian of FWHM {fwhm:.3g} pixels")
