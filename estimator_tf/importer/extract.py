"""Bringing arrays whose axes are known into the history's shapes and order."""

import numpy as np

from estimator_tf.importer.axes import arrange
from estimator_tf.importer.sources import Source, load
from estimator_tf.inputs.conventions import column_major_order, real_row_order
from hcil_sim.io.errors import InputError


def load_mask(text: str, dimensions: tuple[int, ...]) -> np.ndarray:
    """A boolean image from an array of zeros and one other value."""
    values = load(text).values
    values = values if values.ndim == 2 else np.squeeze(values)
    if (
        values.ndim not in dimensions
        or not np.isfinite(values).all()
        or len(np.unique(values[values != 0])) != 1
    ):
        raise InputError(f"{text} {values.shape} is not a mask. Give an image of 0 and 1, with some 1.")
    return values != 0


def real_values(source: Source) -> np.ndarray:
    """The source's values as floats."""
    if np.iscomplexobj(source.values) or np.isinf(source.values).any():
        raise InputError(f"{source.text} has complex or infinite values. Give real ones, with NaN for missing.")
    return source.values.astype(np.result_type(source.values, np.float32), copy=False)


class PixelOrder:
    """Puts the user's images and vectors into the row-major order of the mask's true pixels."""

    def __init__(self, mask: np.ndarray | None, order: str, pixels: int) -> None:
        self._mask, self._pixels = mask, pixels
        self.rows = column_major_order(mask) if mask is not None and order == "column" else np.arange(pixels)

    def frames(self, values: np.ndarray, axes: str) -> np.ndarray:
        """(T, N) from an array spelled `axes`."""
        return arrange(values, axes, "tnyx")[:, self.rows if "n" in axes else self._mask]

    def single(self, source: Source, transposed: bool) -> np.ndarray:
        """(N,) from one image or vector. A square image is `transposed` if the frames are."""
        values = source.values.T if transposed else source.values
        for image in (values, values.T):
            if self._mask is not None and image.shape == self._mask.shape:
                return image[self._mask]
        if values.size == self._pixels == max(values.shape, default=1):
            return values.ravel()[self.rows]
        raise InputError(f"{source} is neither an image like the mask nor a vector of {self._pixels} pixels.")


def actuator_vectors(values: np.ndarray, axes: str, mask: np.ndarray | None, order: str) -> np.ndarray:
    """(T, A) from vectors or mirror maps spelled `axes`, mirror after mirror."""
    values = arrange(values, axes, "tmayx")
    if "a" in axes:
        return values.reshape(len(values), -1)
    active = np.broadcast_to(True if mask is None else mask, values.shape[1:])
    if order == "column":
        values, active = values.swapaxes(-1, -2), active.swapaxes(-1, -2)
    return values[:, active]


def complex_jacobian(source: Source, axes: str, layout: str | None, band: tuple[int, int]) -> np.ndarray:
    """(N, A) complex, for one band of those concatenated along the pixels."""
    values = arrange(source.values, axes, "nca")
    if "c" in axes:
        values = values[:, 0] + 1j * values[:, 1]
    elif np.iscomplexobj(values):
        if layout not in (None, "complex"):
            raise InputError(f"{source.text} is complex. Leave out --jacobian-layout {layout}.")
    elif layout is None:
        raise InputError(
            f"{source} is real, with two rows per pixel. Say how they are ordered: "
            "--jacobian-layout interleaved (re, im, re, ...) or --jacobian-layout blocks (all re, then all im)."
        )
    elif layout != "complex":
        real, imaginary = real_row_order(len(values) // 2, layout).T
        values = values[real] + 1j * values[imaginary]
    if not np.isfinite(values).all():
        raise InputError(f"{source.text}: the Jacobian is not finite. Replace its NaN and infinite values.")
    return np.split(values, band[1])[band[0] - 1]
