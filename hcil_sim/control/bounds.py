"""How far a command may go, whatever the filter believes.

The filter's beliefs rest on what the user has declared, which may be wrong by any factor. So the bounds rest on
the light that the camera has seen.
"""

import numpy as np

from hcil_sim.control.efc import ModalJacobian
from hcil_sim.control.frames import Frame
from hcil_sim.control.settings import ControllerSettings

_DITHER_OVER_LIGHT = 10.0
"""A dither as bright as the light already gets half of the information that any can, and this one 91%."""
_STEP_OVER_LIGHT = 4.0
"""In intensity. The longest step that a loop can need turns the whole field into its opposite."""
_LIGHT_MEMORY = 100.0
"""Frames, as for the dither's own measure of the speckles."""


class Bounds:
    """Intensities are means over the pixels, at unit exposure and flux."""

    def __init__(self, settings: ControllerSettings) -> None:
        self._settings = settings
        self._lower = np.where(settings.dead_actuators, 0, settings.lower_limit)
        self._upper = np.where(settings.dead_actuators, 0, settings.upper_limit)
        self._limited = bool(np.isfinite([self._lower, self._upper]).any())
        self._last_command = np.zeros(len(self._lower))
        self._last_field: np.ndarray | None = None
        self._measured: tuple[np.ndarray | None, float] = None, 0.0
        self._light = np.array([settings.initial_light, 0, 0])
        """In the last frame; in the darkest frames of late; and 1 once a frame has been seen."""

    @property
    def _started(self) -> bool:
        return bool(self._light[2])

    @property
    def _usual_light(self) -> float:
        return float(max(self._light[1], self._settings.initial_light))

    @property
    def brightest_dither(self) -> float:
        if self._settings.largest_dither is not None:
            return self._settings.largest_dither
        if not self._settings.guard:
            return np.inf
        return float(max(_DITHER_OVER_LIGHT * self._usual_light, self._settings.dither or 0))

    def within_limits(self, command: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(command, self._lower, self._upper)) if self._limited else command

    def step_to(self, wanted: np.ndarray, model: ModalJacobian) -> tuple[np.ndarray, np.ndarray]:
        """The next command and its field. A long step is shortened as a whole: clipping would scatter light."""
        if not np.isfinite(wanted).all():
            wanted = self._last_command
        field = model.field(wanted)
        share = self._allowed_share(wanted, field, model)
        if share == 1:
            return wanted, field
        command = self._last_command + share * (wanted - self._last_command)
        return command, model.field(command)

    def _allowed_share(self, wanted: np.ndarray, field: np.ndarray, model: ModalJacobian) -> float:
        largest = self._settings.largest_step
        if largest is not None:
            return 1 / max(float(np.max(np.abs(wanted - self._last_command) / largest)), 1)
        if not self._started:
            return 1.0
        intensity = self._step_intensity(field, model)
        allowed = _STEP_OVER_LIGHT * (self._light[0] + self.brightest_dither)
        return float(np.sqrt(allowed / intensity)) if intensity > allowed > 0 else 1.0

    def _step_intensity(self, field: np.ndarray, model: ModalJacobian) -> float:
        if self._last_field is None:
            self._last_field = model.field(self._last_command)
        if self._measured[0] is not field:  # It is asked for when the step is chosen, and when it is noted.
            change = (field - self._last_field).view(np.float32)
            self._measured = field, float(change @ change) / len(self._settings.dark_current)
        return self._measured[1]

    def note(self, command: np.ndarray, field: np.ndarray, frame: Frame, model: ModalJacobian) -> None:
        if frame.light is not None:
            # Light that the step may have made counts only slowly, or a dither would license itself.
            not_our_own = frame.light - _STEP_OVER_LIGHT * self._step_intensity(field, model)
            highest = max(self._usual_light * (1 + 1 / _LIGHT_MEMORY), not_our_own)
            self._light = np.array([frame.light, min(frame.light, highest), 1])
        self._last_command = command
        self._last_field = field

    def state(self) -> dict[str, np.ndarray]:
        return {"last_command": self._last_command, "light": self._light}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self._last_command = state["last_command"]
        self._light = state["light"]
        self._last_field = None
