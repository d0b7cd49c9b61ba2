"""The `hcil-sim forecast` command."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from hcil_sim.core.arrays import read_array
from hcil_sim.core.console import force_option
from hcil_sim.core.errors import InputError
from hcil_sim.core.output import replacing, require_writable
from hcil_sim.dark_hole import prepare_dark_hole
from hcil_sim.forecasts import Forecast, forecast
from hcil_sim.planning.plan import Plan
from hcil_sim.scenario import Scenario
from hcil_sim.scenario_file import changed, load_scenario, parse_assignments
from hcil_sim.starlight import Starlight

_FILE = click.Path(path_type=Path)
_KEYS = [field.name for field in fields(Plan)]


@click.command(name="forecast")
@click.option(
    "--plan",
    "plans",
    multiple=True,
    metavar="KEY=VALUE,…",
    help=f"Repeat it to compare. Keys: {', '.join(_KEYS)}.",
)
@click.option(
    "--scenario",
    type=_FILE,
    metavar="FILE.toml",
    help="The instrument, the light, the drift and the plans' defaults.",
)
@click.option("--set", "assignments", multiple=True, metavar="TABLE.KEY=VALUE", help="Change any scenario key.")
@click.option("--bandwidth", type=float, help="Over the central wavelength, such as 0.1.  [default: 0]")
@click.option(
    "--model",
    type=_FILE,
    metavar="FILE",
    help="Your own instrument and drift: npz, HDF5 or MATLAB with jacobian, drift_modes, field and, in a "
    "band, wavelengths.",
)
@click.option("--flux", type=float, help="The planet's peak photons per frame.  [default: scene.planet_peak]")
@click.option("--snr", type=float, default=5.0, show_default=True, help="The S/N that it is to reach.")
@click.option("-o", "--output", type=_FILE, metavar="PICTURE", help="Plot error against time, as .png or .pdf.")
@force_option
def forecast_command(
    plans: tuple[str, ...],
    scenario: Path | None,
    assignments: tuple[str, ...],
    bandwidth: float | None,
    model: Path | None,
    flux: float | None,
    snr: float,
    output: Path | None,
    force: bool,
) -> None:
    """Give the error of a planet's flux that each plan would reach, without simulating it."""
    changes = parse_assignments(assignments) | (
        {} if bandwidth is None else {"instrument.bandwidth": bandwidth}
    )
    settings = changed(load_scenario(scenario) if scenario else Scenario(), changes)
    if output:
        require_writable(output, force, filter(None, (scenario, model)))
        if output.suffix.lower() not in (".png", ".pdf"):
            raise InputError(f"{output}: the plot is a picture. End its name with .png or .pdf.")
    names = list(plans) or ["The scenario"]
    first, *others = (_changed_plan(scenario_plan(settings), text) for text in plans or [""])
    expected = [scenario_forecast(settings, first, model)]
    expected += map(expected[0].of, others)
    flux = settings.scene.planet_peak if flux is None else flux
    click.echo("\n".join(f"{name}\n{_described(each, snr, flux)}" for name, each in zip(names, expected)))
    if output:
        with replacing(output) as temporary:
            expected[0].plot(*expected[1:], names=names).savefig(temporary, format=output.suffix[1:].lower())
        click.echo(f"Wrote {output}.")


def scenario_plan(scenario: Scenario) -> Plan:
    """What `hcil-sim run` would do."""
    control, dig, scene = scenario.control, scenario.dig, scenario.scene
    if control.controller not in ("ekf", "joint"):
        raise InputError(f"control.controller is {control.controller!r}. A forecast is for ekf or joint.")
    joint, roll = control.controller == "joint", np.radians(scenario.schedule.roll_deg)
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
        roll_shift=float(2 * np.hypot(scene.planet_x, scene.planet_y) * abs(np.sin(roll))),
    )


def scenario_forecast(scenario: Scenario, plan: Plan, model: Path | None = None) -> Forecast:
    arrays: dict[str, Any]
    if model:
        arrays = {name: read_array(model, name) for name in ("jacobian", "drift_modes", "field")}
        arrays["wavelengths"] = (
            np.ravel(read_array(model, "wavelengths")) if arrays["jacobian"].ndim == 3 else None
        )
        arrays["field"] = (
            arrays["field"].reshape(()) if arrays["field"].size == 1 else np.squeeze(arrays["field"])
        )
    else:
        star = Starlight(scenario, prepare_dark_hole(scenario.instrument))
        arrays = {"jacobian": star.jacobian, "drift_modes": star.drift_modes(), "field": star.dug_field}
        arrays["wavelengths"] = star.band.wavelengths
    return forecast(
        **arrays,
        dark_current=scenario.scene.dark_current,
        sky=scenario.scene.zodi,
        plan=plan,
        read_noise=scenario.detector.read_noise,
        excess_noise=scenario.detector.excess_noise,
        jacobian_error=scenario.control.jacobian_scatter,
    )


def _changed_plan(plan: Plan, text: str) -> Plan:
    parts = [part for part in text.split(",") if part.strip()]
    for part in parts:
        if (key := part.partition("=")[0].strip()) not in _KEYS or "=" not in part:
            raise InputError(f"--plan has {key!r}. Write KEY=VALUE, with keys of {', '.join(_KEYS)}.")
    changes: dict[str, Any] = {
        key: None if value == "best" else value for key, value in parse_assignments(parts).items()
    }
    if changes.get("method", plan.method) != plan.method:  # The other loop has other defaults.
        plan = replace(plan, dither=None, regularization=None, recalibrate_every=None)
    return replace(plan, **changes)


def _described(expected: Forecast, snr: float, flux: float) -> str:
    plan, frames = expected.plan, expected.frames_to(snr, flux)
    dither = f"a dither of {plan.dither:.2g} photons"
    if not expected.holds_lock:
        return f"  This plan cannot hold lock: the filter's error outshines {dither}. Give more."
    shares = ", ".join(f"{name} {share:.0%}" for name, share in expected.shares.items())
    reach = f"{frames:.0f} frames" if np.isfinite(frames) else f"more than {expected.curve[0][-1]} frames"
    return (
        f"  Error {expected.error:.2g} photons after {plan.frames} frames, which is "
        f"{expected.relative_time:.3g} times the time of a perfect coronagraph.\n"
        f"  Mostly {expected.dominant}: {shares}.\n"
        f"  The {plan.method} loop, with {dither} and {expected.stroke:.2g} r.m.s. in the commands.\n"
        f"  A planet of {flux:g} reaches S/N {snr:g} in {reach}."
    )
