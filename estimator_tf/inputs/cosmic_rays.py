"""Finding counts that no speckle could have made."""

import numpy as np

_WINDOW = 32
_IGNORED_PEAKS = 3
_FEWEST_SAMPLES = 2


def _photon_ceiling(intensity: np.ndarray) -> np.ndarray:
    """Counts that Poisson noise passes less than once in 10⁹ samples."""
    return intensity + 6 * np.sqrt(intensity) + 7


def find_hits(counts: np.ndarray, control_field: np.ndarray, read_noise: np.ndarray) -> np.ndarray:
    """(T, n) bool: samples brighter than the local level and that frame's command can explain.

    The level is a windowed mean without its highest values, so that hits do not hide each other.
    """
    frames, pixels = counts.shape
    if frames <= _IGNORED_PEAKS + _FEWEST_SAMPLES:
        return np.zeros(counts.shape, bool)
    ordered = np.sort(_windows(counts), axis=1)
    kept = np.isfinite(ordered).sum(axis=1) - _IGNORED_PEAKS
    lower = np.where(np.arange(_WINDOW)[:, None] < kept[:, None], ordered, 0).sum(axis=1)
    level = np.where(kept >= _FEWEST_SAMPLES, np.maximum(lower, 0) / np.maximum(kept, 1), np.nan)
    padded = np.pad(level, ((1, 1), (0, 0)), mode="edge")
    level = np.fmax(np.fmax(padded[:-2], padded[2:]), level).astype(np.float32)
    moves = _windows(control_field)
    dither = np.abs(moves - moves.mean(axis=1, keepdims=True))
    amplitude = (1.5 * np.sqrt(level)[:, None] + dither).reshape(-1, pixels)[:frames]
    return counts > _photon_ceiling(amplitude**2 + read_noise.astype(np.float32) ** 2)


def _windows(samples: np.ndarray) -> np.ndarray:
    """(T, n) as (windows, _WINDOW, n), with the last window filled by reflection."""
    padded = np.pad(samples, ((0, -len(samples) % _WINDOW), (0, 0)), mode="reflect")
    return padded.reshape(-1, _WINDOW, samples.shape[1])
