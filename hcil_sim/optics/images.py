"""Cutting and moving images on the camera."""

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates, shift


def stamp_around(image: np.ndarray, pixel: np.ndarray, radius: int) -> np.ndarray:
    """The square around a (row, column), which is dark beyond the image's edge."""
    row, column = pixel
    size = 2 * radius + 1
    return np.pad(image, radius)[row : row + size, column : column + size]


def shifted(values: np.ndarray, mask: np.ndarray, slide: complex) -> np.ndarray:
    """(N,) values of the mask's pixels, moved by columns + i rows. Beyond its edge the nearest stands in."""
    plane = np.zeros(mask.shape, np.result_type(values, float))
    plane[mask] = values
    nearest = tuple(distance_transform_edt(~mask, return_distances=False, return_indices=True))
    return np.asarray(shift(plane[nearest], (slide.imag, slide.real), mode="nearest")[mask])


def placed(psf: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A centred image's values at offsets of columns + i rows from its centre."""
    rows, columns = (np.array(psf.shape) - 1) / 2
    return np.maximum(map_coordinates(psf, [offsets.imag + rows, offsets.real + columns]), 0)
