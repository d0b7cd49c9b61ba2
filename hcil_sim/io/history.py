"""Reading a history file. Small datasets are checked on opening, large ones as they are read."""

from functools import cached_property
from pathlib import Path

import numpy as np

from hcil_sim.io.errors import InputError, require_dimensions
from hcil_sim.io.hdf5 import CheckedFile, Format, Shape
from hcil_sim.io.prior import require_covariance
from hcil_sim.io.sky import read_sky

HISTORY = Format("hcil-history", 1, "`hcil-estimate import` or `hcil-sim run`")
ALL = slice(None)
_JACOBIAN_ROWS = 1024


class History(CheckedFile):
    """An observation of T frames, N pixels and A actuators, optionally cut to its first frames.

    It has no accessor for `truth/`: scoring code asks for that by name.
    """

    def __init__(self, path: Path, frames: int | None = None) -> None:
        self._first = frames
        super().__init__(path, HISTORY)

    def _validate(self) -> None:
        stored, self.pixels = self.shape("counts", (None, None))
        self.actuators = self.shape("commands", (stored, None))[1]
        require_dimensions(stored, self.pixels, self.actuators, str(self.path))
        self.shape("jacobian", (self.pixels, self.actuators), kinds="c")
        if self._first is not None and self._first > stored:
            raise InputError(f"{self.path} has only {stored} frames. Lower --frames from {self._first}.")
        self.frames = self._first or stored
        for name, kinds in (("ekf/field", "c"), ("ekf/incoherent", "biuf")):
            if name in self:
                self.shape(name, (stored + 1, self.pixels), kinds=kinds)
        self.dark_current = self._per_pixel("dark_current")
        self.read_noise = self._per_pixel("read_noise") if "read_noise" in self else np.zeros(self.pixels)
        self.reference_intensity = self.optional("reference_intensity", (self.pixels,), finite=False)
        self.sky = read_sky(self, self.pixels)
        self.drift_covariance = self._covariance("prior/drift_covariance")
        self.initial_covariance = self._covariance("prior/initial_covariance")
        self.drift_mean, self.initial_mean = self._mean("prior/drift_mean"), self._mean("prior/initial_mean")
        for start in range(0, self.pixels, _JACOBIAN_ROWS):
            if not np.isfinite(self.jacobian(slice(start, start + _JACOBIAN_ROWS))).all():
                raise self.fault("'jacobian' is not finite", "Replace its NaN and infinite values.")

    def _per_pixel(self, name: str) -> np.ndarray:
        shapes: tuple[Shape, ...] = ((), (1,), (self.pixels,))
        values = self.required(name, *shapes)
        if (values < 0).any():
            raise self.fault(f"'{name}' is negative", "Give zero or more.")
        return np.broadcast_to(values, self.pixels)

    def _covariance(self, name: str) -> np.ndarray | None:
        covariance = self.optional(name, (self.pixels, 2, 2))
        if covariance is not None:
            require_covariance(covariance, f"{self.path}: '{name}'")
        return covariance

    def _mean(self, name: str) -> np.ndarray:
        mean = self.optional(name, (self.pixels, 2))
        return np.zeros((self.pixels, 2)) if mean is None else mean

    def counts(self, pixels: slice = ALL, frames: slice = ALL) -> np.ndarray:
        """(T, n) photons in single precision; NaN is a missing sample."""
        counts = self.read("counts", (slice(*frames.indices(self.frames)), pixels)).astype(np.float32)
        if np.isinf(counts).any():
            raise self.fault("'counts' has infinite values", "Mark missing samples with NaN.")
        return counts

    def jacobian(self, pixels: slice = ALL) -> np.ndarray:
        """(n, A) complex field per unit command."""
        return self.read("jacobian", pixels).astype(np.complex64, copy=False)

    @cached_property
    def commands(self) -> np.ndarray:
        """(T, A). A frame with no counts may lack its command, which is then taken as zero."""
        commands = self.read("commands", slice(self.frames)).astype(np.float32, copy=False)
        for frame in np.flatnonzero(~np.isfinite(commands).all(axis=1)):
            if not np.isnan(self.counts(frames=slice(frame, frame + 1))).all():
                raise self.fault(
                    f"'commands' is not finite in frame {frame}",
                    "Supply that command, or drop the frame by setting its counts to NaN.",
                )
            commands[frame] = 0
        return commands

    def trace(self, name: str, pixels: slice) -> np.ndarray | None:
        """(T+1, n) of the online filter's `field` or `incoherent`, or None if it was not recorded."""
        return self.read(f"ekf/{name}", (slice(self.frames + 1), pixels)) if f"ekf/{name}" in self else None
