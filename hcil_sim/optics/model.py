"""What the simulator asks of a coronagraph."""

import numpy as np
from numpy.typing import ArrayLike

from hcil_sim.core.arguments import check_number
from hcil_sim.core.conditions import check_wavelengths
from hcil_sim.core.errors import MAX_ACTUATORS, InputError
from hcil_sim.optics.images import shifted, stamp_around

_POKE = 0.1
"""Nanometres. The slope is then right to a thousandth, and stands clear of single precision's rounding."""
_PSF_RADIUS = 4.0
"""In λ/D."""


class OpticalModel:
    """A coronagraph for the simulator. Subclass it, call this `__init__`, and write `field` and `image`.

    The simulator digs the dark hole and measures the Jacobian. Commands are in nanometres. On the camera x goes
    with the columns and y with the rows, both in λ/D of the central wavelength.

    Args:
        mask: (H, W) true in the N pixels of the dark hole.
        actuators: their number A, over all mirrors.
        pixels_per_lambda_over_d: the camera's sampling.
        star_center: (row, column), from 0 at the middle of the first pixel. By default the image's centre.
        wavelengths: (L,) in nanometres, if the camera sums several.
        setting: (A,) the command that makes the dark hole, if you have dug it yourself.
        actuator_mask: (mirrors, h, w) true at the A actuators, in row-major order.

    Example:
        model = hcil_sim.OpticalModel(np.ones((8, 8)), actuators=64, pixels_per_lambda_over_d=2.0)
    """

    def __init__(
        self,
        mask: ArrayLike,
        actuators: int,
        pixels_per_lambda_over_d: float,
        star_center: ArrayLike | None = None,
        wavelengths: ArrayLike | None = None,
        setting: ArrayLike | None = None,
        actuator_mask: ArrayLike | None = None,
    ) -> None:
        self.mask = _real("mask", mask) != 0
        if self.mask.ndim != 2 or not self.mask.any():
            raise InputError(f"mask has shape {self.mask.shape}. Give an image that is true in the dark hole.")
        if not (isinstance(actuators, int | np.integer) and 0 < actuators <= MAX_ACTUATORS):
            raise InputError(f"actuators is {actuators!r}. Give their number, from 1 to {MAX_ACTUATORS}.")
        self.actuators = int(actuators)
        self.pixels_per_lambda_over_d = check_number(
            "pixels_per_lambda_over_d", pixels_per_lambda_over_d, positive=True
        )
        middle = (np.array(self.mask.shape) - 1) / 2
        row, column = middle if star_center is None else _real("star_center", star_center, 2)
        self.star_center = (float(row), float(column))
        self.wavelengths = np.ones(1)
        if wavelengths is not None:
            self.wavelengths = check_wavelengths(_real("wavelengths", wavelengths).ravel())
        self.setting = None if setting is None else _real("setting", setting, self.actuators)
        self.actuator_mask = None
        if actuator_mask is not None:
            active = _real("actuator_mask", actuator_mask) != 0
            if active.ndim not in (2, 3) or active.sum() != self.actuators:
                raise InputError(
                    f"actuator_mask must be the mirrors' maps, true at {self.actuators} actuators."
                )
            self.actuator_mask = active.reshape(-1, *active.shape[-2:])

    def field(self, command: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        """The star's complex field on the camera, in √contrast. You write this.

        Args:
            command: (A,) nanometres.
            wavefront: (M,) nanometres r.m.s. of Noll's first M Zernikes, from piston on, at the entrance. M is
                the scenario's choice, and may be 0.

        Returns:
            (H, W), or (N,) in the dark hole's pixels. In a band a first axis holds the L wavelengths, whose
            intensities sum to the contrast.

        Example:
            class Mine(hcil_sim.OpticalModel):
                def field(self, command, wavefront):
                    return 1e-3 + 1e-4 * jacobian @ command + 1e-4 * wavefront.sum()
        """
        raise NotImplementedError("it has no method field(command, wavefront)")

    def image(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        """The (H, W) intensity of a point source, over the whole band and in any unit. You write this.

        Args:
            command: (A,) nanometres.
            x, y: the source's offset from the star, in λ/D.

        Example:
            class Mine(hcil_sim.OpticalModel):
                def image(self, command, x, y):
                    rows, columns = (np.indices(self.mask.shape).T - self.star_center).T
                    scale = self.pixels_per_lambda_over_d
                    return (np.sinc(columns / scale - x) * np.sinc(rows / scale - y)) ** 2
        """
        raise NotImplementedError("it has no method image(command, x, y)")

    def jacobian(self, command: np.ndarray) -> np.ndarray:
        """The derivative of `field` by the command, on a last axis of A. Write it if you have a faster way.

        Args:
            command: (A,) at which it is taken. By default each actuator is poked by 0.1 nm.

        Example:
            class Mine(hcil_sim.OpticalModel):
                def jacobian(self, command):
                    return 1e-4 * jacobian
        """
        flat = np.zeros(0)
        unpoked = np.array(self.field(command, flat))
        columns = np.empty((*unpoked.shape, self.actuators), np.complex64)
        for actuator in range(self.actuators):
            poked = np.array(command, float)
            poked[actuator] += _POKE
            columns[..., actuator] = (self.field(poked, flat) - unpoked) / _POKE
        return columns

    # The rest is the simulator's. Our own models override it where they know better. Fields are (L, N).

    def _precise_field(self, command: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        """For differences."""
        return self.field(command, wavefront)

    def _slid_field(self, command: np.ndarray, wavefront: np.ndarray, slide: complex) -> np.ndarray:
        """Moved by columns + i rows."""
        return np.stack([shifted(each, self.mask, slide) for each in self.field(command, wavefront)])

    def _psf(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        """Odd-sized and centred, with a peak of 1, of a source near (x, y)."""
        stamp = self._stamp(command, x, y)
        return stamp / stamp.max()

    def _source(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        """(N,) intensity of a source at (x, y), relative to the peak of its own image."""
        return self.image(command, x, y)[self.mask] / self._stamp(command, x, y).max()

    def _stamp(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        """Around a source in the middle of the pixel nearest to (x, y)."""
        scale = self.pixels_per_lambda_over_d
        nearest = np.rint(np.add(self.star_center, (y * scale, x * scale)))
        pixel = np.clip(nearest, 0, np.array(self.mask.shape) - 1).astype(int)
        y, x = (pixel - self.star_center) / scale
        return stamp_around(self.image(command, x, y), pixel, round(_PSF_RADIUS * scale))

    def _places(self) -> np.ndarray:
        """(N,) x + iy of the dark hole's pixels."""
        y, x = (np.argwhere(self.mask) - self.star_center).T / self.pixels_per_lambda_over_d
        return np.asarray(x + 1j * y)


def _real(name: str, given: ArrayLike, size: int | None = None) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must be finite real numbers.")
    if size is not None and values.size != size:
        raise InputError(f"{name} has shape {values.shape}. Give {size} numbers.")
    return values.astype(float) if size is None else values.astype(float).ravel()
