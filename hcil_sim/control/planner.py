"""The joint loop's choice of dither: the forecast's, from what its filter has learned so far."""

from functools import cached_property

import numpy as np

from hcil_sim.control.joint import JointFilter
from hcil_sim.control.settings import ControllerSettings
from hcil_sim.planning.bench import Bench, Optics, main_modes, optics_of
from hcil_sim.planning.design import with_dither
from hcil_sim.planning.plan import Plan

_FIRST, _LATER_BY = 100, 5
"""The frame of the first plan, by which the filter knows the field and the sky; and the ratio to the next."""
_PLACES = 2
_JACOBIAN_ERROR = 0.1
"""The usual error of a calibration. A drift of 10 nm outdates a Jacobian by as much."""
_ROOM = 3.0
"""Standard deviations of the dither that must fit between a usual actuator's setting and its limits."""


class Planner:
    def __init__(self, tracker: JointFilter, settings: ControllerSettings) -> None:
        self._filter, self._settings = tracker, settings

    @cached_property
    def _optics(self) -> Optics:
        return optics_of(self._filter.span, _PLACES)

    def due(self, frame: int) -> bool:
        return any(frame == _FIRST * _LATER_BY**power for power in range(12))

    def choose(self, frame: int, nominal: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The dither's intensity and whitening, sought from the `last`."""
        settings, tracker = self._settings, self._filter
        room = np.minimum(settings.upper_limit - nominal, nominal - settings.lower_limit)
        dark = float(np.median(settings.dark_current))
        bench = Bench(
            self._optics,
            tracker.mean,
            main_modes(tracker.drift),
            max(float(np.median(tracker.level)) - dark, 1e-3 * tracker.unresolved),
            dark + float(np.median(settings.read_noise)) ** 2 / settings.excess_noise,
            settings.excess_noise,
            _JACOBIAN_ERROR,
            float(np.median(room[~settings.dead_actuators])) / _ROOM or np.inf,
        )
        plan = Plan(
            max(settings.planned_frames, frame),
            regularization=settings.regularization or 1e-12,
            recalibrate_every=settings.recalibrate_every,
        )
        plan = with_dither(bench, plan, (last[0] or bench.sky + bench.dark, last[1]))
        return np.array([plan.dither, plan.whitening])
