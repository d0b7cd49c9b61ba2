"""The observation loop: drift, command, expose, update, record."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hcil_sim.control.baselines import OpenLoopController, ProbeController
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.dark_hole import prepare_dark_hole
from hcil_sim.detector import PhotonCounter
from hcil_sim.drift import disturbances
from hcil_sim.io.history_writer import BATCH_FRAMES, Batch, Header
from hcil_sim.io.sky import Sky
from hcil_sim.scenario import Scenario
from hcil_sim.scenario_file import to_toml
from hcil_sim.starlight import Starlight


class Simulation:
    """One scenario. Drift, dither, photons and calibration each have a random stream of their own."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, scene, control = scenario, scenario.scene, scenario.control
        drift, dither, photons, calibration = np.random.SeedSequence(scenario.observation.seed).spawn(4)
        self._hole = prepare_dark_hole(scenario.instrument)
        self._star = Starlight(scenario, self._hole)
        self._prior = self._star.prior()
        pixels, actuators = self._star.jacobian.shape
        self._drift = disturbances(scenario.drift, actuators, np.random.default_rng(drift))
        self._detector = PhotonCounter(
            scenario.detector, scenario.observation.frames, pixels, np.random.default_rng(photons)
        )
        planet = self._star.testbed.planet(self._hole.setting, scene.planet_x, scene.planet_y)
        self._planet = scene.planet_peak * planet
        self._incoherent = scene.dark_current + scene.zodi + self._planet
        scatter = control.jacobian_scatter * np.random.default_rng(calibration).standard_normal(actuators)
        self._jacobian = (self._star.jacobian * control.jacobian_gain * (1 + scatter)).astype(np.complex64)
        self.controller = self._make_controller(dither)

    def header(self) -> Header:
        """The part of the history that is known before the first frame."""
        scenario, scene, testbed = self._scenario, self._scenario.scene, self._star.testbed
        datasets = {
            "jacobian": self._jacobian,
            "dark_current": scene.dark_current,
            "reference_intensity": self._star.reference_intensity,
            "truth/incoherent": self._incoherent,
            "truth/planet": self._planet,
            "truth/pupil": self._hole.pupil,
            **{f"prior/{name}": values for name, values in self._prior._asdict().items()},
        }
        if scenario.detector.read_noise:
            datasets["read_noise"] = scenario.detector.read_noise
        center = (len(testbed.mask) - 1) / 2
        psf = testbed.psf(self._hole.setting, scene.planet_x, scene.planet_y)
        scale = scenario.instrument.pixels_per_lambda_over_d
        sky = Sky(testbed.mask, scale, (center, center), psf, scene.photons_per_contrast)
        attributes = {
            "seed": scenario.observation.seed,
            "scenario": to_toml(scenario),
            "exposure_time": scene.exposure_time_s,
        }
        return Header(datasets, sky, attributes)

    def batches(self) -> Iterator[Batch]:
        """The history's growing datasets, a batch of frames at a time."""
        frames = self._scenario.observation.frames
        rows = [self._filter_row()]
        for frame in range(frames):
            rows.append(self._observe(frame))
            if (frame + 1) % BATCH_FRAMES == 0 or frame + 1 == frames:
                yield self._batch(rows)
                rows = []

    def _batch(self, rows: list[dict[str, Any]]) -> Batch:
        batch = {name: np.array([row[name] for row in rows if name in row]) for name in rows[-1]}
        estimate = batch["ekf/field"][-len(batch["counts"]) :] + batch["commands"] @ self._jacobian.T
        return {"truth/field_error": np.mean(np.abs(estimate - batch.pop("field")) ** 2, axis=1), **batch}

    def _filter_row(self) -> dict[str, Any]:
        controller = self.controller
        return {"ekf/field": controller.field, "ekf/incoherent": controller.incoherent.astype(np.float32)}

    def _observe(self, frame: int) -> dict[str, Any]:
        command, disturbance = self.controller.command().astype(np.float32), next(self._drift)
        field = self._star.field(command, disturbance)
        speckles = (field.real**2 + field.imag**2).astype(np.float32)
        counts = self._detector.expose(speckles + self._incoherent, frame)
        self.controller.update(counts)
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

    def _make_controller(self, seed: np.random.SeedSequence) -> MaintenanceController:
        control = self._scenario.control
        arguments: dict[str, Any] = {
            "dark_current": self._scenario.scene.dark_current,
            "read_noise": self._scenario.detector.read_noise,
            "seed": seed,
            "regularization": control.regularization,
            "recalibrate_every": control.recalibrate_every,
            "estimate_incoherent": control.estimate_incoherent,
            "guard": control.guard,
            **self._prior._asdict(),
        }
        if control.controller == "probe-ekf":
            return ProbeController(self._jacobian, control.intensity, control.probe_process_noise, **arguments)
        kind = OpenLoopController if control.controller == "open-loop" else MaintenanceController
        return kind(self._jacobian, dither=control.intensity, **arguments)
