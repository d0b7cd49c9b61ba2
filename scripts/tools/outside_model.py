"""The closed loop on another simulator's linear model. Usage: outside_model MODEL.npz FRAMES HISTORY.h5

The npz file holds `jacobian`, drift `modes`, initial `field`, `planet` and `mask`, in one wavelength or at
several `wavelengths`. The scales are those of the history that comes with the Lyot model.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hcil_sim import MaintenanceController
from hcil_sim.core.history_writer import Header, stream_history
from hcil_sim.core.prior import as_pairs
from hcil_sim.core.sky import Sky

_DARK, _ZODI, _PLANET = 0.2, 0.15, 0.25
_BATCH = 1000


class Trial(NamedTuple):
    seed: int
    dither: float | None
    """None leaves it to the joint loop."""
    guard: bool = True
    drift: float = 1.0
    """Over the usual step."""
    gain: float = 1.0
    scatter: float = 0.0
    broadband: bool = False
    known_modes: bool = False


def scaled_fields(
    model: Mapping[str, np.ndarray], jacobian: str, broadband: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The (L,) wavelengths, the (L, N, ·) array named `jacobian` and the modes, and the (L, N) field."""
    wavelengths, pixels = model.get("wavelengths", np.ones(1)), len(model["planet"])
    bands = slice(None) if broadband else slice(len(wavelengths) // 2, len(wavelengths) // 2 + 1)
    share = np.sqrt(len(wavelengths) / len(wavelengths[bands]))
    reach, modes, field = (
        scale * share * model[name].reshape(len(wavelengths), pixels, -1)[bands]
        for name, scale in ((jacobian, 1), ("modes", 0.08), ("field", 0.6))
    )
    return wavelengths[bands], reach, modes, field[..., 0]


def drift_covariance(modes: np.ndarray) -> np.ndarray:
    """(N, 2, 2) of (L, N, r) modes."""
    return np.asarray(np.sum(as_pairs(modes).swapaxes(2, 3) @ as_pairs(modes), axis=0))


class OutsideLoop:
    def __init__(self, path: str, trial: Trial) -> None:
        with np.load(path) as model:
            self.mask, self.incoherent = model["mask"].astype(bool), _DARK + _ZODI + _PLANET * model["planet"]
            wavelengths, jacobian, modes, self._field = scaled_fields(model, "jacobian", trial.broadband)
        self.jacobian, self._modes = jacobian.astype(np.complex64), trial.drift * modes
        drift, dithers, photons, errors = np.random.SeedSequence(trial.seed).spawn(4)
        self._drift, self._detector = np.random.default_rng(drift), np.random.default_rng(photons)
        self._amplitudes = np.zeros(self._modes.shape[-1])
        scatter = trial.scatter * np.random.default_rng(errors).standard_normal(jacobian.shape[-1])
        covariance = drift_covariance(self._modes)
        self.controller = MaintenanceController(
            *(jacobian * trial.gain * (1 + scatter), _DARK, covariance, 0.2 * np.eye(2), trial.dither, dithers),
            guard=trial.guard,
            method="joint" if trial.dither is None else "pixel",
            wavelengths=wavelengths,
            drift_modes=self._modes if trial.known_modes else None,
        )

    def observe(self, frames: int) -> dict[str, np.ndarray]:
        """The next frames, named as in a history."""
        rows = zip(*(self._frame() for _ in range(frames)))
        return dict(zip(("commands", "counts", "truth/mean_speckle_intensity"), map(np.array, rows)))

    def _frame(self) -> tuple[np.ndarray, np.ndarray, float]:
        self._amplitudes += self._drift.standard_normal(len(self._amplitudes))
        command = self.controller.command().astype(np.float32)
        field = self._field + self._modes @ self._amplitudes + self.jacobian @ command.astype(np.complex64)
        speckles = np.minimum(np.sum(np.abs(field) ** 2, axis=0), 1e15)
        counts = self._detector.poisson(speckles + self.incoherent)
        self.controller.update(counts)
        return command, counts.astype(np.float32), speckles.mean()


def main(model: str, frames: int, history: Path) -> None:
    loop = OutsideLoop(model, Trial(0, 0.5))
    datasets = {"jacobian": loop.jacobian[0], "dark_current": _DARK, "truth/incoherent": loop.incoherent}
    with stream_history(history, Header(datasets, Sky(loop.mask))) as append:
        for done in range(0, frames, _BATCH):
            append(loop.observe(min(_BATCH, frames - done)))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
