"""The settings of a simulation. The defaults are the paper's scenario."""

from dataclasses import dataclass, field

from hcil_sim.core.errors import MAX_FRAMES
from hcil_sim.core.settings_table import Table, one_of, positive, within
from hcil_sim.optics.instrument import Instrument

INTENSITY_KEYS = {
    "ekf": "dither",
    "open-loop": "open_loop_dither",
    "probe-ekf": "probe_intensity",
    "joint": "joint_dither",
}
CONTROLLERS = tuple(INTENSITY_KEYS)
OPTICS = ("full", "linear")


@dataclass(frozen=True)
class Scene(Table):
    """The light, in photons per pixel per frame, and the planet's place in λ/D."""

    photons_per_contrast: float = positive(0.5 / 3.2e-9, 1e14)
    dark_current: float = within(0.3, 0, 1e9)
    zodi: float = within(0.0, 0, 1e9)
    planet_peak: float = within(0.2, 0, 1e9)
    planet_x: float = within(8.0, -32, 32)
    planet_y: float = within(0.0, -32, 32)
    ghost_peak: float = within(0.0, 0, 1e9)
    ghost_x: float = within(-8.0, -32, 32)
    ghost_y: float = within(2.0, -32, 32)
    jitter_glow: float = within(0.0, 0, 1e9)
    exposure_time_s: float = positive(100.0)
    polarized_light: float = within(0.0, 0, 1e9)
    star_disc_light: float = within(0.0, 0, 1e9)
    declare_starlight: bool = False


@dataclass(frozen=True)
class Drift(Table):
    """The disturbances, which add. Zernike terms are wavefront r.m.s. of each mode."""

    zernike_modes: int = within(15, 1, 120)
    zernike_step_nm: float = within(0.1, 0, 100)
    actuator_step_nm: float = within(0.0, 0, 100)
    thermal_swing_nm: float = within(0.0, 0, 1000)
    thermal_period_frames: float = within(800.0, 10)
    white_nm: float = within(0.0, 0, 1000)
    table: str = ""
    table_first_mode: int = within(4, 1, 120)


@dataclass(frozen=True)
class Control(Table):
    """The controller, and the errors of the Jacobian that it and the history are given."""

    controller: str = one_of(CONTROLLERS)
    dither: float = within(0.5, 0, 1e6)
    open_loop_dither: float = within(0.0, 0, 1e6)
    regularization: float = positive(1e-4)
    recalibrate_every: int = within(500)
    guard: bool = True
    estimate_incoherent: bool = True
    probe_intensity: float = positive(0.75, 1e6)
    probe_process_noise: float = within(0.03)
    jacobian_gain: float = positive(1.0, 1000)
    jacobian_scatter: float = within(0.0, 0, 10)
    mirror_shift: float = within(0.0, -1, 1)
    mirror_rotation_deg: float = within(0.0, -10, 10)
    mirror_coupling: float = within(0.0, -0.2, 0.2)
    mirror_lag: float = within(0.0, 0, 0.95)
    mirror_step_nm: float = within(0.0, 0, 100)
    joint_dither: float = within(0.0, 0, 1e6)
    joint_regularization: float = within(0.0)
    aim: str = one_of(("planet", "darkness"))
    known_modes: bool = False

    @property
    def misregistered(self) -> bool:
        return bool(self.mirror_shift or self.mirror_rotation_deg or self.mirror_coupling)

    @property
    def intensity(self) -> float:
        """Photons per pixel per frame that the chosen controller's dither or probes add."""
        return float(getattr(self, INTENSITY_KEYS[self.controller]))


@dataclass(frozen=True)
class Detector(Table):
    """The detector's faults; by default it has none."""

    read_noise: float = within(0.0, 0, 1e6)
    missing_fraction: float = within(0.0, 0, 1)
    dropped_frames: int = within(0)
    dead_pixels: int = within(0)
    cosmic_ray_fraction: float = within(0.0, 0, 1)
    cosmic_ray_counts: float = within(400.0, 0, 1e9)
    excess_noise: float = within(1.0, 1, 100)
    counting_reads: int = within(0, 0, 10**6)
    saturation: float = within(0.0)
    efficiency: float = positive(1.0, 1)
    flat_scatter: float = within(0.0, 0, 0.3)
    slide_rows: float = within(0.0, -5, 5)
    slide_columns: float = within(0.0, -5, 5)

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
class Schedule(Table):
    """Exposures, rolls and visits to a reference star; by default there are none."""

    exposure_ratio: float = positive(1.0, 1000)
    exposure_frames: int = within(500, 1)
    flux_variation: float = within(0.0, 0, 1)
    memory_frames: float = within(150.0, 1)
    roll_deg: float = within(0.0, -180, 180)
    roll_frames: int = within(250, 1)
    roll_sweep_deg: float = within(0.0, -360, 360)
    reference_frames: int = within(0)
    reference_every: int = within(1000, 2)
    reference_flux: float = positive(10.0, 1e6)
    reference_exposure: float = positive(1.0, 1e6)
    reference_diameter: float = within(1.0, 0, 1000)
    reference_dither: float = within(0.0, 0, 1e6)
    table: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.reference_frames < self.reference_every, "reference_frames", "under reference_every")
        probed = self.reference_frames > 0 or bool(self.table) or not self.reference_dither
        self._require(probed, "reference_dither", "0 unless there are reference_frames")


@dataclass(frozen=True)
class Dig(Table):
    """The last frames of the dig, which come before the observation's; by default none are kept.

    They show a brighter star, in pairs of opposite probes. Times are in frames of the observation.
    """

    frames: int = within(0, 0, MAX_FRAMES)
    flux: float = positive(16.0, 1e6)
    exposure: float = positive(1.0, 1e6)
    probe_intensity: float = positive(2.0, 1e6)
    filters: int = within(3, 1, 21)
    frame_time: float = positive(0.01, 1e6)
    slew_time: float = positive(30.0, 1e6)


@dataclass(frozen=True)
class Observation(Table):
    """The run's length and seed, and the optical model that makes its frames."""

    frames: int = within(2000, 1, MAX_FRAMES)
    seed: int = within(0, 0, 2**63 - 1)
    optics: str = one_of(OPTICS)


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
