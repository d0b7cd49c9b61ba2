"""The ways to observe, each with the error that it gives a faint planet's flux."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from hcil_sim.core.errors import InputError
from hcil_sim.planning.bench import Bench, with_patches_at
from hcil_sim.planning.design import descend, with_dither
from hcil_sim.planning.flux_error import budget
from hcil_sim.planning.loop import hold
from hcil_sim.planning.open_loop import Dither, Errors, Run, errors_of, flux_variances
from hcil_sim.planning.places import Ring
from hcil_sim.planning.plan import Plan, with_usual_control
from hcil_sim.planning.setting import Setting
from hcil_sim.simulation.scenario import Scenario

Way = Literal["closed loop", "dither", "probes", "none"]
WAYS: dict[Way, str] = {
    "closed loop": "a closed loop",
    "dither": "an open loop with a dither throughout",
    "probes": "probes on the reference star alone",
    "none": "no dither at all",
}
_PATCHES = 2
"""In a ring, for the closed loop."""
_DITHER_STEP = 2.0


class Strategy:
    """A length is a multiple of the scenario's."""

    def __init__(self, setting: Setting, way: Way, rolls: bool | None, ring: Ring) -> None:
        """It is made for a planet in that ring. With `rolls` of None, the scenario decides."""
        self.setting = setting
        self.way = way
        self.ring = ring
        self.schedule = setting.schedule(
            rolls, needs_reference=way == "probes" or (way == "none" and rolls is not None)
        )
        if self.schedule.reference.all():
            raise InputError("The schedule has no frame of the target. Check its reference frames.")
        self.run: Run = setting.run(self.schedule)
        self.rolls = bool(self.run.on_target.sum() > 1)

    @property
    def dither(self) -> float:
        """Its mean intensity, or the probes'."""
        raise NotImplementedError

    def variances(self, ring: Ring, length: float) -> np.ndarray:
        """(m,) at the ring's places."""
        raise NotImplementedError

    @cached_property
    def error(self) -> float:
        """In its own ring, after the scenario's length."""
        return float(np.sqrt(self.variances(self.ring, 1.0).mean()))

    @property
    def relative_time(self) -> float:
        """The telescope time that this error costs, over a perfect coronagraph's on the target's frames."""
        light = self.setting.light
        noise = light.excess_noise * (light.dark + light.sky) + light.read_variance
        frames = self.setting.conditions.exposure[~self.setting.conditions.reference].sum()
        return float(self.error**2 / np.mean(noise / (frames * np.sum(self.ring.images**2, axis=1))))

    @property
    def target_exposure(self) -> float:
        return float(self.schedule.exposure[~self.schedule.reference].sum())

    @cached_property
    def incoherent(self) -> np.ndarray:
        """(N,) the target's mean starlight that no dither beats with."""
        on_target = self.run.on_target[self.run.view]
        return np.asarray(np.mean((self.run.declared + self.run.hidden)[on_target], axis=0))


class OpenLoop(Strategy):
    """A longer time is spent in further visits, and a shorter one on a visit that is shorter throughout."""

    def __init__(
        self, setting: Setting, way: Way, rolls: bool | None, ring: Ring, dither: Dither | None = None
    ) -> None:
        """By default the dither is the best."""
        super().__init__(setting, way, rolls, ring)
        self._errors = cache(self._errors_of)
        self._dither = dither or self._best_dither()

    @property
    def dither(self) -> float:
        return self._dither.on_target or self._dither.on_reference

    def _best_dither(self) -> Dither:
        if self.way == "none":
            return Dither(0, 0)

        def with_intensity(intensity: float) -> Dither:
            return Dither(intensity * (self.way == "dither"), intensity)

        def cost(intensity: float) -> float:
            errors = self._errors(with_intensity(intensity), 1.0)
            return float(np.log(flux_variances(errors, self.run.rolls, self.ring, self.setting.camera).mean()))

        light = self.setting.light
        usual = float(np.mean(np.sum(light.static**2, axis=1))) + light.dark + light.sky
        return with_intensity(descend(cost, usual, _DITHER_STEP))

    def _errors_of(self, dither: Dither, share: float) -> Errors:
        setting = self.setting
        run = self.run if share == 1 else setting.run(self.schedule, share)
        return errors_of(run, setting.light, dither, setting.knowledge, setting.camera)

    def variances(self, ring: Ring, length: float) -> np.ndarray:
        errors = self._errors(self._dither, min(length, 1.0))
        return flux_variances(errors, self.run.rolls, ring, self.setting.camera, max(length, 1.0))


