"""What a team's optical model says of the starlight: a history's `starlight/` datasets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hcil_sim.core.errors import InputError

IMAGES = "starlight/images"
AMOUNTS = "starlight/amounts"
MODES = "starlight/modes"
STARLIGHT = (IMAGES, AMOUNTS, MODES)
_MOST_IMAGES = 64
_MOST_MODES = 512


class StarlightModel(NamedTuple):
    images: np.ndarray
    """(M, N) starlight that no dither beats with, in photons per frame at unit flux and unit amount."""
    amounts: np.ndarray
    """(T, M) of each image in each frame."""
    modes: np.ndarray
    """(L, N, R) complex: the field of each aberration that may drift, in one unit for all."""

    def select(self, frames: slice | np.ndarray) -> "StarlightModel":
        return self._replace(amounts=self.amounts[frames])


def check_starlight(
    given: Mapping[str, np.ndarray], frames: int, pixels: int, bands: int, source: str = ""
) -> StarlightModel:
    """The model from those of the datasets that are given, unless one cannot be. `source` starts a message."""
    if AMOUNTS in given and IMAGES not in given:
        raise InputError(f"{source}there is '{AMOUNTS}' but no '{IMAGES}'. Give the images that it scales.")
    images = np.atleast_2d(given.get(IMAGES, np.zeros((0, pixels))))
    if images.shape[1:] != (pixels,) or len(images) > _MOST_IMAGES:
        raise InputError(
            f"{source}'{IMAGES}' has shape {given[IMAGES].shape}. Give up to {_MOST_IMAGES} rows, each an "
            f"image of the {pixels} pixels."
        )
    amounts = given.get(AMOUNTS, np.ones((frames, len(images))))
    amounts = amounts[:, None] if amounts.ndim == 1 else amounts
    if amounts.shape != (frames, len(images)):
        raise InputError(
            f"{source}'{AMOUNTS}' has shape {given[AMOUNTS].shape}. Give a row for each of the {frames} "
            f"frames, and a column for each of the {len(images)} image(s)."
        )
    modes = given.get(MODES, np.zeros((bands, pixels, 0), np.complex64))
    return StarlightModel(
        _intensities(images, f"{source}'{IMAGES}'", "image", "pixel"),
        _intensities(amounts, f"{source}'{AMOUNTS}'", "frame", "column"),
        _fields(modes, bands, pixels, f"{source}'{MODES}'"),
    )


def _intensities(values: np.ndarray, name: str, rows: str, columns: str) -> np.ndarray:
    if np.iscomplexobj(values):
        raise InputError(f"{name} is complex. Give intensities, and not fields.")
    wrong = ~(np.isfinite(values) & (values >= 0))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{name} is {values[row, column]:g} in {rows} {row}, {columns} {column}. It must be finite and not "
            "negative, as an intensity is."
        )
    return values.astype(float)


def _fields(values: np.ndarray, bands: int, pixels: int, name: str) -> np.ndarray:
    modes = values[None] if values.ndim == 2 and bands == 1 else values
    if modes.ndim != 3 or modes.shape[:2] != (bands, pixels) or modes.shape[2] > _MOST_MODES:
        raise InputError(
            f"{name} has shape {values.shape}. Give ({bands}, {pixels}, modes): the Jacobian's wavelengths and "
            f"pixels, and up to {_MOST_MODES} modes."
        )
    if not np.iscomplexobj(modes):
        raise InputError(f"{name} is real. Give complex fields, as the Jacobian's are.")
    if not np.isfinite(modes).all():
        raise InputError(f"{name} is not finite. Replace its NaN and infinite values.")
    # Their unit is free, and this one keeps single precision in range.
    return (modes / (np.abs(modes).max(initial=0) or 1)).astype(np.complex64)
