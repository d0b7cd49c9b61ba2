"""The time between frames, as far as it can be believed."""

import numpy as np

from hcil_sim.control.settings import ControllerSettings
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError

_LONGEST_GAP = 1e6
"""Frames. That is twelve days of frames of a second, and far less than the seconds since 1970."""
_DRIFT_OVER_LIGHT = 4.0
"""The field cannot have moved further than from one that is as bright as this frame's to its opposite."""
_USUAL_PACE = (0.02, 20.0)
"""The interval over the exposure. Frames cannot overlap, and a camera is seldom idle 95% of the time."""
_PATIENCE = 3
"""Odd intervals in a row. One is a slew, and two may be a slew and a roll."""


class Clock:
    def __init__(self, settings: ControllerSettings) -> None:
        self._frame_length = settings.frame_seconds or 1.0
        self._in_seconds = settings.frame_seconds is not None
        self._drift = float(np.trace(settings.drift_covariance, axis1=1, axis2=2).mean())
        self._initial_light = settings.initial_light
        self._checked = settings.bounded
        self.time: float | None = None
        """Of the last frame, in the user's unit."""
        self._least_light = np.inf
        self._odd_intervals = 0
        self._warned = False

    def interval(self, time: float | None, exposure: float, light: float | None) -> float:
        """The frames of drift since the last, to a frame with that mean `light`. It changes nothing."""
        interval = self._stated_interval(time)
        if interval <= 0:
            raise InputError(
                f"time is {time:.15g}, but the last frame's was {self.time:.15g}. Times must rise."
            )
        if interval > _LONGEST_GAP:
            raise InputError(f"{self._described(time)}, which cannot be meant. {self._mend}")
        if interval <= 1 or not self._checked:
            return interval
        drift = interval * self._drift
        outshines = drift > _DRIFT_OVER_LIGHT * max(self._least_light, self._initial_light)
        if outshines and self._is_odd(interval, exposure) and self._odd_intervals + 1 >= _PATIENCE:
            raise InputError(
                f"{self._described(time)}, as in the frames before. The drift would then add {drift:.3g} "
                f"photons from one frame to the next, which no loop could hold. {self._mend}"
            )
        most_drift = _DRIFT_OVER_LIGHT * max(light or 0, self._initial_light)
        return interval if drift <= most_drift else max(most_drift / self._drift, 1.0)

    def advance(self, time: float | None, exposure: float, light: float | None) -> None:
        if light is not None:
            self._least_light = min(self._least_light, light)
        odd = self._is_odd(self._stated_interval(time), exposure)
        self._odd_intervals = self._odd_intervals + 1 if odd else 0
        if self._odd_intervals >= _PATIENCE and not self._warned:
            log.warning(f"{self._described(time)}, as in the frames before. {self._mend}")
            self._warned = True
        if time is not None:
            self.time = time
        elif self.time is not None:
            self.time += self._frame_length

    def _stated_interval(self, time: float | None) -> float:
        return 1.0 if time is None or self.time is None else (time - self.time) / self._frame_length

    def _is_odd(self, interval: float, exposure: float) -> bool:
        fastest, slowest = _USUAL_PACE
        return not fastest * min(exposure, 1) <= interval <= slowest * max(exposure, 1)

    def _described(self, time: float | None) -> str:
        return (
            f"time is {time:.15g} and the last was {self.time:.15g}, which puts them "
            f"{self._stated_interval(time):.3g} frames apart"
        )

    @property
    def _mend(self) -> str:
        unit = "in seconds" if self._in_seconds else "in frames, or in seconds with frame_seconds"
        return f"Give all times, the dig's too, from one origin and {unit}."