class ClosedLoop(Strategy):
    """The frames of a reference star count as a dig's."""

    def __init__(self, setting: Setting, rolls: bool | None, ring: Ring, plan: Plan) -> None:
        super().__init__(setting, "closed loop", rolls, ring)
        reference = self.schedule.reference
        if reference.any() and not plan.dig_frames:
            flux = float(np.mean((self.schedule.flux * self.schedule.exposure)[reference]))
            plan = replace(plan, dig_frames=int(reference.sum()), dig_flux=flux, filters=1)
        self._bench = cache(self._bench_at)
        plan = with_usual_control(plan, len(setting.star.jacobian))
        self._plan = with_dither(self._bench(ring.separation), self._at(plan, ring, 1.0))

    @property
    def dither(self) -> float:
        return self._plan.dither or 0.0

    def _bench_at(self, separation: float) -> Bench:
        ring = self.setting.camera.ring(separation)
        bench = with_patches_at(self.setting.bench, ring.pixels[:: -(-len(ring.pixels) // _PATCHES)])
        weights = np.sum(ring.images**2, axis=0)
        return bench._replace(sky=bench.sky + float(np.average(self.incoherent, weights=weights)))

    def _at(self, plan: Plan, ring: Ring, length: float) -> Plan:
        half_turn = np.radians(np.ptp(self.run.rolls[self.run.on_target])) / 2
        return replace(
            plan,
            frames=max(round(length * self.target_exposure), 1),
            roll_shift=float(2 * ring.separation * abs(np.sin(half_turn))),
        )

    def variances(self, ring: Ring, length: float) -> np.ndarray:
        bench = self._bench(ring.separation)
        plan = self._at(self._plan, ring, length)
        if self.schedule.reference.any():
            plan = replace(plan, dig_frames=round(length * plan.dig_frames))
        held = hold(bench, plan)
        if held.error > self.dither:
            return np.full(len(ring.images), np.inf)
        parts = budget(bench, plan, held)
        # The patches' planets are as wide as a speckle. The model's own image sets the scale.
        powers = np.sum(ring.images**2, axis=1)
        perfect = bench.excess_noise * (bench.sky + bench.dark) / (length * self.target_exposure * powers)
        return np.asarray(perfect * parts.total / parts.perfect + self._passing_for_sky(ring))

    def _passing_for_sky(self, ring: Ring) -> float:
        """The variance from undeclared starlight, which only a second view tells from a planet."""
        if len(self.run.rolls) > 1 or self._plan.dig_frames:
            return 0.0
        hidden = self.run.hidden.mean(axis=0)
        fluxes = ring.images @ (hidden - np.median(hidden)) / np.sum(ring.images**2, axis=1)
        return float(np.mean(fluxes**2))


def scenario_plan(scenario: Scenario) -> Plan:
    """What `hcil-sim run` would do."""
    control = scenario.control
    dig = scenario.dig
    if control.controller not in ("ekf", "joint"):
        raise InputError(f"control.controller is {control.controller!r}. A plan is for ekf or joint.")
    joint = control.controller == "joint"
    separation = np.hypot(scenario.scene.planet_x, scenario.scene.planet_y)
    return Plan(
        frames=scenario.observation.frames,
        method="joint" if joint else "pixel",
        dither=control.intensity or (None if joint else 0.0),
        regularization=(control.joint_regularization or None) if joint else control.regularization,
        recalibrate_every=None if joint else control.recalibrate_every,
        dig_frames=dig.frames,
        dig_flux=dig.flux * dig.exposure,
        dig_probe=dig.probe_intensity,
        slew=dig.slew_time,
        filters=dig.filters,
        roll_shift=float(2 * separation * abs(np.sin(np.radians(scenario.schedule.roll_deg)))),
    )


def _brightened(plan: Plan, brightness: float) -> Plan:
    """The scenario gives intensities for its own star, and a command makes more light of a brighter one."""
    return replace(plan, dither=plan.dither and brightness * plan.dither, dig_probe=brightness * plan.dig_probe)


def as_planned(setting: Setting, ring: Ring) -> Strategy:
    """The scenario's own."""
    scenario = setting.scenario
    if scenario.control.controller != "open-loop":
        return ClosedLoop(setting, None, ring, _brightened(scenario_plan(scenario), setting.brightness))
    throughout = setting.brightness * scenario.control.open_loop_dither
    probes = setting.brightness * scenario.schedule.reference_dither
    way: Way = "dither" if throughout else "probes" if probes else "none"
    return OpenLoop(setting, way, None, ring, Dither(throughout, throughout + probes))


def at_its_best(setting: Setting, way: Way, rolls: bool, ring: Ring) -> Strategy:
    if way != "closed loop":
        return OpenLoop(setting, way, rolls, ring)
    scenario = setting.scenario
    joint = replace(scenario, control=replace(scenario.control, controller="joint", joint_dither=0.0))
    return ClosedLoop(setting, rolls, ring, _brightened(scenario_plan(joint), setting.brightness))
