"""The observation loop: drift, command, expose, update, record."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hcil_sim.control.baselines import OpenLoopController, ProbeController
from hcil_sim.control.dither import WhiteDither
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.core.history_writer import BATCH_FRAMES, Batch, Header
from hcil_sim.core.sky import Sky
from hcil_sim.core.starlight_model import AMOUNTS, IMAGES, MODES
from hcil_sim.dark_hole import prepare_dark_hole
from hcil_sim.detector import PhotonCounter
from hcil_sim.drift import Disturbance, before_the_start, disturbances
from hcil_sim.hardware import Driver, Sensor
from hcil_sim.scenario import Scenario
from hcil_sim.scenario_file import to_toml
from hcil_sim.scene import IncoherentLight
from hcil_sim.schedule import plan
from hcil_sim.starlight import Starlight


class Simulation:
    """One scenario. Drift, dither, photons, calibration, schedule and dig each have a random stream."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, control = scenario, scenario.control
        seeds = np.random.SeedSequence(scenario.observation.seed).spawn(8)
        drift, dither, photons, calibration, moods, dig, flat, probes = seeds
        self._hole = prepare_dark_hole(scenario.instrument)
        self.contrast = float(self._hole.contrast.mean())
        self._star = Starlight(scenario, self._hole)
        self._prior, self._light = self._star.prior(), IncoherentLight(scenario, self._star)
        bands, pixels, actuators = self._star.jacobian.shape
        self._conditions = plan(scenario, bands, np.random.default_rng(moods))
        self.frames = len(self._conditions.time)
        self._bands = slice(None) if bands > 1 else 0
        """Drops the wavelength axis of a monochromatic run."""
        self._drift = disturbances(scenario.drift, actuators, np.random.default_rng(drift), self._star.tabled)
        self._probes = np.random.default_rng(probes)
        self._probe_size = WhiteDither(self._star.jacobian, scenario.schedule.reference_dither).scale
        self._declared = self._light.declared(self._conditions) if scenario.scene.declare_starlight else {}
        self._detector = PhotonCounter(
            scenario.detector, scenario.observation.frames, pixels, np.random.default_rng(photons)
        )
        self._dig = self._dig_frames(np.random.default_rng(dig))
        self._dig_seen: list[tuple[np.ndarray, np.ndarray]] = []
        self._driver = Driver(control)
        self._sensor = Sensor(scenario.detector, self._star.band.mask, np.random.default_rng(flat))
        scatter = control.jacobian_scatter * np.random.default_rng(calibration).standard_normal(actuators)
        self._errors = (control.jacobian_gain * (1 + scatter)).astype(np.float32)
        self._jacobian = self._star.jacobian[self._bands] * self._errors
        self.controller = self._make_controller(dither)

    def header(self) -> Header:
        """The part of the history that is known before the first frame."""
        scenario, scene, band = self._scenario, self._scenario.scene, self._star.band
        datasets = {
            "jacobian": self._jacobian,
            "dark_current": scene.dark_current,
            "reference_intensity": self._star.reference_intensity,
            "truth/incoherent": self._mean_target_light(),
            "truth/planet": self._light.planet(),
            "truth/pupil": self._hole.pupil,
            **{f"prior/{name}": values for name, values in self._prior._asdict().items()},
            **{f"detector/{name}": value for name, value in scenario.detector.description.items()},
        }
        if scenario.detector.efficiency != 1:
            datasets["detector/efficiency"] = scenario.detector.efficiency
        if scenario.detector.flat_scatter:
            datasets["truth/flat"] = self._sensor.flat
        if scenario.detector.read_noise:
            datasets["read_noise"] = scenario.detector.read_noise
        if len(band.wavelengths) > 1:
            datasets["wavelengths"] = scenario.instrument.wavelength_nm * band.wavelengths
        if scenario.control.misregistered:
            datasets["actuator_mask"] = np.stack([band.mirror.active] * 2)
        if scenario.control.jacobian_scatter:
            datasets["truth/actuator_gain"] = 1 / self._errors
        if scene.declare_starlight:
            datasets[MODES] = self._star.zernike_fields.astype(np.complex64)
        if self._declared:
            datasets[IMAGES] = self._declared[IMAGES]
        center = (len(band.mask) - 1) / 2
        psf = band.psf(self._hole.setting, scene.planet_x, scene.planet_y)
        scale = scenario.instrument.pixels_per_lambda_over_d
        sky = Sky(band.mask, scale, (center, center), psf, scene.photons_per_contrast)
        attributes = {
            "seed": scenario.observation.seed,
            "scenario": to_toml(scenario),
            "exposure_time": scene.exposure_time_s,
        }
        return Header(datasets, sky, attributes)

    def _mean_target_light(self) -> np.ndarray:
        """(N,) the incoherent light in the camera's frame, over the target's exposure."""
        target = ~self._conditions.reference
        if not target.any():
            return self._light.steady(0, 1, False)
        exposure, roll = self._conditions.exposure[target], self._conditions.roll[target]
        flux = np.average(self._conditions.flux[target], weights=exposure)
        (rolls, place) = np.unique(roll.round(1), return_inverse=True)
        images = [self._light.steady(each, flux, False) for each in rolls]
        return np.average(images, axis=0, weights=np.bincount(place, exposure))

    def batches(self) -> Iterator[Batch]:
        """The history's growing datasets, a batch of frames at a time."""
        frames, in_use = self.frames, self._conditions.in_use
        rows = [self._filter_row()]
        for start in range(0, frames, BATCH_FRAMES):
            span = slice(start, min(start + BATCH_FRAMES, frames))
            rows += [self._observe(frame) for frame in range(span.start, span.stop)]
            batch = self._batch(rows) | {name: getattr(self._conditions, name)[span] for name in in_use}
            if self._declared:
                batch[AMOUNTS] = self._declared[AMOUNTS][span]
            yield batch
            rows = []

    def _batch(self, rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
        batch = {name: np.array([row[name] for row in rows if name in row]) for name in rows[-1]}
        true, pixels = batch.pop("field"), batch["counts"].shape[1]
        control = batch["commands"] @ self._jacobian.reshape(-1, self._jacobian.shape[-1]).T
        error = batch["ekf/field"][-len(true) :].reshape(control.shape) + control - true.reshape(control.shape)
        return {"truth/field_error": np.sum(np.abs(error) ** 2, axis=1) / pixels, **batch}

    def _filter_row(self) -> dict[str, Any]:
        controller = self.controller
        return {"ekf/field": controller.field, "ekf/incoherent": controller.incoherent.astype(np.float32)}

    def _dig_frames(
        self, generator: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, Disturbance, PhotonCounter]]:
        """Each one's probe, disturbance and camera."""
        scenario, (_, pixels, actuators) = self._scenario, self._star.jacobian.shape
        drift, probes, photons = generator.spawn(3)
        intervals, probe = np.diff(self._conditions.time)[: scenario.dig.frames], np.zeros(actuators)
        camera = PhotonCounter(replace(scenario.detector, dropped_frames=0, dead_pixels=0), 0, pixels, photons)
        camera.dead = self._detector.dead
        size = WhiteDither(self._star.jacobian, scenario.dig.probe_intensity).scale
        for frame, disturbance in enumerate(before_the_start(scenario.drift, actuators, intervals, drift)):
            probe = -probe if frame % 2 else size * probes.standard_normal(actuators)
            yield probe, disturbance, camera

    def _observe(self, frame: int) -> dict[str, Any]:
        now, held = self._conditions, frame - self._scenario.dig.frames
        exposure, flux, passband = now.exposure[frame], now.flux[frame], now.passband[frame].astype(np.float32)
        command, disturbance, camera = (
            next(self._dig) if held < 0 else (self.controller.command(), next(self._drift), self._detector)
        )
        probed = held >= 0 and now.reference[frame] and self._probe_size > 0
        if probed:
            command = command + self._probe_size * self._probes.standard_normal(len(command))
        slide = self._sensor.slide(max(held, 0) / self._scenario.observation.frames)
        field = self._star.field(self._driver.shape(command := command.astype(np.float32)), disturbance, slide)
        starlight = np.sum(passband[:, None] * (field.real**2 + field.imag**2), axis=0)
        speckles = (starlight + passband.mean() * self._light.glow(now.jitter[frame, 0])).astype(np.float32)
        steady = self._light.steady(now.roll[frame], flux * passband.mean(), now.reference[frame])
        electrons = self._sensor.electrons(flux * speckles, steady, self._scenario.scene.dark_current, slide)
        counts = camera.expose(exposure * electrons, held)
        if held >= 0:
            time = now.time[frame] if self._dig_seen else None
            # The controller does not know the probes, so it passes over their frames.
            shown = np.full_like(counts, np.nan) if probed else counts
            self.controller.update(shown, exposure * self._scenario.detector.efficiency, flux, time=time)
        elif self._scenario.control.controller == "joint" and self._scenario.dig.frames > 2:
            self._pass_on(counts, command)
        return {
            "counts": counts,
            "commands": command,
            "ekf/recoveries": self.controller.recoveries.sum(),
            "truth/speckle_intensity": speckles,
            "truth/mean_speckle_intensity": speckles.mean(dtype=float),
            "field": field,
            "truth/zernikes": disturbance.zernikes,
            **self._filter_row(),
        }

    def _pass_on(self, counts: np.ndarray, command: np.ndarray) -> None:
        """The joint loop starts from the dig's frames. The paper's loop does not."""
        self._dig_seen.append((counts, command))
        if (frames := len(self._dig_seen)) == self._scenario.dig.frames:
            now, efficiency = self._conditions, self._scenario.detector.efficiency
            self.controller.start_from_dig(
                [each for each, _ in self._dig_seen],
                [each for _, each in self._dig_seen],
                efficiency * now.exposure[:frames],
                now.flux[:frames],
                now.passband[:frames],
                now.time[frames - 1],
            )

    def _make_controller(self, seed: np.random.SeedSequence) -> MaintenanceController:
        control = self._scenario.control
        arguments: dict[str, Any] = {
            "dark_current": self._scenario.scene.dark_current,
            "read_noise": self._scenario.detector.read_noise,
            "seed": seed,
            "estimate_incoherent": control.estimate_incoherent,
            "guard": control.guard,
            "wavelengths": self._star.band.wavelengths,
            **self._prior._asdict(),
            **self._scenario.detector.description,
        }
        if control.controller == "joint":
            return MaintenanceController(
                self._jacobian,
                dither=control.intensity or None,
                regularization=control.joint_regularization or None,
                method="joint",
                aim=control.aim,
                planned_frames=self._scenario.observation.frames,
                drift_modes=self._star.drift_modes()[self._bands] if control.known_modes else None,
                **arguments,
            )
        arguments.update(regularization=control.regularization, recalibrate_every=control.recalibrate_every)
        if control.controller == "probe-ekf":
            return ProbeController(self._jacobian, control.intensity, control.probe_process_noise, **arguments)
        kind = OpenLoopController if control.controller == "open-loop" else MaintenanceController
        return kind(self._jacobian, dither=control.intensity, **arguments)
