"""The images of a result as one linear measurement of the sky.

Vectors run over V views of N pixels, the pixel slowest. Places on the sky are column + i row, at roll 0.
"""

import numpy as np
from scipy import sparse

from estimator_tf.products.detection.noise import Noise
from estimator_tf.products.detection.template import Template
from estimator_tf.record import Record, Views

_PLACES_AT_ONCE = 1024


class Images:
    def __init__(self, result: Record) -> None:
        assert result.sky.mask is not None
        self.mask, views = result.sky.mask, result.views or _single_view(result)
        rows, columns = np.nonzero(self.mask)
        self.pixels, self.center = columns + 1j * rows, complex(*result.sky.center[::-1])
        self.resolution = result.sky.resolution
        self.target = np.isfinite(views.roll)
        self._turns = np.exp(1j * np.radians(np.nan_to_num(views.roll)))
        self.separates = len(views.roll) > 1
        """Whether the instrument's light is told from the sky's."""
        self.usable = np.isfinite(result.incoherent) & np.isfinite(views.incoherent).all(axis=0)
        self.usable &= np.isfinite(views.covariance).all(axis=(0, 1)) & (np.trace(views.covariance) > 0)
        if result.sigma is not None:
            self.usable &= np.isfinite(result.sigma)
        light = np.where(self.usable, views.incoherent - self.separates * result.dark_current, 0)
        self.values = light.T.ravel()
        self.noise = Noise(views, self.usable)

    def ignore(self, pixel: int) -> None:
        self.usable[pixel] = False
        self.noise = Noise(self.noise.views, self.usable)

    def on_camera(self, places: np.ndarray) -> np.ndarray:
        """(..., V) where places on the sky fall in each view."""
        return self.center + (np.asarray(places)[..., None] - self.center) * self._turns

    @property
    def on_sky(self) -> np.ndarray:
        """(N V,) the place that each value looks at, from the star; NaN for the reference star."""
        return np.where(self.target, (self.pixels[:, None] - self.center) / self._turns, np.nan).ravel()

    def source(self, template: Template, place: complex) -> np.ndarray:
        """(N V,) image of a source with a peak of 1."""
        return (template.at(self.pixels[:, None] - self.on_camera(np.array(place))) * self.target).ravel()

    def sources(self, template: Template | None, places: np.ndarray) -> sparse.csr_array:
        """(m, N V) image of a source at each place; with no template, of that one pixel of sky."""
        reach = np.zeros(1) if template is None else template.footprint
        index = np.full(np.add(self.mask.shape, 2), -1)
        index[1:-1, 1:-1][self.mask], views, parts = np.arange(len(self.pixels)), len(self._turns), []
        for some in np.array_split(places, -(-len(places) * views // _PLACES_AT_ONCE)):
            centers = self.on_camera(some)[..., None]
            near = np.round(centers) + reach
            rows, columns = (
                np.clip(a + 1, 0, n - 1).astype(int) for a, n in zip((near.imag, near.real), index.shape)
            )
            place, view, _ = lit = np.nonzero(((found := index[rows, columns]) >= 0) & self.target[:, None])
            # Unless the view is rolled, every source lies on a pixel's centre and has the same image.
            shifts, which = np.unique(np.round(np.round(centers) - centers, 9), return_inverse=True)
            shapes = np.ones((len(shifts), 1)) if template is None else template.at(shifts[:, None] + reach)
            values = shapes[which.reshape(centers.shape[:2])[place, view], lit[2]]
            shape = (len(some), len(self.values))
            parts.append(sparse.csr_array((values, (place, found[lit] * views + view)), shape))
        return sparse.vstack(parts, format="csr")


def _single_view(result: Record) -> Views:
    """Without σ, the spread of the map stands in for it."""
    values, sigma = result.incoherent, result.sigma
    if sigma is None:
        deviations = np.abs(values - np.nanmedian(values))
        sigma = np.full(len(values), np.nanquantile(deviations, 0.8) / 1.28 or np.nanmax(deviations) or 1.0)
    return Views(values[None], sigma[None, None] ** 2, np.zeros((0, 1, len(values))), np.zeros(1), np.ones(1))
