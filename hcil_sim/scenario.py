"""The settings of a simulation. The defaults are the paper's scenario."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from hcil_sim.core.errors import MAX_FRAMES, InputError

INTENSITY_KEYS = {
    "ekf": "dither",
    "open-loop": "open_loop_dither",
    "probe-ekf": "probe_intensity",
    "joint": "joint_dither",
}
CONTROLLERS = tuple(INTENSITY_KEYS)
OPTICS = ("full", "linear")


def _within(default: float, low: float = 0, high: float = math.inf) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _positive(default: float, high: float = math.inf) -> Any:
    return field(default=default, metadata={"range": (0, high), "positive": True})


def _one_of(choices: tuple[str, ...]) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class _Table:
    """One table of a scenario file; checks each value against its default's type and its range."""

    _KINDS: ClassVar = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, kind, rules = getattr(self, setting.name), type(setting.default), setting.metadata
            if kind is float and type(value) is int:
                value = float(value)
                object.__setattr__(self, setting.name, value)
            self._require(type(value) is kind, setting.name, self._KINDS[kind])
            if "choices" in rules:
                self._require(value in rules["choices"], setting.name, f"one of {', '.join(rules['choices'])}")
            if "range" in rules:
                low, high = rules["range"]
                self._require(value > 0 or "positive" not in rules, setting.name, "above 0")
                span = f"from {low} to {high}" if high < math.inf else f"finite and at least {low}"
                self._require(low <= value <= high and value < math.inf, setting.name, span)

    def _require(self, holds: bool, name: str, rule: str) -> None:
        if not holds:
            table = type(self).__name__.lower()
            raise InputError(f"{table}.{name} is {getattr(self, name)!r}. It must be {rule}.")


@dataclass(frozen=True)
class Instrument(_Table):
    """The optics and their dark hole. Angles on the sky are in λ/D."""

    pupil: str = ""
    wavelength_nm: float = _positive(635.0)
    bandwidth: float = _within(0.0, 0, 0.5)
    wavelength_samples: int = _within(5, 2, 21)
    pupil_diameter_mm: float = _positive(10.0)
    pupil_samples: int = _within(128, 16, 512)
    actuators_across: int = _within(34, 4, 64)
    actuator_pitch_mm: float = _positive(0.2786)
    actuator_coupling: float = _positive(0.15, 0.9)
    mirror_separation_m: float = _within(0.337)
    pupil_distance_m: float = _within(0.533)
    mirror_error_nm: float = _within(5.0)
    pupil_error_nm: float = _within(10.0)
    error_seed: int = _within(0)
    pixels_per_lambda_over_d: float = _within(4.08, 1, 16)
    inner_angle: float = _positive(6.5)
    outer_angle: float = _positive(11.0, 32)
    wedge_half_angle_deg: float = _within(45.0, 5, 90)
    target_contrast: float = _positive(3.2e-9, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.pupil_samples % 4 == 0, "pupil_samples", "a multiple of 4")
        self._require(self.outer_angle >= self.inner_angle + 1, "outer_angle", "at least inner_angle + 1")
        reach = self.pupil_samples / 4 * (1 - self.bandwidth / 2)
        self._require(
            self.outer_angle <= reach, "outer_angle", "at most pupil_samples / 4, at every wavelength"
        )


@dataclass(frozen=True)
class Scene(_Table):
    """The light, in photons per pixel per frame, and the planet's place in λ/D."""

    photons_per_contrast: float = _positive(0.5 / 3.2e-9, 1e14)
    dark_current: float = _within(0.3, 0, 1e9)
    zodi: float = _within(0.0, 0, 1e9)
    planet_peak: float = _within(0.2, 0, 1e9)
    planet_x: float = _within(8.0, -32, 32)
    planet_y: float = _within(0.0, -32, 32)
    ghost_peak: float = _within(0.0, 0, 1e9)
    ghost_x: float = _within(-8.0, -32, 32)
    ghost_y: float = _within(2.0, -32, 32)
    jitter_glow: float = _within(0.0, 0, 1e9)
    exposure_time_s: float = _positive(100.0)
    polarized_light: float = _within(0.0, 0, 1e9)
    star_disc_light: float = _within(0.0, 0, 1e9)
    declare_starlight: bool = False


@dataclass(frozen=True)
class Drift(_Table):
    """The disturbances, which add. Zernike terms are wavefront r.m.s. of each mode."""

    zernike_modes: int = _within(15, 1, 120)
    zernike_step_nm: float = _within(0.1, 0, 100)
    actuator_step_nm: float = _within(0.0, 0, 100)
    thermal_swing_nm: float = _within(0.0, 0, 1000)
    thermal_period_frames: float = _within(800.0, 10)
    white_nm: float = _within(0.0, 0, 1000)
    table: str = ""
    table_first_mode: int = _within(4, 1, 120)


