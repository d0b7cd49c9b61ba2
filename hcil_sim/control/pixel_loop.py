"""The paper's loop: a filter in each pixel, EFC, and a white dither."""

import numpy as np

from hcil_sim.control.bands import banded_prior
from hcil_sim.control.dither import WhiteDither
from hcil_sim.control.efc import ModalJacobian
from hcil_sim.control.frames import Frame
from hcil_sim.control.loop import Loop
from hcil_sim.control.settings import ControllerSettings
from hcil_sim.core.ekf import PixelFilter


class PixelLoop(Loop):
    filter: PixelFilter
    dither: WhiteDither

    def __init__(self, settings: ControllerSettings, generator: np.random.Generator) -> None:
        super().__init__(settings, generator)
        jacobian = settings.live_jacobian
        actuators = jacobian.shape[-1]
        self.model = ModalJacobian(jacobian.reshape(-1, actuators), settings.regularization)
        self.filter = PixelFilter(
            banded_prior(settings.prior, jacobian, settings.modes),
            settings.dark_current,
            settings.read_noise,
            settings.estimate_incoherent,
            settings.guard,
            settings.detector,
        )
        self.dither = WhiteDither(jacobian, settings.dither or 0.0)
        self.set_nominal(np.zeros(actuators))

    def observe(self, frame: Frame, command_field: np.ndarray) -> None:
        blind = self.camera.can_be_blinded and self.camera.blinded(frame.counts).any()
        control_field = self.model.field(self.undithered()) if blind else None
        self.filter.update(
            frame.counts,
            command_field,
            frame.exposure,
            frame.flux,
            control_field,
            frame.interval,
            frame.passband,
        )

    def control(self) -> np.ndarray:
        residual = self.filter.estimate + self.nominal_field
        return np.asarray(self.nominal + self.model.conjugate(residual, self.settings.regularization))

    def draw_dither(self, control: np.ndarray) -> np.ndarray:
        return self.dither.draw(self.generator)
