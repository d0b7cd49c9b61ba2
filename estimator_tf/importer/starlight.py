"""A model's images and modes of the starlight, in the history's order of pixels."""

import numpy as np

from estimator_tf.importer.extract import PixelOrder
from estimator_tf.importer.options import ImportOptions
from estimator_tf.importer.per_frame import per_frame
from estimator_tf.importer.sources import load
from hcil_sim.core.errors import InputError
from hcil_sim.core.starlight_model import AMOUNTS, IMAGES, MODES, check_starlight


def starlight_datasets(
    options: ImportOptions, order: PixelOrder, transposed: bool, frames: int, bands: int
) -> dict[str, np.ndarray]:
    """Those that were given. A square image is `transposed` if the frames are."""
    given = {}
    if options.starlight_images:
        images = [order.several(load(text), transposed) for text in options.starlight_images]
        given[IMAGES] = np.vstack(images) * (options.photons_per_intensity or 1.0)
    if options.starlight_amounts:
        texts = options.starlight_amounts
        given[AMOUNTS] = np.hstack(
            [per_frame(text, "starlight_amounts", options.counts, frames) for text in texts]
        )
    if options.starlight_modes:
        given[MODES] = _modes(options, order, bands)
    check_starlight(given, frames, len(order.rows), bands)
    return given


def _modes(options: ImportOptions, order: PixelOrder, bands: int) -> np.ndarray:
    """(L, N, R). They have the Jacobian's wavelengths, of which --band takes one."""
    assert options.starlight_modes
    source = load(options.starlight_modes)
    stored_bands = bands if options.wavelengths else options.band[1]
    pixels = len(order.rows)
    modes = source.values[None] if source.values.ndim == 2 and stored_bands == 1 else source.values
    if modes.ndim != 3 or modes.shape[:2] != (stored_bands, pixels):
        raise InputError(
            f"--starlight-modes {source} must have the axes wavelength, pixel and mode, with {stored_bands} "
            f"wavelength(s) and {pixels} pixels."
        )
    if not options.wavelengths:
        modes = modes[[options.band[0] - 1]]
    return modes[:, order.rows]
