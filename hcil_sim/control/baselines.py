"""The controllers that the paper compares its own with."""

from typing import Any

import numpy as np

from hcil_sim.control.loop import Loop
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.control.pixel_loop import PixelLoop
from hcil_sim.control.probing import design_probes
from hcil_sim.control.settings import ControllerSettings
from hcil_sim.control.snapshot import Snapshot
from hcil_sim.core.prior import isotropic

_PROBE_PAIRS = 4


class _OpenLoop(PixelLoop):
    def control(self) -> np.ndarray:
        return self.nominal


class OpenLoopController(MaintenanceController):
    """Corrects nothing. It still dithers if asked to, and its filter still watches."""

    def _make_loop(self, generator: np.random.Generator, stored: Snapshot | None) -> Loop:
        return _OpenLoop(self._settings, generator)


class _ProbeLoop(PixelLoop):
    def __init__(self, settings: ControllerSettings, generator: np.random.Generator) -> None:
        """Its dither is the mean intensity that a probe adds."""
        super().__init__(settings, generator)
        bands, pixels, _ = settings.live_jacobian.shape
        unit_probes = design_probes(self.model, bands * pixels, _PROBE_PAIRS, generator)
        self._probes = np.sqrt((settings.dither or 0) * pixels / (bands * pixels)) * unit_probes
        self._held = self.nominal

    def next_command(self) -> np.ndarray:
        cycle, step = divmod(self.frames, 3)
        if step == 0:
            self._held = self.control()
        return np.asarray(self._held + (0, 1, -1)[step] * self._probes[cycle % len(self._probes)])


class ProbeController(MaintenanceController):
    """The 1-probe EKF: an unprobed frame, a conjugate pair of probes, then one correction.

    Its filter has no model of the drift. As in a filter for digging, its only process noise is an
    uncertainty of the actuators, without which its gain would fall to zero.
    """

    def __init__(self, jacobian: np.ndarray, intensity: float, process_noise: float, **arguments: Any) -> None:
        """`intensity` is what a probe adds, `process_noise` the variance per frame; both are pixel means."""
        rows = np.sum(np.abs(jacobian) ** 2, axis=-1, dtype=float)
        reach = rows.reshape(-1, rows.shape[-1]).sum(axis=0)
        arguments.update(drift_covariance=isotropic(process_noise * reach / reach.mean()), drift_mean=0.0)
        super().__init__(jacobian, dither=intensity, **arguments)

    def _make_loop(self, generator: np.random.Generator, stored: Snapshot | None) -> Loop:
        return _ProbeLoop(self._settings, generator)
