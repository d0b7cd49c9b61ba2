"""A scenario and its model as the forecasts take them: arrays in photons, and a sample of the frames."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.core.jacobian import as_real
from hcil_sim.optics.model import OpticalModel
from hcil_sim.planning.bench import Bench
from hcil_sim.planning.field_knowledge import FieldKnowledge
from hcil_sim.planning.forecasts import bench_of
from hcil_sim.planning.open_loop import Light, Run
from hcil_sim.planning.places import Camera
from hcil_sim.simulation.bench import Seeds
from hcil_sim.simulation.dark_hole import prepare_dark_hole
from hcil_sim.simulation.drift import disturbances
from hcil_sim.simulation.scenario import Dig, Scenario
from hcil_sim.simulation.scene import IncoherentLight
from hcil_sim.simulation.schedule import plan
from hcil_sim.simulation.starlight import Starlight

_SAMPLED_FRAMES = 240
_DRAWS = 4
"""Of a random drift. The forecast is their mean."""
_MOST_ROLLS = 6
USUAL_ROLL = 13.0
"""Degrees to either side, as Roman rolls. It serves where a plan needs rolls, and the scenario has none."""
USUAL_REFERENCE_SHARE = 0.2
"""Of the frames, likewise. It is near the best for a star ten times as bright."""
_USUAL_CYCLES = 4


class Setting:
    def __init__(self, scenario: Scenario, model: OpticalModel | None) -> None:
        self.scenario = scenario
        self.star = Starlight(scenario, prepare_dark_hole(scenario.instrument, model))
        self.brightness = 1.0
        """The target's, over the scenario's star. Like `sky`, it is set before anything is asked."""
        self.sky = scenario.scene.zodi
        pixels = self.star.model._places()
        middle = pixels[np.argmin(np.abs(np.abs(pixels) - np.median(np.abs(pixels))))]
        self.camera = Camera(self.star.sky(middle))
        on_target_alone = replace(scenario, dig=Dig())
        moods = np.random.default_rng(Seeds.of(scenario.observation.seed).moods)
        self.conditions: Conditions = plan(on_target_alone, len(self.star.jacobian), moods)
        self._incoherent = IncoherentLight(on_target_alone, self.star, self.conditions)

    @cached_property
    def light(self) -> Light:
        detector = self.scenario.detector
        return Light(
            as_real(np.sqrt(self.brightness) * self.star.dug_field),
            self.scenario.scene.dark_current,
            self.sky,
            detector.excess_noise / detector.efficiency,
            (detector.read_noise / detector.efficiency) ** 2,
        )

    @cached_property
    def bench(self) -> Bench:
        """For the closed loop."""
        amplitude = float(np.sqrt(self.brightness))
        light = self.light
        return bench_of(
            amplitude * self.star.jacobian,
            amplitude * self.star.drift_modes(),
            amplitude * self.star.dug_field,
            light.dark,
            light.sky,
            wavelengths=self.star.model.wavelengths,
            read_noise=np.sqrt(light.read_variance),
            excess_noise=light.excess_noise,
            jacobian_error=self.scenario.control.jacobian_scatter,
        )

    @cached_property
    def knowledge(self) -> FieldKnowledge:
        return FieldKnowledge(self.bench.optics.span, self.light.static, self.bench.dark + self.bench.sky)

    def schedule(self, rolls: bool | None, needs_reference: bool) -> Conditions:
        """The scenario's, with rolls or without if that is said, and with the usual ones of what it lacks."""
        conditions = self.conditions
        phase = (np.arange(len(conditions.time)) + 0.5) * _USUAL_CYCLES / len(conditions.time) % 1
        if needs_reference and not conditions.reference.any():
            reference = phase < USUAL_REFERENCE_SHARE
            flux = conditions.flux * np.where(reference, self.scenario.schedule.reference_flux, 1)
            conditions = replace(conditions, reference=reference, flux=flux)
        if rolls is False:
            return replace(conditions, roll=0 * conditions.roll)
        if rolls and not np.ptp(conditions.roll[~conditions.reference]):
            on_target = np.cumsum(~conditions.reference) - 1
            turns = on_target * 2 * _USUAL_CYCLES // (on_target[-1] + 1)
            return replace(conditions, roll=np.where(turns % 2, USUAL_ROLL, -USUAL_ROLL))
        return conditions

    def run(self, conditions: Conditions, share: float = 1.0) -> Run:
        """With every stretch of the schedule shortened to that share."""
        view, rolls = _views(conditions)
        chosen, owner = _sample(view)
        times = conditions.time[0] + share * (conditions.time[chosen] - conditions.time[0])
        declared, hidden = zip(
            *(self._incoherent.by_knowledge(frame, conditions.reference[frame]) for frame in chosen)
        )
        return Run(
            share * np.bincount(owner, conditions.exposure),
            share * np.bincount(owner),
            conditions.flux[chosen],
            view[chosen],
            rolls,
            self._drifts(times, chosen),
            self.brightness * np.array(declared),
            self.brightness * np.array(hidden),
        )

    def _drifts(self, times: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """(d, N, 2L, t)."""
        drift = self.scenario.drift
        star = self.star
        is_random = drift.zernike_step_nm or drift.actuator_step_nm or drift.thermal_swing_nm
        fields = []
        for seed in range(_DRAWS if is_random else 1):
            generator = np.random.default_rng(seed)
            drawn = disturbances(drift, star.jacobian.shape[-1], generator, star.tabled[chosen], times)
            modes, actuators = (np.array(each, np.float32).T for each in zip(*drawn))
            field = star.mode_fields.astype(np.complex64) @ modes
            if drift.actuator_step_nm:
                field += star.jacobian @ actuators
            fields.append(as_real(np.float32(np.sqrt(self.brightness)) * field))
        return np.array(fields)


def _views(conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's, and their (V,) rolls. The reference star's comes last."""
    on_target = ~conditions.reference
    angles = conditions.roll[on_target]
    groups = np.floor((angles - angles.min()) / (np.ptp(angles) or 1) * (_MOST_ROLLS - 1e-6))
    groups = np.unique(groups, return_inverse=True)[1]
    rolls = np.bincount(groups, angles) / np.bincount(groups)
    view = np.full(len(on_target), len(rolls))
    view[on_target] = groups
    return view, rolls if on_target.all() else np.append(rolls, np.nan)


def _sample(view: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (t,) rising frames that stand for all, evenly within each view; and for each frame, which one."""
    stand_in = np.empty(len(view), int)
    for index in np.unique(view):
        frames = np.flatnonzero(view == index)
        count = -(-_SAMPLED_FRAMES * len(frames) // len(view))
        for stretch in np.array_split(frames, min(count, len(frames))):
            stand_in[stretch] = stretch[len(stretch) // 2]
    chosen, owner = np.unique(stand_in, return_inverse=True)
    return chosen, owner
