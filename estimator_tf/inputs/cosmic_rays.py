"""Finding counts that no speckle could have made."""

import numpy as np

_WINDOW = 32
_IGNORED_PEAKS = 3
_FEWEST_SAMPLES = 2


def photon_ceiling(intensity: np.ndarray) -> np.ndarray:
    """Counts that Poisson noise passes less than once in 10⁹ samples."""
    return intensity + 6 * np.sqrt(intensity) + 7


def find_hits(counts: np.ndarray, control_field: np.ndarray, read_noise: np.ndarray) -> np.ndarray:
    """(T, n) bool: samples brighter than the local level and that frame's command can explain.

    The level is a windowed mean without its highest values, so that hits do not hide each other.
    """
    frames, pixels = counts.shape
    if frames <= _IGNORED_PEAKS + _FEWEST_SAMPLES:
        return np.zeros(counts.shape, bool)
    windows = np.pad(counts, ((0, -frames % _WINDOW), (0, 0)), mode="reflect").reshape(-1, _WINDOW, pixels)
    ordered = np.sort(windows, axis=1)
    kept = np.isfinite(ordered).sum(axis=1) - _IGNORED_PEAKS
    lower = np.where(np.arange(_WINDOW)[:, None] < kept[:, None], ordered, 0).sum(axis=1)
    level = np.where(kept >= _FEWEST_SAMPLES, np.maximum(lower, 0) / np.maximum(kept, 1), np.nan)
    padded = np.pad(level, ((1, 1), (0, 0)), mode="edge")
    level = np.fmax(np.fmax(padded[:-2], padded[2:]), level).astype(np.float32)
    amplitude = 1.5 * np.sqrt(level).repeat(_WINDOW, axis=0)[:frames]

    around = np.pad(control_field, ((1, 1), (0, 0)), mode="reflect")
    amplitude += np.abs(control_field - (around[:-2] + around[2:]) / 2)
    return counts > photon_ceiling(amplitude**2 + read_noise.astype(np.float32) ** 2)
