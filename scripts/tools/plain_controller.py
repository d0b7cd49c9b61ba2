"""The controller's baseline: the appendix in dense float64, with batched matmul and inv."""

import numpy as np

from hcil_sim.control.efc import real_rows
from hcil_sim.core.ekf import INCOHERENT_INITIAL_VARIANCE, INCOHERENT_STEP_VARIANCE
from hcil_sim.core.prior import Prior


class PlainController:
    """The unguarded three-state filter and EFC with dither, without recalibration."""

    def __init__(
        self, jacobian: np.ndarray, dark_current: float, prior: Prior, dither: float, seed: int
    ) -> None:
        self._jacobian, pixels = real_rows(jacobian).astype(float), len(jacobian)
        normal = self._jacobian.T @ self._jacobian
        self._gain = np.linalg.solve(
            normal + 1e-4 * np.linalg.eigvalsh(normal)[-1] * np.eye(len(normal)), self._jacobian.T
        )
        self._dither, self._generator = np.sqrt(dither * pixels / np.trace(normal)), np.random.default_rng(seed)
        self._dark_current, self._drift_mean = dark_current, prior.drift_mean
        self._state = np.column_stack([prior.initial_mean, np.full(pixels, dark_current)])
        self._covariance, self._noise = np.zeros((2, pixels, 3, 3))
        self._covariance[:, :2, :2] = prior.initial_covariance
        self._covariance[:, 2, 2] = INCOHERENT_INITIAL_VARIANCE
        self._noise[:, :2, :2], self._noise[:, 2, 2] = prior.drift_covariance, INCOHERENT_STEP_VARIANCE

    def command(self) -> np.ndarray:
        dither = self._dither * self._generator.standard_normal(len(self._gain))
        self._command: np.ndarray = dither - self._gain @ self._state[:, :2].ravel()
        return self._command

    def update(self, counts: np.ndarray) -> None:
        self._state[:, :2] += self._drift_mean
        covariance = self._covariance + self._noise
        field = self._state[:, :2] + (self._jacobian @ self._command).reshape(-1, 2)
        expected = np.maximum(self._state[:, 2], self._dark_current) + np.sum(field**2, axis=1)
        h = np.column_stack([2 * field, np.ones(len(field))])[:, None, :]
        gain = (
            covariance
            @ h.swapaxes(1, 2)
            @ np.linalg.inv(h @ covariance @ h.swapaxes(1, 2) + expected[:, None, None])
        )
        self._state += gain[..., 0] * (counts - expected)[:, None]
        self._covariance = (np.eye(3) - gain @ h) @ covariance
