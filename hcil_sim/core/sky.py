"""Where the dark-hole pixels lie on the sky, as the history and result files both record it."""

from dataclasses import dataclass

import h5py
import numpy as np

from hcil_sim.core.errors import InputError
from hcil_sim.core.hdf5 import CheckedFile

_USUAL_SAMPLING = 3.0


@dataclass(frozen=True)
class Sky:
    """The optional geometry and photometry of an observation."""

    mask: np.ndarray | None = None
    """(H, W) bool, whose true pixels in row-major order are the dark hole's."""
    pixels_per_lambda_over_d: float | None = None
    star_center: tuple[float, float] | None = None
    """(row, column), counted from 0 at the centre of the first pixel."""
    psf: np.ndarray | None = None
    """(h, w) off-axis PSF, centred, peak 1."""
    photons_per_contrast: float | None = None

    def image(self, values: np.ndarray) -> np.ndarray:
        """Lay (N,) values out as an (H, W) image, NaN outside the dark hole."""
        assert self.mask is not None
        image = np.full(self.mask.shape, np.nan)
        image[self.mask] = values
        return image

    def offsets(self, row: np.ndarray | float, column: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """(x, y) in `unit` from the star, or from the image's centre if the star's is unknown."""
        center, scale = self.center, self.pixels_per_lambda_over_d or 1.0
        return (np.asarray(column) - center[1]) / scale, (np.asarray(row) - center[0]) / scale

    @property
    def center(self) -> tuple[float, float]:
        """(row, column) of the star, or of the image's centre if that is unknown."""
        assert self.mask is not None
        return self.star_center or ((self.mask.shape[0] - 1) / 2, (self.mask.shape[1] - 1) / 2)

    @property
    def assumptions(self) -> list[str]:
        """What stands in for the geometry that was not recorded."""
        unknown = {
            "No star centre is recorded (--star-center), so offsets "
            "count from the image's centre.": self.star_center,
            "No plate scale is recorded (--pixels-per-lambda-over-d), so offsets are in pixels, and λ/D is "
            "taken "
            f"as {_USUAL_SAMPLING:g} pixels.": self.pixels_per_lambda_over_d,
        }
        return [text for text, known in unknown.items() if not known]

    @property
    def resolution(self) -> float:
        """Pixels per λ/D, or a usual sampling if that is unknown."""
        return self.pixels_per_lambda_over_d or _USUAL_SAMPLING

    @property
    def unit(self) -> str:
        return "λ/D" if self.pixels_per_lambda_over_d else "pixels"

    def write(self, file: h5py.File) -> None:
        for name in ("mask", "psf", "photons_per_contrast"):
            if getattr(self, name) is not None:
                file[name] = getattr(self, name)
        for name in ("pixels_per_lambda_over_d", "star_center"):
            if self.mask is not None and getattr(self, name) is not None:
                file["mask"].attrs[name] = getattr(self, name)


def as_psf(values: np.ndarray, source: str) -> np.ndarray:
    """A user's image of the PSF, with a peak of 1."""
    psf = np.squeeze(values)
    if psf.ndim != 2 or psf.dtype.kind not in "iuf" or not (np.isfinite(psf).all() and psf.max() > 0):
        raise InputError(f"{source} must be a finite image with a positive peak at its centre.")
    return psf / psf.max()


def read_sky(file: CheckedFile, pixels: int) -> Sky:
    """Read and check the geometry of a file with that many dark-hole pixels."""
    psf = file.optional("psf", (None, None))
    if psf is not None and not (psf > 0).any():
        raise file.fault("'psf' has no positive value", "Store the off-axis PSF with peak 1, or none.")
    flux = file.optional("photons_per_contrast", (), (1,))
    if flux is not None and flux.item() <= 0:
        raise file.fault("'photons_per_contrast' is not positive", "Correct or remove it.")
    photons = None if flux is None else flux.item()
    mask = file.optional("mask", (None, None))
    if mask is None:
        return Sky(psf=psf, photons_per_contrast=photons)
    if np.count_nonzero(mask) != pixels:
        raise file.fault(f"'mask' has {np.count_nonzero(mask)} true pixels, but the data have {pixels}")
    scale, center = _numbers(file, "pixels_per_lambda_over_d", 1), _numbers(file, "star_center", 2)
    if scale and scale[0] <= 0:
        raise file.fault("the mask's pixels_per_lambda_over_d is not positive", "Correct or remove it.")
    return Sky(mask != 0, scale[0] if scale else None, (center[0], center[1]) if center else None, psf, photons)


def _numbers(file: CheckedFile, name: str, count: int) -> list[float]:
    value = file.attributes("mask").get(name)
    if value is None:
        return []
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "iuf" or numbers.size != count or not np.isfinite(numbers).all():
        raise file.fault(f"the mask's {name} is not {count} finite number(s)", "Correct or remove it.")
    return [float(number) for number in numbers]
