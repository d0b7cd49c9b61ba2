"""The HCIL's settings."""

from dataclasses import dataclass

from hcil_sim.core.settings_table import Table, positive, within


@dataclass(frozen=True)
class Instrument(Table):
    """The optics and their dark hole. Angles on the sky are in λ/D."""

    pupil: str = ""
    wavelength_nm: float = positive(635.0)
    bandwidth: float = within(0.0, 0, 0.5)
    wavelength_samples: int = within(5, 2, 21)
    pupil_diameter_mm: float = positive(10.0)
    pupil_samples: int = within(128, 16, 512)
    actuators_across: int = within(34, 4, 64)
    actuator_pitch_mm: float = positive(0.2786)
    actuator_coupling: float = positive(0.15, 0.9)
    mirror_separation_m: float = within(0.337)
    pupil_distance_m: float = within(0.533)
    mirror_error_nm: float = within(5.0)
    pupil_error_nm: float = within(10.0)
    error_seed: int = within(0)
    pixels_per_lambda_over_d: float = within(4.08, 1, 16)
    inner_angle: float = positive(6.5)
    outer_angle: float = positive(11.0, 32)
    wedge_half_angle_deg: float = within(45.0, 5, 90)
    target_contrast: float = positive(3.2e-9, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.pupil_samples % 4 == 0, "pupil_samples", "a multiple of 4")
        self._require(self.outer_angle >= self.inner_angle + 1, "outer_angle", "at least inner_angle + 1")
        reach = self.pupil_samples / 4 * (1 - self.bandwidth / 2)
        self._require(
            self.outer_angle <= reach, "outer_angle", "at most pupil_samples / 4, at every wavelength"
        )
