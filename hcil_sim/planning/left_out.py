"""The settings of a scenario that a forecast does not count."""

from collections.abc import Mapping
from dataclasses import asdict

from hcil_sim.simulation.scenario import Scenario

_NEVER_COUNTED = {
    "control": ("jacobian_gain", "mirror_shift", "mirror_rotation_deg", "mirror_coupling", "mirror_lag")
    + ("mirror_step_nm", "guard", "estimate_incoherent", "aim"),
    "detector": ("missing_fraction", "dropped_frames", "dead_pixels", "cosmic_ray_fraction", "counting_reads")
    + ("saturation", "flat_scatter", "slide_rows", "slide_columns"),
}
_AS_A_WALK = {"drift": ("thermal_swing_nm", "white_nm", "table")}
BY_AN_OPEN_LOOP = {"control": ("jacobian_scatter",), "dig": ("frames",)}
BY_A_CLOSED_LOOP = {"schedule": ("exposure_ratio", "flux_variation", "reference_dither")}
BY_A_PLAN = {
    "scene": ("ghost_peak", "jitter_glow", "polarized_light", "star_disc_light"),
    "detector": ("efficiency",),
    "schedule": (*BY_A_CLOSED_LOOP["schedule"], "roll_sweep_deg", "reference_frames", "table"),
}
"""A `Plan` knows only the field, the drift and the background."""


def left_out(scenario: Scenario, also: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    """Those that differ from their defaults, of the ones that are never counted and of some `also`."""
    keys = [*_changed(scenario, _NEVER_COUNTED), *_changed(scenario, also)]
    if also is not BY_AN_OPEN_LOOP:
        keys += [f"the shape in time of {key}" for key in _changed(scenario, _AS_A_WALK)]
    return tuple(keys)


def _changed(scenario: Scenario, keys: Mapping[str, tuple[str, ...]]) -> list[str]:
    settings = asdict(scenario)
    defaults = asdict(Scenario())
    return [
        f"{table}.{key}"
        for table, own in keys.items()
        for key in own
        if settings[table][key] != defaults[table][key]
    ]
