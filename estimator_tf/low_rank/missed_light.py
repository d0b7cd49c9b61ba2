"""Starlight that the model has missed, measured by the variance that it adds.

A missed field of intensity v, such as the dither's through an outdated Jacobian, raises the mean count like
a planet. Unlike a planet it also beats with the modelled speckles. So v can be measured and taken out.
"""

from typing import NamedTuple

import numpy as np

_SIGNIFICANT = 4.0


class MissedLight(NamedTuple):
    shape: np.ndarray
    """(N,) the dither's intensity over its mean. Errors of the Jacobian follow it."""
    intensity: float
    """The mean of v, in photons per frame."""
    error: float
    noise_ratio: float
    """The counts' variance over the declared detector's; 1 unless clearly otherwise."""


def find_missed_light(
    sums: np.ndarray, dither: np.ndarray, trusted: np.ndarray, unresolved: float
) -> MissedLight:
    """Regress each sample's excess variance on its beat and on its noise, from their (5, N) products.

    `unresolved` is the mean tr P. That variance is already allowed for, but known only to about its own size.
    """
    shape = dither / dither.mean() if dither.any() else np.ones(len(dither))
    bb, bn, nn, be, ne = sums * trusted
    normal = np.array([[shape**2 @ bb, shape @ bn], [shape @ bn, nn.sum()]]) + 1e-6 * np.eye(2)
    right, covariance = np.array([shape @ be, ne.sum()]), 2 * np.linalg.inv(normal)
    (missed, noise), variance = covariance @ right / 2, covariance[0, 0]
    if abs(noise) < _SIGNIFICANT * np.sqrt(covariance[1, 1]):
        missed, noise, variance = right[0] / normal[0, 0], 0.0, 2 / normal[0, 0]
    # Most runs miss nothing, so an estimate within its errors is not worth their cost.
    share = max(1 - (4 * variance + unresolved**2) / (missed**2 + 1e-100), 0) * (missed > 0)
    return MissedLight(shape, float(abs(share * missed)), float(np.sqrt(share * variance)), float(1 + noise))
