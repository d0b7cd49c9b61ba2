"""What all loops do in a frame: conjugate the estimate, dither, and take in the counts."""

from typing import Any

import numpy as np

from hcil_sim.control.bounds import Bounds
from hcil_sim.control.dig import dig_evidence
from hcil_sim.control.efc import ModalJacobian
from hcil_sim.control.frames import Frame
from hcil_sim.control.settings import ControllerSettings
from hcil_sim.core.conditions import Conditions
from hcil_sim.core.ekf import Camera
from hcil_sim.core.jacobian import Span


class Loop:
    """Its arguments have been checked. A subclass makes the `model`, the `filter` and the `dither`."""

    model: ModalJacobian
    filter: Any
    dither: Any
    span: Span | None = None
    """The filter's coordinates, if they are not the pixels."""

    def __init__(self, settings: ControllerSettings, generator: np.random.Generator) -> None:
        self.settings = settings
        self.generator = generator
        self.camera = Camera(settings.dark_current, settings.read_noise, settings.detector)
        self.bounds = Bounds(settings)
        self.frames = 0
        self.pending: np.ndarray | None = None
        """The command that has been given, and whose counts are still to come."""
        self._pending_field: np.ndarray | None = None
        self._pending_control: np.ndarray | None = None

    @property
    def parts(self) -> list[Any]:
        """Those with a state."""
        return [self.filter, self.dither, self.bounds]

    def state(self) -> dict[str, np.ndarray]:
        return {name: values for part in self.parts for name, values in part.state().items()}

    def restore(self, state: dict[str, np.ndarray], nominal: np.ndarray) -> None:
        for part in self.parts:
            part.restore(state)
        self.set_nominal(nominal)

    @property
    def field(self) -> np.ndarray:
        """(L N,) estimate of the open-loop field."""
        return np.asarray(self.filter.field)

    def command(self) -> np.ndarray:
        if self.pending is None:
            wanted = self.bounds.within_limits(self.next_command())
            self.pending, self._pending_field = self.bounds.step_to(wanted, self.model)
        return self.pending

    def replace_command(self, command: np.ndarray) -> None:
        """By the one that the mirrors really got."""
        self.pending = command
        self._pending_field = None

    def absorb_dig(self, counts: np.ndarray, probes: np.ndarray, conditions: Conditions) -> None:
        self.filter.absorb(*dig_evidence(self.settings.live_jacobian, counts, probes, conditions, self.camera))

    def update(self, frame: Frame) -> None:
        assert self.pending is not None
        field = self.model.field(self.pending) if self._pending_field is None else self._pending_field
        self.bounds.note(self.pending, field, frame, self.model)
        self.observe(frame, field)
        self.frames += 1
        self.pending = None
        self._pending_field = None
        self._pending_control = None
        self.after_frame()

    def observe(self, frame: Frame, command_field: np.ndarray) -> None:
        """Update the filter."""
        raise NotImplementedError

    def after_frame(self) -> None:
        every = self.settings.recalibrate_every
        if every and self.frames % every == 0:
            self.set_nominal(self.bounds.within_limits(self.control()))

    def set_nominal(self, setting: np.ndarray) -> None:
        """The paper's recalibration. The filter keeps the initial origin, so its shift is held here."""
        self.nominal = setting
        self.nominal_field = self.model.field(setting)

    def control(self) -> np.ndarray:
        """The command without its dither."""
        raise NotImplementedError

    def undithered(self) -> np.ndarray:
        """The control of the present frame, found once."""
        if self._pending_control is None:
            self._pending_control = self.control()
        return self._pending_control

    def next_command(self) -> np.ndarray:
        control = self.undithered()
        return np.asarray(control + self.draw_dither(control))

    def draw_dither(self, control: np.ndarray) -> np.ndarray:
        raise NotImplementedError
