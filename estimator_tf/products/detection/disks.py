"""Thin disks about the star, as point sources on ellipses: a ring, or light that falls as a power of the radius.

A point at the radius ρ and the azimuth φ lies at ρ (exp(iφ) + ε exp(−iφ)) on the sky. The complex ε is 0 for a
disk that is face-on, and has a size of 1 for one that is edge-on. Its angle is twice that of the long axis. So the
light is smooth in all parameters at any inclination. The true radius is ρ (1 + |ε|).
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.projection import Projection

FLUX, SIZE, SLOPE = 0, 1, 2
"""Among the parameters. A ring's size is ln ρ, and its slope the logarithm of its σ in ρ. A smooth disk's are
the logarithm of its core's ρ, and the power by which it falls.
"""
TILT = slice(3, 5)
"""The two parts of ε."""
LOPSIDED = slice(5, 7)
"""By how much it is brighter along cos φ and sin φ."""
_PRIOR_SIZES = np.array([np.inf, 1.0, 1.0, 1.0, 1.0, 0.6, 0.6])
"""They only hold what the data leave open. Dust that scatters forward makes one side up to twice the mean."""
_USUAL_WIDTH = 0.35
"""Of the PSF's, for a ring's σ. Between e⁻² and e² times that, it goes from unresolved to filling the hole."""
_USUAL_POWER = 2.3
"""The zodiacal cloud's."""
_ACROSS_RING = np.linspace(-3.6, 3.6, 25)
_SPACING = 0.45
"""Of the PSF's width, between points. The PSF then leaves no trace of them."""
_FARTHEST = 4.0
"""Of the projection's reach. Only a disk within 15° of edge-on shows light from further out."""


class Disk(NamedTuple):
    is_ring: bool
    parameters: np.ndarray
    """(7,), with lengths in pixels. The flux is the sum of its points' peaks: all of a ring's, and a smooth
    disk's whose ρ lies within the dark hole's separations.
    """

    @classmethod
    def ring(cls, projection: Projection, radius: float, tilt: complex) -> "Disk":
        """Of unit flux and that true radius."""
        size = np.log(radius / (1 + abs(tilt)))
        return cls(
            True, np.array([1, size, np.log(_USUAL_WIDTH * projection.width), tilt.real, tilt.imag, 0, 0])
        )

    @classmethod
    def smooth(cls, projection: Projection, tilt: complex) -> "Disk":
        return cls(False, np.array([1, _usual_core(projection), _USUAL_POWER, tilt.real, tilt.imag, 0, 0]))

    @property
    def tilt(self) -> complex:
        return complex(*self.parameters[TILT])

    def prior(self, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' means and standard deviations."""
        if self.is_ring:
            usual = self.ring(projection, (projection.inner + projection.outer) / 2, 0j)
        else:
            usual = self.smooth(projection, 0j)
        return usual.parameters, _PRIOR_SIZES

    def profile(self, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
        """(J,) values of ρ, and the share of the flux at each."""
        size = np.exp(self.parameters[SIZE])
        slope = self.parameters[SLOPE]
        if self.is_ring:
            radii = np.maximum(size + np.exp(slope) * _ACROSS_RING, 0)
            shares = radii * np.exp(-(_ACROSS_RING**2) / 2)
            return radii, shares / shares.sum()
        radii = _smooth_radii(projection)
        shares = radii * np.gradient(radii) * (1 + (radii / size) ** 4) ** (-slope / 4)
        return radii, shares / (shares @ within(radii, projection.inner, projection.outer))

    def points(self, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
        """(J, A) places on the sky, and their fluxes."""
        radii, shares = self.profile(projection)
        turns = azimuths(projection)
        sides = 1 + self.parameters[LOPSIDED] @ [turns.real, turns.imag]
        return ellipses(radii, turns, self.tilt), self.parameters[FLUX] * np.outer(shares, sides) / len(turns)

    def image(self, projection: Projection) -> np.ndarray:
        """(N V,)."""
        places, fluxes = self.points(projection)
        return np.asarray(projection.light(places.ravel(), fluxes.reshape(1, -1))[0])

    def slopes(self, projection: Projection) -> np.ndarray:
        """(7, N V) of the image, by the parameters."""
        image = self.image(projection)
        nudges = np.diag(np.append(self.parameters[FLUX], np.full(len(self.parameters) - 1, 1e-3)))
        nudged = [self._replace(parameters=self.parameters + nudge).image(projection) for nudge in nudges]
        return np.asarray((np.array(nudged) - image) / np.diag(nudges)[:, None])


def azimuths(projection: Projection) -> np.ndarray:
    """(A,) exp(iφ), close enough together out to twice the dark hole's radius."""
    count = int(2 * np.pi * 2 * projection.outer / (2 * _SPACING * projection.width)) + 16
    return np.exp(2j * np.pi * np.arange(count) / count)


def ellipses(radii: np.ndarray, turns: np.ndarray, tilt: complex) -> np.ndarray:
    """(J, A) for (J,) values of ρ."""
    return np.outer(radii, turns + tilt * turns.conj())


def within(radii: np.ndarray, least: float, most: float) -> np.ndarray:
    """(J,) the share of the annulus about each radius that lies between two others."""
    widths = np.gradient(radii)
    inside = np.minimum(radii + widths / 2, most) - np.maximum(radii - widths / 2, least)
    return np.asarray(np.clip(inside / widths, 0, 1))


def _usual_core(projection: Projection) -> float:
    return float(np.log(max(projection.inner / 2, projection.width)))


def _smooth_radii(projection: Projection) -> np.ndarray:
    """Evenly spaced to the reach. Further out only the short axis of an inclined disk is seen."""
    step = _SPACING * projection.width
    near = np.arange(step / 2, projection.reach, step)
    growth = 1 + step / near[-1]
    return np.append(near, near[-1] * growth ** np.arange(1, np.log(_FARTHEST) / np.log(growth)))


def uneven_light(projection: Projection, disk: Disk) -> np.ndarray:
    """(m, N V) ways in which a disk may depart from its model, in proportion to its own light.

    They reach the fourth harmonic in azimuth, which eccentricity and strong forward scattering need.
    """
    places, fluxes = disk.points(projection)
    turns = azimuths(projection) ** np.arange(1, 5)[:, None]
    around = np.vstack([np.ones(turns.shape[1]), turns.real, turns.imag])
    shown = np.abs(places).min(axis=1) < projection.outer
    steps = np.cumsum(shown) / max(shown.sum(), 1)
    across = np.cos(np.pi * np.outer(np.arange(5 if disk.is_ring else 8), steps))
    changes = across[:, None, :, None] * around[:, None] * fluxes
    return projection.light(places.ravel(), changes.reshape(-1, places.size))


def further_rings(projection: Projection, disk: Disk) -> np.ndarray:
    """(m, N V) any other profile in its plane, which may be brighter on one side."""
    tilt = disk.tilt
    step = _SPACING * projection.width
    farthest = min(projection.outer / max(abs(1 - abs(tilt)), 0.1), 2 * projection.outer / (1 + abs(tilt)))
    turns = azimuths(projection)
    sides = np.array([np.ones(len(turns)), 0.4 * turns.real, 0.4 * turns.imag])
    radii = np.arange(step, farthest + step, max(step, farthest / 80))
    return np.vstack(
        [projection.light(ring, radius * sides) for radius, ring in zip(radii, ellipses(radii, turns, tilt))]
    )
