"""How well a control field explains the counts, with no model of the drift."""

from typing import NamedTuple

import numpy as np

WINDOW = 16


class DitherFit(NamedTuple):
    gain: float
    """Counts per unit of predicted dither intensity; 1 when the units agree."""
    significance: float
    """`gain` over its standard error."""
    expected_significance: float
    """What that would be if the gain were 1."""
    dither: float
    """Mean predicted intensity of the commands' fast part."""
    noise_ratio: float
    """The residuals' variance over that of photon and read noise; 1 for counts in photons."""


def fit_dither(counts: np.ndarray, control_field: np.ndarray, read_noise: np.ndarray) -> DitherFit:
    """Fit y = c + 2 Re(F* d) + gain |d|² to (T, n) samples, with c and F free in each short window.

    Windows have equal weight once scaled by their mean count, so bright speckles do not dominate.
    """
    y, d = (_windows(samples) for samples in (counts, control_field))
    seen = ~np.isnan(y)
    count = seen.sum(axis=1)
    y, d, seen, count = (part[count >= WINDOW // 2] for part in (y, d, seen, count))
    read_variance = np.tile(read_noise**2, len(counts) // WINDOW)[
        _windows(~np.isnan(counts)).sum(1) >= WINDOW // 2
    ]
    if not len(y):
        return DitherFit(np.nan, 0, 0, np.nan, np.nan)

    def centered(values: np.ndarray) -> np.ndarray:
        values = np.where(seen, values, 0)
        return np.where(seen, values - values.sum(axis=1, keepdims=True) / count[:, None], 0)

    d, mean = centered(d.astype(complex)), np.nansum(y, axis=1, dtype=float) / count
    intensity = np.abs(d) ** 2
    real = _unit(d.real, intensity)
    basis = [real, _unit(_without(d.imag, [real]), intensity)]
    y, x = _without(centered(y.astype(float)), basis), _without(centered(intensity), basis)

    noise = mean + read_variance
    weight = 1 / (np.abs(noise) + np.abs(noise).mean() + 1e-300)
    information = weight @ np.sum(x * x, axis=1) + 1e-300
    gain = weight @ np.sum(x * y, axis=1) / information
    residual = y - gain * x
    error = np.sqrt(np.sum((weight * np.sum(x * residual, axis=1)) ** 2)) / information
    error = error or np.inf
    freedom = count - 1 - sum(np.any(unit, axis=1) for unit in basis)
    ratio = weight @ np.sum(residual**2, axis=1) / max(weight @ (freedom * noise), 1e-300)
    return DitherFit(gain, gain / error, 1 / error, intensity.sum() / (count - 1).sum(), ratio)


def _windows(samples: np.ndarray) -> np.ndarray:
    """(T, n) as (windows × n, WINDOW)."""
    whole = samples[: len(samples) // WINDOW * WINDOW]
    return whole.reshape(-1, WINDOW, samples.shape[1]).transpose(0, 2, 1).reshape(-1, WINDOW)


def _unit(rows: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Rows of unit length, or of zeros where their squares are rounding error beside `scale`."""
    squares = np.sum(rows**2, axis=1, keepdims=True)
    return rows / np.sqrt(np.where(squares > 1e-10 * scale.sum(axis=1, keepdims=True), squares, np.inf))


def _without(rows: np.ndarray, basis: list[np.ndarray]) -> np.ndarray:
    for unit in basis:
        rows = rows - unit * np.sum(rows * unit, axis=1, keepdims=True)
    return rows
