"""Any light on the sky as the views show it, through the rolls, the throughput and the PSF; and the adjoint.

Unlike `Images.sources` it holds the whole PSF, and reaches as far beyond the dark hole as that does.
"""

from functools import cached_property

import numpy as np
from scipy.fft import fftfreq, irfft2, next_fast_len, rfft2, rfftfreq
from scipy.ndimage import map_coordinates

from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.template import Template
from estimator_tf.products.detection.visit import Visit
from estimator_tf.products.places import throughput_at
from hcil_sim.core.scales import ratio


class _Camera:
    """One visit's dark hole, with a margin for the PSF."""

    def __init__(self, visit: Visit, template: Template) -> None:
        self._visit = visit
        height, width = template.image.shape
        pixels = visit.pixels
        self._corner = complex(pixels.real.min() - width // 2 - 2, pixels.imag.min() - height // 2 - 2)
        self._rows = np.rint((pixels - self._corner).imag).astype(int)
        self._columns = np.rint((pixels - self._corner).real).astype(int)
        self._shape = (
            next_fast_len(int(self._rows.max()) + height // 2 + 3, True),
            next_fast_len(int(self._columns.max()) + width // 2 + 3, True),
        )
        rows, columns = np.indices(self._shape)
        places = self._corner + columns + 1j * rows
        self._amounts = np.moveaxis(template.amounts(places), -1, 0) * throughput_at(visit.sky, places)
        """(r, H, W) of the PSF's components, for a source in each pixel."""
        self._transfers = self._transfer(template.components)
        self._spreading = np.outer(np.sinc(fftfreq(self._shape[0])), np.sinc(rfftfreq(self._shape[1]))) ** 3
        """The transfer function of `_spread`."""
        self._template = template

    def _transfer(self, images: np.ndarray) -> np.ndarray:
        height, width = images.shape[1:]
        padded = np.pad(images, ((0, 0), (0, self._shape[0] - height), (0, self._shape[1] - width)))
        return np.asarray(rfft2(np.roll(padded, (-(height // 2), -(width // 2)), axis=(1, 2))))

    def light(self, points: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        visit = self._visit
        values = np.zeros((len(fluxes), len(visit.pixels), len(visit.turns)))
        for view, centers in enumerate(visit.on_camera(points).T[visit.target]):
            spread = self._spread(centers - self._corner, fluxes)
            spectrum = sum(rfft2(spread * a) * transfer for a, transfer in zip(self._amounts, self._transfers))
            values[..., view] = irfft2(spectrum / self._spreading, self._shape)[:, self._rows, self._columns]
        return values.reshape(len(fluxes), -1)

    def _spread(self, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """(m, H, W). Each point goes to nine pixels, by the quadratic B-spline, which lets little alias."""
        height, width = self._shape
        nearest = np.round(places)
        inside = (
            (nearest.real > 0) & (nearest.real < width - 1) & (nearest.imag > 0) & (nearest.imag < height - 1)
        )
        offsets = (places - nearest)[inside]
        shares = (_parabola(offsets.imag)[:, None] * _parabola(offsets.real)).reshape(9, -1)
        steps = np.add.outer([-width, 0, width], [-1, 0, 1]).reshape(9, 1)
        indices = ((nearest.imag * width + nearest.real)[inside].astype(int) + steps).ravel()
        images = [np.bincount(indices, (shares * each).ravel(), height * width) for each in fluxes[:, inside]]
        return np.reshape(images, (len(fluxes), height, width))

    def matched(self, values: np.ndarray, places: np.ndarray, squared: bool) -> np.ndarray:
        visit = self._visit
        transfers = self._transfers
        amounts = self._amounts
        if squared:  # The PSF's shape changes far less than its size.
            shape = self._template.image
            sizes = np.tensordot(np.tensordot(self._template.components, shape, 2), amounts, 1) / np.sum(
                shape**2
            )
            transfers = self._transfer(shape[None] ** 2)
            amounts = sizes[None] ** 2
        total = np.zeros(len(places))
        by_view = values.reshape(len(visit.pixels), -1).T[visit.target]
        for own, centers in zip(by_view, visit.on_camera(places).T - self._corner):
            image = np.zeros(self._shape)
            image[self._rows, self._columns] = own
            sums = np.sum(amounts * irfft2(rfft2(image) * transfers.conj(), self._shape), axis=0)
            total += map_coordinates(sums, [centers.imag, centers.real], order=1)
        return total


def _parabola(offsets: np.ndarray) -> np.ndarray:
    """(3, ...) the B-spline at the pixels −1, 0 and 1."""
    return np.array([(0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2])


class Projection:
    def __init__(self, images: Images, template: Template) -> None:
        self._images = images
        self._cameras = [_Camera(visit, template) for visit in images.visits]
        self.width = template.width
        radii = np.abs(images.on_sky[np.isfinite(images.on_sky)])
        self.inner = float(radii.min())
        """The least separation that the dark hole saw."""
        self.outer = float(radii.max())
        self.reach = int(self.outer) + max(template.image.shape) // 2 + 1
        """The largest from which any light arrives."""
        axis = np.arange(-self.reach, self.reach + 1)
        self.places = (axis + 1j * axis[:, None]).ravel()
        """(M,) a square of whole pixels about the star."""

    def light(self, points: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """(m, N V) of m sets of sources at (P,) points on the sky, with (m, P) fluxes."""
        return np.hstack([camera.light(points, fluxes) for camera in self._cameras])

    def pulls(self, weighted: np.ndarray) -> np.ndarray:
        """(M,) the (N V,) weighted values along a source at each of the places."""
        return self._matched(weighted, squared=False)

    @cached_property
    def power(self) -> np.ndarray:
        """(M,) roughly the information on those sources: as if the pixels shared no error."""
        power = self._matched(self._images.diagonal, squared=True)
        return np.where(power > 1e-9 * power.max(), power, 0)

    @cached_property
    def seen(self) -> np.ndarray:
        """(M,) bool: the places of which the dark hole shows the core."""
        return self._images.depth_outside(self.places) <= self.width / 2

    @cached_property
    def beyond(self) -> np.ndarray:
        """(M,) bool: the places whose light reaches the dark hole from outside, and not behind the mask."""
        return np.asarray(~self.seen & (np.abs(self.places) > self.inner) & (self.power > 0))

    def likeliest_beyond(self, weighted: np.ndarray) -> tuple[complex, float]:
        """The one of those whose source fits the weighted values best, and roughly its S/N."""
        scores = self.beyond * ratio(self.pulls(weighted), np.sqrt(self.power))
        return complex(self.places[scores.argmax()]), float(scores.max())

    def _matched(self, values: np.ndarray, squared: bool) -> np.ndarray:
        pairs = zip(self._cameras, self._images.parts)
        return np.asarray(sum(camera.matched(values[part], self.places, squared) for camera, part in pairs))
