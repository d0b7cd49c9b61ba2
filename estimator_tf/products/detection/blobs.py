"""Light that is as smooth as a speckle, as a sum of blobs whose amounts are independent."""

import numpy as np
from scipy import sparse

_WIDTH = 0.75
"""Of the PSF's. A sum of such blobs is correlated over √2 times their width, as speckles are over the PSF's."""
_SPACING = 0.62
"""Of a blob's width. That is half a λ/D, which the finest speckles need."""
_MOST_BLOBS = 1200
_MOST_VALUES = 2**25
"""Of the blobs' images in all views."""
_FAINTEST = 1e-3


class Blobs:
    def __init__(self, pixels: np.ndarray, psf_width: float, views: int) -> None:
        """They cover the (N,) places of the camera's pixels. A large hole gets wider ones."""
        most = min(_MOST_BLOBS, _MOST_VALUES // (views * len(pixels)) + 1)
        spacing = max(_SPACING * _WIDTH * psf_width, np.sqrt(len(pixels) / most), 1.0)
        cells = (pixels - pixels[0]) / spacing
        self.places = pixels[0] + spacing * np.unique(np.round(cells))
        """(k,)."""
        width = spacing / _SPACING
        parts = []
        for places in np.array_split(self.places, -(-len(self.places) // 128)):
            images = 0.5 ** (2 * np.abs(pixels - places[:, None]) / width) ** 2
            parts.append(sparse.csr_array(np.where(images > _FAINTEST, images, 0)))
        images = sparse.vstack(parts, format="csr")
        self.images = images / np.sqrt(np.median(images.power(2).sum(axis=0)))
        """(k, N). Amounts of unit variance give a pixel about that."""

    def local(self, image: np.ndarray) -> np.ndarray:
        """(k,) the mean of an (N,) image under each blob."""
        return np.asarray(self.images @ image / self.images.sum(axis=1))

    def following(self, amounts: np.ndarray) -> sparse.csr_array:
        """(k, N V) their images in views that hold (V,) amounts of them."""
        return sparse.csr_array(sparse.kron(self.images, amounts[None], format="csr"))
