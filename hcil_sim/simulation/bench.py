"""A simulated bench: it takes a command and gives a frame, as a real one does. It also keeps the truth."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hcil_sim.control.dither import WhiteDither
from hcil_sim.core.conditions import Conditions
from hcil_sim.core.starlight_model import AMOUNTS
from hcil_sim.simulation.detector import PhotonCounter
from hcil_sim.simulation.drift import Disturbance, before_the_start, disturbances
from hcil_sim.simulation.hardware import Driver, Sensor
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.scene import IncoherentLight
from hcil_sim.simulation.schedule import plan
from hcil_sim.simulation.starlight import Starlight


class Seeds(NamedTuple):
    """Each has a random stream of its own, so that one seed gives the same drift under every controller."""

    drift: np.random.SeedSequence
    dither: np.random.SeedSequence
    photons: np.random.SeedSequence
    calibration: np.random.SeedSequence
    moods: np.random.SeedSequence
    dig: np.random.SeedSequence
    flat: np.random.SeedSequence
    probes: np.random.SeedSequence

    @staticmethod
    def of(seed: int) -> "Seeds":
        return Seeds(*np.random.SeedSequence(seed).spawn(len(Seeds._fields)))


class Truth(NamedTuple):
    """Of one frame."""

    field: np.ndarray
    """(L, N)."""
    speckles: np.ndarray
    """(N,) their intensity, with the jitter's glow."""
    zernikes: np.ndarray


class SimulatedBench:
    def __init__(self, scenario: Scenario, star: Starlight, seeds: Seeds) -> None:
        bands, pixels, actuators = star.jacobian.shape
        self._scenario = scenario
        self._star = star
        self.conditions: Conditions = plan(scenario, bands, np.random.default_rng(seeds.moods))
        """Of the dig's frames, and then of the observation's."""
        self.light = IncoherentLight(scenario, star, self.conditions)
        self.sensor = Sensor(scenario.detector, star.model.mask, np.random.default_rng(seeds.flat))
        self.truths: list[Truth] = []
        """Of the frames since this was last emptied. Only the history's `truth/` is made of it."""
        self._frame = 0
        self._driver = Driver(scenario.control)
        self._detector = PhotonCounter(
            scenario.detector, scenario.observation.frames, pixels, np.random.default_rng(seeds.photons)
        )
        self._drift = disturbances(
            scenario.drift,
            actuators,
            np.random.default_rng(seeds.drift),
            star.tabled,
            self.conditions.time[scenario.dig.frames :],
        )
        self._dig_generator = np.random.default_rng(seeds.dig)
        self._probes = np.random.default_rng(seeds.probes)
        self._probe_size = WhiteDither(star.jacobian, scenario.schedule.reference_dither).scale
        self._in_use = self.conditions.in_use

    def dig(self) -> Iterator[dict[str, Any]]:
        """The dig's last frames, each with its probe as its command. They come before any other."""
        scenario = self._scenario
        _, pixels, actuators = self._star.jacobian.shape
        drift, probes, photons = self._dig_generator.spawn(3)
        intervals = np.diff(self.conditions.time)[: scenario.dig.frames]
        camera = PhotonCounter(replace(scenario.detector, dropped_frames=0, dead_pixels=0), 0, pixels, photons)
        camera.dead = self._detector.dead
        size = WhiteDither(self._star.jacobian, scenario.dig.probe_intensity).scale
        earlier = before_the_start(scenario.drift, self._star.tabled.shape[1], actuators, intervals, drift)
        probe = np.zeros(actuators)
        for frame, disturbance in enumerate(earlier):
            probe = -probe if frame % 2 else size * probes.standard_normal(actuators)
            yield self._expose(probe, disturbance, camera) | {"command": probe}

    def __call__(self, command: np.ndarray) -> dict[str, Any]:
        """The next frame's counts and conditions. On the reference star the bench may add probes."""
        if not (self._probe_size and self.conditions.reference[self._frame]):
            return self._expose(command, next(self._drift), self._detector)
        probed = command + self._probe_size * self._probes.standard_normal(len(command))
        return self._expose(probed, next(self._drift), self._detector) | {"command": probed}

    def _expose(self, command: np.ndarray, disturbance: Disturbance, camera: PhotonCounter) -> dict[str, Any]:
        scenario = self._scenario
        conditions = self.conditions
        frame = self._frame
        self._frame += 1
        since_the_dig = frame - scenario.dig.frames
        flux = conditions.flux[frame]
        passband = conditions.passband[frame].astype(np.float32)

        slide = self.sensor.slide(max(since_the_dig, 0) / scenario.observation.frames)
        field = self._star.field(self._driver.shape(command.astype(np.float32)), disturbance, slide)
        starlight = np.sum(passband[:, None] * (field.real**2 + field.imag**2), axis=0)
        speckles = (starlight + passband.mean() * self.light.glow(frame)).astype(np.float32)
        self.truths.append(Truth(field, speckles, disturbance.zernikes))

        steady = self.light.steady(conditions.roll[frame], flux * passband.mean(), conditions.reference[frame])
        electrons = self.sensor.electrons(flux * speckles, steady, scenario.scene.dark_current, slide)
        counts = camera.expose(conditions.exposure[frame] * electrons, since_the_dig)
        told = {name: getattr(conditions, name)[frame] for name in self._in_use}
        if AMOUNTS in self.light.declared:
            told[AMOUNTS] = self.light.declared[AMOUNTS][frame]
        return {"counts": counts, **told}
