"""A perfect coronagraph on a square pupil, whose images have a closed form."""

import numpy as np

import hcil_sim
from hcil_sim.optics.aberrations import zernike

ACROSS, SAMPLING, WAVELENGTH = 14, 2.0, 600.0
AXIS = (np.arange(ACROSS) + 0.5) / ACROSS - 0.5
ANGLES = np.arange(-14, 15) / SAMPLING


class Square(hcil_sim.OpticalModel):
    """Each of the pupil's samples is an actuator. `colour` is the wavelength over the central one."""

    def __init__(self, colour=1.0):
        x, y = np.meshgrid(ANGLES, ANGLES)
        super().__init__((x >= 1) & (x <= 5.5) & (abs(y) <= 4), ACROSS**2, SAMPLING, wavelengths=[WAVELENGTH])
        self.wavenumber = 2 * np.pi / WAVELENGTH / colour
        self.transform = np.exp(-2j * np.pi * np.outer(ANGLES / colour, AXIS)) / ACROSS
        self.errors = np.random.default_rng(0).standard_normal((ACROSS, ACROSS))
        self.zernikes = np.array([zernike(index, *np.meshgrid(2 * AXIS, 2 * AXIS)) for index in range(1, 22)])

    def pupil(self, command, path=0):
        return np.exp(1j * self.wavenumber * (self.errors + command.reshape(ACROSS, ACROSS) + path))

    def field(self, command, wavefront):
        light = self.pupil(command, np.tensordot(wavefront, self.zernikes[: len(wavefront)], 1))
        return self.transform @ (light - light.mean()) @ self.transform.T

    def image(self, command, x, y):
        return (
            np.abs(
                self.transform
                @ self.pupil(command, WAVELENGTH * (x * AXIS + y * AXIS[:, None]))
                @ self.transform.T
            )
            ** 2
        )

    def exact_jacobian(self):
        rows = np.kron(self.transform, self.transform)[self.mask.ravel()]
        return (
            (rows - rows.mean(axis=1, keepdims=True))
            * 1j
            * self.wavenumber
            * self.pupil(np.zeros(ACROSS**2)).ravel()
        )[None]


def model_arrays(bands=1, speckles=0.3):
    """A model file's, in photons."""
    generator = np.random.default_rng(0)
    colours = 1 + 0.03 * (np.arange(bands) - bands // 2)
    jacobian = np.concatenate([Square(colour).exact_jacobian() for colour in colours])
    jacobian /= np.sqrt(np.sum(np.abs(jacobian) ** 2, axis=(0, 2)).mean())
    arrays = {
        "jacobian": jacobian,
        "drift_modes": 0.02 * jacobian @ generator.standard_normal((ACROSS**2, 4)),
        "field": np.sqrt(speckles) * jacobian @ generator.standard_normal(ACROSS**2),
    }
    arrays = (
        arrays | {"wavelengths": WAVELENGTH * colours}
        if bands > 1
        else {name: each[0] for name, each in arrays.items()}
    )
    profile = np.sinc(np.arange(-8, 9) / SAMPLING) ** 2
    geometry = {"star_center": (14, 14), "pixels_per_lambda_over_d": SAMPLING}
    return arrays | geometry | {"mask": Square().mask, "psf": np.outer(profile, profile)}
