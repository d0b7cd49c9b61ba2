"""The controllers that the paper compares its own with."""

from typing import Any

import numpy as np

from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.control.probing import design_probes
from hcil_sim.core.prior import isotropic

_PROBE_PAIRS = 4


class OpenLoopController(MaintenanceController):
    """Corrects nothing. It still dithers if asked to, and its filter still watches."""

    def _control(self) -> np.ndarray:
        return self._nominal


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
        super().__init__(jacobian, **arguments)
        self._probes = np.sqrt(intensity * reach.size / rows.size) * design_probes(
            self._model, rows.size, _PROBE_PAIRS, self._generator
        )
        self._held = self._nominal

    def _next_command(self) -> np.ndarray:
        cycle, step = divmod(self._frames, 3)
        if step == 0:
            self._held = self._control()
        return self._held + (0, 1, -1)[step] * self._probes[cycle % len(self._probes)]
