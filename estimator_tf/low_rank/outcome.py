"""What a joint fit leaves for the verdict."""

from typing import NamedTuple

import numpy as np


class FrameSums(NamedTuple):
    """(T,) sums over pixels. The fast part of a prediction is what differs from the pixel's usual level."""

    samples: np.ndarray
    squares: np.ndarray
    """χ²."""
    kurtosis: np.ndarray
    """The variance that χ² should have."""
    steady_pull: np.ndarray
    """Over `steady_information`: the share by which the usual levels should be higher in this frame."""
    steady_information: np.ndarray
    fast_pull: np.ndarray
    """The same for the fast part, which only the dithered starlight makes."""
    fast_information: np.ndarray


class Residuals(NamedTuple):
    frames: FrameSums
    excess: np.ndarray
    """(5, N) normal equations of each pixel's excess variance; see `missed_light`."""
    levels: np.ndarray
    """(3, bins) by predicted level: sums of the relative residual times its information, of that, and of 1."""
    stretches: np.ndarray
    """(S, N) residuals summed over stretches of frames, in units of their noise."""
    wild: list[np.ndarray]
    """Each block's samples that no noise explains, as flat indices into (t, N)."""
    wild_pull: np.ndarray
    """(N,) how far they move the pixel's light, in units of its photon noise."""


class Outcome(NamedTuple):
    residuals: Residuals
    usable: np.ndarray
    """(N,) pixels with samples."""
    dropped: np.ndarray
    """(T,) frames that the fit left out."""
    low_samples: np.ndarray
    """(T,) samples left out for being far too low."""
    trust: np.ndarray
    """(N,)."""
    saturated: np.ndarray
    """(N,) the share of the samples that are."""
    settled: bool
    broadband: bool
    dispersion: float
    noise_ratio: float
    dither: float
    """Its mean intensity."""
    missed: float
    """The mean starlight that was found by its beat or by the pixels' own gains, and taken out."""
    white_field: float
    """The mean intensity of an unmodelled field in the span that is new in every frame."""
    error: float
    """The median pixel's σ, before any widening."""
    relative_error: float
    """The median pixel's σ over its mean count."""
    error_over_photon_noise: float
    dither_penalty: float
    """The same without what jitter and missed starlight add."""
    widening: float
    """The median factor on σ for residuals that are too large."""