@dataclass(frozen=True)
class Control(_Table):
    """The controller, and the errors of the Jacobian that it and the history are given."""

    controller: str = _one_of(CONTROLLERS)
    dither: float = _within(0.5, 0, 1e6)
    open_loop_dither: float = _within(0.0, 0, 1e6)
    regularization: float = _positive(1e-4)
    recalibrate_every: int = _within(500)
    guard: bool = True
    estimate_incoherent: bool = True
    probe_intensity: float = _positive(0.75, 1e6)
    probe_process_noise: float = _within(0.03)
    jacobian_gain: float = _positive(1.0, 1000)
    jacobian_scatter: float = _within(0.0, 0, 10)
    mirror_shift: float = _within(0.0, -1, 1)
    mirror_rotation_deg: float = _within(0.0, -10, 10)
    mirror_coupling: float = _within(0.0, -0.2, 0.2)
    mirror_lag: float = _within(0.0, 0, 0.95)
    mirror_step_nm: float = _within(0.0, 0, 100)
    joint_dither: float = _within(0.0, 0, 1e6)
    joint_regularization: float = _within(0.0)
    aim: str = _one_of(("planet", "darkness"))
    known_modes: bool = False

    @property
    def misregistered(self) -> bool:
        return bool(self.mirror_shift or self.mirror_rotation_deg or self.mirror_coupling)

    @property
    def intensity(self) -> float:
        """Photons per pixel per frame that the chosen controller's dither or probes add."""
        return float(getattr(self, INTENSITY_KEYS[self.controller]))


@dataclass(frozen=True)
class Detector(_Table):
    """The detector's faults; by default it has none."""

    read_noise: float = _within(0.0, 0, 1e6)
    missing_fraction: float = _within(0.0, 0, 1)
    dropped_frames: int = _within(0)
    dead_pixels: int = _within(0)
    cosmic_ray_fraction: float = _within(0.0, 0, 1)
    cosmic_ray_counts: float = _within(400.0, 0, 1e9)
    excess_noise: float = _within(1.0, 1, 100)
    counting_reads: int = _within(0, 0, 10**6)
    saturation: float = _within(0.0)
    efficiency: float = _positive(1.0, 1)
    flat_scatter: float = _within(0.0, 0, 0.3)
    slide_rows: float = _within(0.0, -5, 5)
    slide_columns: float = _within(0.0, -5, 5)

    def __post_init__(self) -> None:
        super().__post_init__()
        alone = not (self.counting_reads and (self.read_noise or self.saturation or self.excess_noise != 1))
        self._require(alone, "counting_reads", "0 with read_noise, excess_noise or saturation")

    @property
    def description(self) -> dict[str, float]:
        """What the controller and the history are told, where it is not an ideal counter."""
        told = {
            "excess_noise": self.excess_noise != 1,
            "counting_reads": self.counting_reads,
            "saturation": self.saturation,
        }
        return {name: getattr(self, name) for name, used in told.items() if used}


@dataclass(frozen=True)
class Schedule(_Table):
    """Exposures, rolls and visits to a reference star; by default there are none."""

    exposure_ratio: float = _positive(1.0, 1000)
    exposure_frames: int = _within(500, 1)
    flux_variation: float = _within(0.0, 0, 1)
    memory_frames: float = _within(150.0, 1)
    roll_deg: float = _within(0.0, -180, 180)
    roll_frames: int = _within(250, 1)
    roll_sweep_deg: float = _within(0.0, -360, 360)
    reference_frames: int = _within(0)
    reference_every: int = _within(1000, 2)
    reference_flux: float = _positive(10.0, 1e6)
    reference_exposure: float = _positive(1.0, 1e6)
    reference_diameter: float = _within(1.0, 0, 1000)
    reference_dither: float = _within(0.0, 0, 1e6)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.reference_frames < self.reference_every, "reference_frames", "under reference_every")
        probed = self.reference_frames > 0 or not self.reference_dither
        self._require(probed, "reference_dither", "0 unless there are reference_frames")


@dataclass(frozen=True)
class Dig(_Table):
    """The last frames of the dig, which come before the observation's; by default none are kept.

    They show a brighter star, in pairs of opposite probes. Times are in frames of the observation.
    """

    frames: int = _within(0, 0, MAX_FRAMES)
    flux: float = _positive(16.0, 1e6)
    exposure: float = _positive(1.0, 1e6)
    probe_intensity: float = _positive(2.0, 1e6)
    filters: int = _within(3, 1, 21)
    frame_time: float = _positive(0.01, 1e6)
    slew_time: float = _positive(30.0, 1e6)


@dataclass(frozen=True)
class Observation(_Table):
    """The run's length and seed, and the optical model that makes its frames."""

    frames: int = _within(2000, 1, MAX_FRAMES)
    seed: int = _within(0, 0, 2**63 - 1)
    optics: str = _one_of(OPTICS)


@dataclass(frozen=True)
class Scenario:
    """Everything that decides a history."""

    instrument: Instrument = field(default_factory=Instrument)
    scene: Scene = field(default_factory=Scene)
    drift: Drift = field(default_factory=Drift)
    control: Control = field(default_factory=Control)
    detector: Detector = field(default_factory=Detector)
    observation: Observation = field(default_factory=Observation)
    schedule: Schedule = field(default_factory=Schedule)
    dig: Dig = field(default_factory=Dig)
