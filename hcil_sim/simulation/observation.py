"""One scenario: its bench, its controller, and the history that they make."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hcil_sim.control.baselines import OpenLoopController, ProbeController
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.control.observing import take_frame
from hcil_sim.core.console import log
from hcil_sim.core.frame_rows import Rows
from hcil_sim.core.growing import CHUNK_ROWS
from hcil_sim.core.history_writer import Batch, Header
from hcil_sim.core.starlight_model import AMOUNTS
from hcil_sim.optics.hcil import HCIL
from hcil_sim.optics.model import OpticalModel
from hcil_sim.simulation.bench import Seeds, SimulatedBench
from hcil_sim.simulation.dark_hole import prepare_dark_hole
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.scenario_file import to_toml
from hcil_sim.simulation.starlight import Starlight

_FEWEST_DIG_FRAMES = 3


class Simulation:
    def __init__(self, scenario: Scenario, model: OpticalModel | None = None) -> None:
        """The default model is the HCIL."""
        control = scenario.control
        seeds = Seeds.of(scenario.observation.seed)
        self._scenario = scenario
        self._star = Starlight(scenario, prepare_dark_hole(scenario.instrument, model))
        self._prior = self._star.prior()
        self._bench = SimulatedBench(scenario, self._star, seeds)
        self.frames = len(self._bench.conditions.time)
        self.contrast = float(
            self._star.reference_intensity.mean() / (self._star.photons_per_contrast or np.nan)
        )
        """NaN if the model does not say how bright the star is."""
        bands, _, actuators = self._star.jacobian.shape
        self._bands = slice(None) if bands > 1 else 0
        """Drops the wavelength axis of a monochromatic run."""
        scatter = control.jacobian_scatter * np.random.default_rng(seeds.calibration).standard_normal(actuators)
        self._errors = (control.jacobian_gain * (1 + scatter)).astype(np.float32)
        self._jacobian = self._star.jacobian[self._bands] * self._errors
        self.controller = self._make_controller(seeds.dither)
        if model and self._bench.light.planet().max() < scenario.scene.planet_peak / 2:
            log.warning("The planet lies outside the model's dark hole. Set scene.planet_x and scene.planet_y.")

    def header(self) -> Header:
        """The part of the history that is known before the first frame."""
        scenario = self._scenario
        scene = scenario.scene
        model = self._star.model
        light = self._bench.light
        datasets = {
            "jacobian": self._jacobian,
            "dark_current": scene.dark_current,
            "reference_intensity": self._star.reference_intensity,
            "truth/incoherent": light.mean_on_target(),
            "truth/planet": light.planet(),
            **{f"prior/{name}": values for name, values in self._prior._asdict().items()},
            **{f"detector/{name}": value for name, value in scenario.detector.description.items()},
            **{name: values for name, values in light.declared.items() if name != AMOUNTS},
        }
        if isinstance(model, HCIL):
            datasets["truth/pupil"] = model.pupil
        if scenario.detector.efficiency != 1:
            datasets["detector/efficiency"] = scenario.detector.efficiency
        if scenario.detector.flat_scatter:
            datasets["truth/flat"] = self._bench.sensor.flat
        if scenario.detector.read_noise:
            datasets["read_noise"] = scenario.detector.read_noise
        if len(model.wavelengths) > 1:
            datasets["wavelengths"] = model.wavelengths
        if scenario.control.misregistered:
            datasets["actuator_mask"] = model.actuator_mask
        if scenario.control.jacobian_scatter:
            datasets["truth/actuator_gain"] = 1 / self._errors
        attributes = {
            "seed": scenario.observation.seed,
            "scenario": to_toml(scenario),
            "exposure_time": scene.exposure_time_s,
        }
        return Header(datasets, self._star.sky(complex(scene.planet_x, scene.planet_y)), attributes)

    def batches(self) -> Iterator[Batch]:
        """The history's growing datasets, a batch of frames at a time."""
        rows = [self._filter_row()]
        for done, row in enumerate(self._frames(), 1):
            rows.append(row)
            if done % CHUNK_ROWS == 0 or done == self.frames:
                yield self._batch(rows)
                rows = []

    def _frames(self) -> Iterator[Rows]:
        dig = []
        for frame in self._bench.dig():
            dig.append(_as_rows(**frame))
            if len(dig) == self._scenario.dig.frames:
                self._start_from(dig)
            yield dig[-1] | self._notes()
        taken: list[Rows] = []
        for _ in range(self._scenario.observation.frames):
            take_frame(self._bench, self.controller, _as_rows, self._scenario.detector.efficiency, taken.append)
            yield taken.pop() | self._notes()

    def _start_from(self, dig: list[Rows]) -> None:
        """The joint loop starts from the dig's frames. The paper's loop does not."""
        if self._scenario.control.controller != "joint" or len(dig) < _FEWEST_DIG_FRAMES:
            return
        conditions = self._bench.conditions.select(slice(len(dig)))
        self.controller.start_from_dig(
            np.concatenate([rows["counts"] for rows in dig]),
            np.concatenate([rows["commands"] for rows in dig]),
            self._scenario.detector.efficiency * conditions.exposure,
            conditions.flux,
            conditions.passband,
            conditions.time[-1],
        )

    def _filter_row(self) -> Rows:
        return {
            "ekf/field": self.controller.field[None],
            "ekf/incoherent": self.controller.incoherent.astype(np.float32)[None],
        }

    def _notes(self) -> Rows:
        return self._filter_row() | {"ekf/recoveries": self.controller.recoveries.sum(keepdims=True)}

    def _batch(self, rows: list[Rows]) -> Rows:
        batch = {name: np.concatenate([row[name] for row in rows if name in row]) for name in rows[-1]}
        fields, speckles, zernikes = map(np.array, zip(*self._bench.truths))
        self._bench.truths.clear()
        control = batch["commands"] @ self._jacobian.reshape(-1, self._jacobian.shape[-1]).T
        estimates = batch["ekf/field"][-len(fields) :].reshape(control.shape) + control
        errors = estimates - fields.reshape(control.shape)
        return batch | {
            "truth/field_error": np.sum(np.abs(errors) ** 2, axis=1) / speckles.shape[1],
            "truth/speckle_intensity": speckles,
            "truth/mean_speckle_intensity": np.array([each.mean(dtype=float) for each in speckles]),
            "truth/zernikes": zernikes,
        }

    def _make_controller(self, seed: np.random.SeedSequence) -> MaintenanceController:
        control = self._scenario.control
        arguments: dict[str, Any] = {
            "dark_current": self._scenario.scene.dark_current,
            "read_noise": self._scenario.detector.read_noise,
            "seed": seed,
            "estimate_incoherent": control.estimate_incoherent,
            "guard": control.guard,
            "wavelengths": self._star.model.wavelengths,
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


def _as_rows(counts: np.ndarray, command: np.ndarray, **conditions: Any) -> Rows:
    """The simulator's own frames need no checks."""
    frame = {"counts": counts, "commands": command.astype(np.float32), **conditions}
    return {name: np.asarray(values)[None] for name, values in frame.items()}
