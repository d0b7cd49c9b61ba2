"""The Jacobian, from any order of its wavelengths and its real and imaginary parts."""

import numpy as np

from estimator_tf.importer.axes import Reading, arrange
from estimator_tf.importer.options import ImportOptions
from estimator_tf.importer.sources import Source, number_or_array
from estimator_tf.inputs.conventions import real_row_order
from hcil_sim.core.conditions import check_wavelengths
from hcil_sim.core.errors import InputError


def _listed(text: str) -> np.ndarray:
    try:
        return np.array([float(word) for word in text.split(",")])
    except ValueError:
        return number_or_array(text).values.ravel().real.astype(float)


def load_wavelengths(text: str) -> np.ndarray:
    return check_wavelengths(_listed(text), "--")


def joined_jacobian(
    options: ImportOptions, sources: list[Source], readings: tuple[Reading, ...], bands: int, layout: str | None
) -> np.ndarray:
    """(L, N, A) of all mirrors, in √photons; L is 1 if a band was chosen."""
    chosen = slice(None) if options.wavelengths else slice(options.band[0] - 1, options.band[0])
    parts = [
        _complex(source, reading.axes, layout, bands)[chosen] for source, reading in zip(sources, readings)
    ]
    jacobian = np.concatenate(parts, axis=-1) * (options.photons_per_intensity or 1.0) ** 0.5
    if options.jacobian_scale:
        scale = np.squeeze(number_or_array(options.jacobian_scale).values)
        if scale.shape not in ((), jacobian.shape[-1:]) or not np.isfinite(scale).all():
            raise InputError(f"--jacobian-scale must be one finite number, or {jacobian.shape[-1]} of them.")
        jacobian = jacobian * scale
    if options.band_scale:
        if len(factors := _listed(options.band_scale)) != len(jacobian) or not np.isfinite(factors).all():
            raise InputError(f"--band-scale must be {len(jacobian)} finite number(s), one for each wavelength.")
        jacobian = jacobian * factors[:, None, None]
    return jacobian.astype(np.complex64)


def _complex(source: Source, axes: str, layout: str | None, bands: int) -> np.ndarray:
    values = arrange(source.values, axes, "lnca")
    if "l" in axes:
        values, layout = values.reshape(-1, *values.shape[2:]), "band-blocks" if layout == "blocks" else layout
    if "c" in axes:
        values = values[:, 0] + 1j * values[:, 1]
    elif np.iscomplexobj(values):
        if layout not in (None, "complex"):
            raise InputError(f"{source.text} is complex. Leave out --jacobian-layout.")
    elif layout is None:
        raise InputError(
            f"{source} is real, with two rows per pixel. Say how they are ordered: --jacobian-layout "
            "interleaved (re, im, re, ...), blocks (all re, then all im) or band-blocks (re, im of one band, "
            "then of the next)."
        )
    elif layout == "band-blocks":
        parts = values.reshape(bands, 2, -1, values.shape[-1])
        values = parts[:, 0] + 1j * parts[:, 1]
    elif layout != "complex":
        real, imaginary = real_row_order(len(values) // 2, layout).T
        values = values[real] + 1j * values[imaginary]
    if not np.isfinite(values).all():
        raise InputError(f"{source.text}: the Jacobian is not finite. Replace its NaN and infinite values.")
    return values.reshape(bands, -1, values.shape[-1])
