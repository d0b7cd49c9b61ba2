"""A PSF that changes over the field, interpolated between the places at which it is given."""

import numpy as np
from scipy.ndimage import map_coordinates

from hcil_sim.core.sky import Sky

_AZIMUTHS = 24
"""To which images along one ray are turned. At 10 λ/D they are then 2.6 λ/D apart, and change little between.
"""
_ONE_RAY = np.radians(1)
_NEGLIGIBLE = 1e-4
"""Of the strongest way in which the images differ."""


class FieldPsf:
    """Each image is a sum of r `components`, in amounts that are a thin-plate spline of the place."""

    def __init__(self, sky: Sky) -> None:
        from scipy.interpolate import RBFInterpolator  # These two are slow to load, and seldom needed.
        from scipy.spatial import Delaunay

        assert sky.psf is not None and sky.psf_places is not None
        places = sky.resolution * (sky.psf_places @ [1, 1j])
        images = _resampled(sky.psf, 1)
        angles = np.angle(places[places != 0] / places[np.abs(places).argmax()])
        self.turned = bool(len(places) > 1 and np.abs(angles).max() < _ONE_RAY)
        """Whether the places lie along one ray from the star, so that the coronagraph was taken to be round."""
        if self.turned:
            turns = np.exp(2j * np.pi * np.arange(_AZIMUTHS) / _AZIMUTHS)
            images = np.vstack([_resampled(sky.psf, turn) for turn in turns])
            places, first = np.unique(np.outer(turns, places), return_index=True)
            images = images[first]

        self.brightest = images[images.max(axis=(1, 2)).argmax()]
        """(h, w)."""
        self.envelope = np.abs(images).max(axis=0)
        amounts, sizes, shapes = np.linalg.svd(images.reshape(len(images), -1), full_matrices=False)
        kept = sizes > _NEGLIGIBLE * sizes[0]
        self.components = shapes[kept].reshape(-1, *images.shape[1:])
        """(r, h, w), odd-sized."""
        self._places = places
        self._amounts = amounts[:, kept] * sizes[kept]
        self._triangles = None
        if np.linalg.matrix_rank(_as_pairs(places - places[0]), tol=1e-3) == 2:
            self._triangles = Delaunay(_as_pairs(places))
            self._spline = RBFInterpolator(_as_pairs(places), self._amounts)

    def amounts(self, centers: np.ndarray) -> np.ndarray:
        """(..., r) for sources at those places on the camera. Beyond the given ones, as at their edge."""
        flat = np.ravel(centers).astype(complex)
        if self._triangles is None:
            amounts = self._amounts[np.abs(flat[:, None] - self._places).argmin(axis=1)]
        else:
            outside = self._triangles.find_simplex(_as_pairs(flat)) < 0
            starts, ends = self._places[self._triangles.convex_hull].T
            along = np.clip(((flat[outside, None] - starts) / (ends - starts)).real, 0, 1)
            on_edges = starts + along * (ends - starts)
            nearest = np.abs(on_edges - flat[outside, None]).argmin(axis=1)
            flat[outside] = on_edges[np.arange(len(nearest)), nearest]
            amounts = self._spline(_as_pairs(flat))
        return np.reshape(amounts, (*np.shape(centers), len(self.components)))


def _as_pairs(places: np.ndarray) -> np.ndarray:
    return np.column_stack([places.real, places.imag])


def _resampled(images: np.ndarray, turn: complex) -> np.ndarray:
    """(P, h, w) images turned about their middle, on an odd number of pixels."""
    height, width = images.shape[1:]
    if turn == 1 and height % 2 and width % 2:
        return images
    rows, columns = (np.arange(-((size - 1) // 2), (size + 1) // 2) for size in (height, width))
    places = (columns + 1j * rows[:, None]) / turn + complex(width - 1, height - 1) / 2
    where = [places.imag, places.real]
    return np.array([map_coordinates(image, where, order=5, mode="grid-constant") for image in images])
