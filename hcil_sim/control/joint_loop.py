"""The joint loop: one filter for all pixels, a deep control, and a dither that is chosen for the planet."""

from typing import Any

import numpy as np

from hcil_sim.control.bands import banded_prior
from hcil_sim.control.dither import JointDither
from hcil_sim.control.efc import ModalJacobian
from hcil_sim.control.frames import Frame
from hcil_sim.control.joint import JointFilter, joint_span
from hcil_sim.control.loop import Loop
from hcil_sim.control.phases import ActuatorPhases
from hcil_sim.control.planner import Planner
from hcil_sim.control.scatter import GainScatter
from hcil_sim.control.settings import ControllerSettings
from hcil_sim.core.conditions import Conditions
from hcil_sim.core.jacobian import Span, as_complex, expand, find_span

_RAMP_FRAMES = 60
"""The control comes in over these frames, since the first estimates are poor."""
_QUICK = 3e-4
"""The regularisation from frame to frame, in lock."""
_CAUTIOUS = 2e-2
"""And when the filter is upset."""
_FOLLOWING_FRAMES = 150
"""The weaker modes follow over that many frames. A wrong Jacobian scatters their large strokes, and the filter
can track only a slow scatter.
"""
_LONGEST_INTERVAL = {"darkness": 40, "planet": 80}
"""Frames between moves of the covariance. Under the brighter dither the information is steadier."""


class JointLoop(Loop):
    filter: JointFilter
    dither: JointDither

    def __init__(
        self, settings: ControllerSettings, generator: np.random.Generator, span: Span | None = None
    ) -> None:
        """A stored loop brings its `span`."""
        super().__init__(settings, generator)
        jacobian = settings.live_jacobian
        wavelengths = np.ones(1) if settings.wavelengths is None else settings.wavelengths
        self.span = span or joint_span(find_span(jacobian), wavelengths)
        self.phases = ActuatorPhases(self.span)
        self.model = self._turned_model()
        self.filter = JointFilter(
            self.span,
            banded_prior(settings.prior, jacobian),
            settings.modes,
            self.camera,
            settings.estimate_incoherent,
            settings.guard,
            _LONGEST_INTERVAL[settings.aim],
        )
        for_planet = settings.aim == "planet"
        in_a_band = len(jacobian) > 1
        self.dither = JointDither(self.filter, settings.dither, for_planet)
        self.planner = Planner(self.filter, settings) if for_planet and settings.dither is None else None
        self.scatter = GainScatter(self.span) if for_planet and in_a_band else None
        self.set_nominal(np.zeros(jacobian.shape[-1]))

    def _turned_model(self) -> ModalJacobian:
        return ModalJacobian(self.phases.stated * self.phases.turns, self.settings.regularization)

    @property
    def parts(self) -> list[Any]:
        return [*super().parts, self.phases, *filter(None, (self.planner, self.scatter))]

    def restore(self, state: dict[str, np.ndarray], nominal: np.ndarray) -> None:
        super().restore(state, nominal)
        self.model = self._turned_model()
        self.set_nominal(nominal)

    @property
    def field(self) -> np.ndarray:
        """Such that the stated Jacobian's field, added to it, gives the closed loop's."""
        if not self.phases.phases.any():
            return self.filter.field
        turned = self.nominal_field - self.phases.stated @ self.nominal.astype(np.complex64)
        return np.asarray(
            self.filter.field + as_complex(expand(self.filter.fields, turned.view(np.float32))).ravel()
        )

    def absorb_dig(self, counts: np.ndarray, probes: np.ndarray, conditions: Conditions) -> None:
        super().absorb_dig(counts, probes, conditions)
        self.dither.start_known()
        if self.planner:
            self.planner.note_dig(probes, conditions)

    def observe(self, frame: Frame, command_field: np.ndarray) -> None:
        dither = self.pending - self.bounds.within_limits(self.undithered())
        self.filter.update(
            frame.counts, command_field, frame.exposure, frame.flux, frame.interval, frame.passband
        )
        score = self.filter.score.view(np.complex64)
        information = self.phases.information(self.filter.slopes)
        if self.scatter:
            self.scatter.learn(self.phases.stated * self.phases.turns, dither, score, information)
        if self.phases.learn(dither, score, information):
            # The field at the present setting stays as the counts have shown it.
            before = self.nominal_field
            self.model = self._turned_model()
            self.set_nominal(self.nominal)
            self.filter.shift(before - self.nominal_field)

    def after_frame(self) -> None:
        if self.planner and self.planner.due(self.frames):
            self.dither.planned = self.planner.choose(
                self.frames, self.nominal, self.depth, self.dither.planned
            )
        if self.settings.recalibrate_every:
            super().after_frame()
        else:
            self._follow()

    @property
    def depth(self) -> float:
        """The α of the nominal setting."""
        return max(self.settings.regularization, self.scatter.regularization if self.scatter else 0)

    @property
    def _ramp(self) -> float:
        return min(self.frames / _RAMP_FRAMES, 1)

    def _follow(self) -> None:
        """Move the nominal setting toward the one that cancels the whole estimate."""
        regularization = self.depth
        if self.settings.aim == "planet" and regularization < _QUICK:
            # That aim goes so deep that a poor Jacobian would scatter more than the control takes away.
            caution = self.filter.caution[0]
            regularization = regularization ** (1 - caution) * _QUICK**caution
        target = self._ramp * self.model.conjugate(self.filter.estimate, regularization)
        step = (target - self.nominal) / _FOLLOWING_FRAMES
        self.set_nominal(self.bounds.within_limits(self.nominal + step))

    def control(self) -> np.ndarray:
        residual = self.filter.estimate + self.nominal_field
        quick = _QUICK * (_CAUTIOUS / _QUICK) ** self.filter.caution[0]
        step = self.model.conjugate(residual, max(self.settings.regularization, quick))
        return np.asarray(self.nominal + self._ramp * step)

    def draw_dither(self, control: np.ndarray) -> np.ndarray:
        return self.dither.draw(self.generator, self.model, control, self.frames, self.bounds.brightest_dither)
