"""The places at which a planet is tried, in rings about the star."""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.sky import Sky
from hcil_sim.optics.images import placed

_MOST_IN_A_RING = 40
_RING_WIDTH = 1.0
"""In λ/D, about that of a planet's image."""
_INSIDE = 0.9
"""Of a ring's fullest image. Places at the side of a wedge are left out, as an observer would roll away."""


class Ring(NamedTuple):
    separation: float
    """In λ/D."""
    pixels: np.ndarray
    """(m,) the dark hole's, at the places."""
    images: np.ndarray
    """(m, N) of a planet at each, with a peak of 1."""


class Camera:
    def __init__(self, sky: Sky) -> None:
        assert sky.mask is not None and sky.psf is not None
        self.psf = sky.psf
        self.sampling = sky.resolution
        x, y = sky.offsets(*np.nonzero(sky.mask))
        self.places = x + 1j * y
        """(N,) in λ/D."""
        self.reach = float(np.abs(self.places).min()), float(np.abs(self.places).max())

    @property
    def separations(self) -> np.ndarray:
        """Of rings that cover the dark hole."""
        inner, outer = self.reach
        count = max(round((outer - inner) / _RING_WIDTH), 1)
        return np.asarray(inner + (np.arange(count) + 0.5) * (outer - inner) / count)

    def ring(self, separation: float) -> Ring:
        distances = np.abs(np.abs(self.places) - separation)
        pixels = np.flatnonzero(distances <= distances.min() + _RING_WIDTH / 4)
        pixels = pixels[np.argsort(np.angle(self.places[pixels]))][:: -(-len(pixels) // _MOST_IN_A_RING)]
        centres = separation * np.exp(1j * np.angle(self.places[pixels]))
        images = placed(self.psf, (self.places - centres[:, None]) * self.sampling)
        powers = np.sum(images**2, axis=1)
        inside = powers >= _INSIDE * np.quantile(powers, 0.9)
        return Ring(separation, pixels[inside], images[inside])

    def overlaps(self, separation: float, rolls: np.ndarray) -> np.ndarray:
        """(V, V) the correlation of a planet's images at (V,) rolls in degrees."""
        rows, columns = (np.indices(self.psf.shape).T - (np.array(self.psf.shape) - 1) / 2).T
        shifts = 2 * separation * np.abs(np.sin(np.radians(rolls - rolls[:, None]) / 2)) * self.sampling
        moved = placed(self.psf, columns + 1j * rows + shifts[..., None, None])
        return np.asarray(np.sum(moved * self.psf, axis=(2, 3)) / np.sum(self.psf**2))

    @property
    def smooth_functions(self) -> float:
        """How many independent images of starlight the dark hole holds: π in each square λ/D."""
        return min(np.pi / self.sampling**2, 1.0) * len(self.places)
