"""The paper's closed loop: filter, conjugate, dither, and now and then recalibrate."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hcil_sim.control.efc import ModalJacobian
from hcil_sim.control.ekf import PixelFilter
from hcil_sim.control.settings import check_settings
from hcil_sim.control.snapshot import Snapshot, read_snapshot, write_snapshot
from hcil_sim.io.errors import InputError


class MaintenanceController:
    """Holds a dark hole of N pixels with A actuators: call `command`, expose, call `update`, repeat.

    Intensities are photons per pixel per frame, and fields their square root. An argument given per
    pixel or per actuator may also be one value for all. A wrong argument raises `InputError`.

    Args:
        jacobian: (N, A) complex field per unit command.
        dark_current: (N,) known floor of the incoherent intensity.
        drift_covariance: (N, 2, 2) covariance of the field's (re, im) step per frame.
        initial_covariance: (N, 2, 2) covariance of the field at the start.
        dither: mean intensity that the random dither adds.
        seed: of the dither.
        drift_mean, initial_mean: (N, 2) means that go with the covariances.
        regularization: EFC's α, over the largest eigenvalue of GᵗG.
        recalibrate_every: frames between shifts of the nominal setting; 0 for never.
        estimate_incoherent: the three-state filter; if false, the intensity stays at the dark current.
        guard: recover pixels that lose lock and ignore wild counts; if false, the paper's filter.
        read_noise: (N,) electrons r.m.s.
        lower_limit, upper_limit: (A,) bounds on the command.
        dead_actuators: indices or (A,) mask of the actuators that do not move.
    """

    def __init__(
        self,
        jacobian: ArrayLike,
        dark_current: ArrayLike,
        drift_covariance: ArrayLike,
        initial_covariance: ArrayLike,
        dither: float = 0.5,
        seed: int | np.random.SeedSequence | None = None,
        *,
        drift_mean: ArrayLike = 0.0,
        initial_mean: ArrayLike = 0.0,
        regularization: float = 1e-4,
        recalibrate_every: int = 500,
        estimate_incoherent: bool = True,
        guard: bool = True,
        read_noise: ArrayLike = 0.0,
        lower_limit: ArrayLike = -np.inf,
        upper_limit: ArrayLike = np.inf,
        dead_actuators: Sequence[int] | np.ndarray = (),
    ) -> None:
        self._settings = settings = check_settings(locals())
        live = settings.live_jacobian
        self._model = ModalJacobian(live, settings.regularization)
        self._filter = PixelFilter(
            settings.prior, settings.dark_current, settings.read_noise, estimate_incoherent, guard
        )
        self._generator = np.random.default_rng(seed)
        self._dither_scale = np.sqrt(settings.dither * len(live) / np.sum(np.abs(live) ** 2, dtype=float))
        self._lower = np.where(settings.dead_actuators, 0, settings.lower_limit)
        self._upper = np.where(settings.dead_actuators, 0, settings.upper_limit)
        self._frames = 0
        self._pending: np.ndarray | None = None
        self._set_nominal(np.zeros(live.shape[1]))

    def command(self) -> np.ndarray:
        """(A,) offset from the initial dark-hole setting for the next frame; the same until `update`."""
        if self._pending is None:
            self._pending = np.clip(self._next_command(), self._lower, self._upper)
        return self._pending.copy()

    def update(self, counts: ArrayLike) -> None:
        """Take in the (N,) photons of the frame exposed with the last command. NaN is a missing sample."""
        if self._pending is None:
            raise InputError("update() has no command to go with these counts. Call command() first.")
        photons = np.ma.filled(np.asanyarray(counts, float), np.nan)
        if photons.shape != self.incoherent.shape:
            raise InputError(f"counts has shape {photons.shape}. Give {self.incoherent.shape}, one per pixel.")
        if np.isinf(photons).any():
            raise InputError("counts has infinite values. Mark missing samples with NaN.")
        self._filter.update(photons, self._model.field(self._pending))
        self._frames, self._pending = self._frames + 1, None
        if self._settings.recalibrate_every and self._frames % self._settings.recalibrate_every == 0:
            self._set_nominal(np.clip(self._control(), self._lower, self._upper))

    @property
    def field(self) -> np.ndarray:
        """(N,) estimate of the open-loop field, relative to the initial setting."""
        return self._filter.field

    @property
    def incoherent(self) -> np.ndarray:
        """(N,) the filter's running estimate of the incoherent intensity."""
        return self._filter.incoherent.copy()

    @property
    def recoveries(self) -> np.ndarray:
        """(N,) how often each pixel has lost lock and been restarted."""
        return self._filter.recoveries.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the settings and state, replacing `path` only once the new file is whole."""
        snapshot = Snapshot(
            vars(self._settings),
            self._filter.state,
            self._filter.recoveries,
            self._nominal,
            self._pending,
            self._frames,
            dict(self._generator.bit_generator.state),
        )
        write_snapshot(Path(path), snapshot)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "MaintenanceController":
        """A controller that goes on exactly where the saved one stood."""
        snapshot = read_snapshot(Path(path))
        controller = MaintenanceController(**snapshot.settings)
        controller._filter.state, controller._filter.recoveries = snapshot.filter, snapshot.recoveries
        controller._pending, controller._frames = snapshot.pending, snapshot.frames
        controller._generator.bit_generator.state = snapshot.generator
        controller._set_nominal(snapshot.nominal)
        return controller

    def _set_nominal(self, setting: np.ndarray) -> None:
        """The paper's recalibration. The filter keeps the initial origin, so its shift is held here."""
        self._nominal, self._nominal_field = setting, self._model.field(setting)

    def _control(self) -> np.ndarray:
        residual = self._filter.field + self._nominal_field
        return self._nominal + self._model.conjugate(residual, self._settings.regularization)

    def _next_command(self) -> np.ndarray:
        return self._control() + self._dither_scale * self._generator.standard_normal(len(self._nominal))
