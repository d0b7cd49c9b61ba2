"""The statistics of the open-loop field: the paper's μ, Σ, μ₀ and Σ₀."""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.errors import InputError


class Prior(NamedTuple):
    """A random walk of (re, im) in each pixel, in photons per frame and their square root."""

    drift_covariance: np.ndarray
    """(N, 2, 2), per frame."""
    initial_covariance: np.ndarray
    """(N, 2, 2)."""
    drift_mean: np.ndarray
    """(N, 2), per frame."""
    initial_mean: np.ndarray
    """(N, 2)."""

    def select(self, pixels: slice | np.ndarray) -> "Prior":
        return Prior(*(part[pixels] for part in self))


def isotropic(total_variance: np.ndarray) -> np.ndarray:
    """(N, 2, 2) covariances with the given (N,) traces and no preferred phase."""
    return total_variance[:, None, None] / 2 * np.eye(2)


def as_pairs(field: np.ndarray) -> np.ndarray:
    """A complex array with (re, im) on a new last axis."""
    return np.stack([field.real, field.imag], axis=-1)


def require_covariance(covariance: np.ndarray, source: str) -> None:
    """Refuse (N, 2, 2) matrices that are not covariances, allowing for single-precision rounding."""
    slack = 1e-5 * np.abs(covariance).max(axis=(1, 2))
    faults = {
        "not symmetric": np.abs(covariance[:, 0, 1] - covariance[:, 1, 0]) > slack,
        "indefinite (it has a negative eigenvalue)": np.linalg.eigvalsh(covariance)[:, 0] < -slack,
    }
    for fault, where in faults.items():
        if where.any():
            raise InputError(
                f"{source} is {fault} at pixel {where.argmax()}. "
                "Give symmetric positive semi-definite covariances of (re, im)."
            )
