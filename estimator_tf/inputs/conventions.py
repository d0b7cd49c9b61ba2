"""Orders in which other programs list pixels, actuators and the parts of a complex number."""

import numpy as np


def column_major_order(mask: np.ndarray) -> np.ndarray:
    """(N,) for each true pixel in row-major order, its place in MATLAB's column-major walk of the mask."""
    places = np.zeros(mask.shape, int)
    places.T[mask.T] = np.arange(np.count_nonzero(mask))
    return places[mask]


def real_row_order(pixels: int, layout: str) -> np.ndarray:
    """(N, 2) rows of a real (2N, A) Jacobian that hold each pixel's re and im."""
    rows = np.arange(2 * pixels)
    return rows.reshape(pixels, 2) if layout == "interleaved" else rows.reshape(2, pixels).T
