"""A result as FITS images."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from estimator_tf.products.detection.matched_filter import Detection, detect
from estimator_tf.record import Record
from hcil_sim.core.output import replacing

_UNIT = "photon/pixel"
_SETTINGS = {
    "method": ("METHOD", "estimator"),
    "frames": ("NFRAMES", "frames used"),
    "history": ("HISTFILE", ""),
    "version": ("VERSION", "of the estimator"),
    "learned_prior": ("LEARNED", "priors learned from the data"),
    "drift_model": ("DRIFT", "drift model"),
    "rank": ("RANK", "learned drift modes"),
    "jacobian_gain": ("JACGAIN", "fitted gain of the Jacobian"),
    "unexplained_intensity": ("UNEXPL", "unmodelled starlight taken out"),
}


def write_fits(result: Record, fwhm: float | None, output: Path) -> None:
    """The estimate of a result with a mask, then SIGMA (if the method has one), SNR and, with rolls, CAMERA."""
    detection = detect(result, fwhm)
    images = {"ESTIMATE": detection.image, "SIGMA": detection.sigma, "SNR": detection.snr}
    if detection.image is not result.incoherent:
        images["CAMERA"] = result.incoherent
    units = fits.HDUList()
    for name, values in images.items():
        if values is not None:
            header = _header(result, detection)
            header["EXTNAME"], header["BUNIT"] = name, ("", "ratio") if name == "SNR" else (_UNIT, "per frame")
            kind = fits.ImageHDU if units else fits.PrimaryHDU
            units.append(kind(result.sky.image(values).astype(np.float32), header))
    with replacing(output) as temporary:
        units.writeto(temporary, checksum=True)


def _header(result: Record, detection: Detection) -> fits.Header:
    sky, header = result.sky, fits.Header()
    scale = sky.pixels_per_lambda_over_d
    for axis, letter, offset in zip((1, 2), "XY", sky.offsets(0, 0)):
        origin = float(-offset * (scale or 1))
        header[f"CTYPE{axis}"] = (f"{letter}OFFSET", "in lambda/D" if scale else "in pixels")
        header[f"CRPIX{axis}"] = (
            round(origin + 1, 9),
            f"{'star' if sky.star_center else 'image centre'}, from 1",
        )
        header[f"CRVAL{axis}"], header[f"CDELT{axis}"] = 0.0, 1 / (scale or 1)
        if sky.star_center:
            header[f"PSFCENT{letter}"] = (round(origin, 9), "star, counted from 0")
    cards = {
        "PIXPERLD": (scale, "pixels per lambda/D"),
        "PHOTCONT": (sky.photons_per_contrast, "divide by this for contrast"),
        "DARKCURR": (float(result.dark_current.mean()), "mean dark current, included in the estimate"),
        "BACKGRND": (detection.background, "uniform level taken off for SNR"),
        "TEMPLATE": (detection.template.description, ""),
        "NVIEWS": (result.views and len(result.views.roll), "over 1: the sky at roll 0, less dark current"),
        "NWARN": (len(result.warnings), "warnings, in the comments"),
        **{key: (result.attributes.get(name), comment) for name, (key, comment) in _SETTINGS.items()},
    }
    for key, (value, comment) in cards.items():
        if value is not None and value != "":
            header[key] = (_card_value(value), "" if isinstance(value, str) and len(value) > 20 else comment)
    for warning in result.warnings:
        header.add_comment(_card_value(f"Warning: {warning}"))
    for assumption in sky.assumptions:
        header.add_comment(_card_value(assumption))
    return header


def _card_value(value: Any) -> Any:
    """Headers hold finite numbers and printable ASCII, so anything else is written as escaped text."""
    if isinstance(value, int | float) and math.isfinite(value):
        return value
    return str(value).encode("unicode_escape").decode()
