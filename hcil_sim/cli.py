"""The `hcil-sim` command."""

from pathlib import Path
from typing import Any

import click

from hcil_sim._version import __version__
from hcil_sim.io.console import Commands, force_option
from hcil_sim.io.output import require_writable
from hcil_sim.scenario import CONTROLLERS, INTENSITY_KEYS, OPTICS, Scenario
from hcil_sim.scenario_file import changed, load_scenario, parse_assignments, to_toml

_FILE = click.Path(path_type=Path)
_KEYS = {
    "frames": "observation.frames",
    "seed": "observation.seed",
    "optics": "observation.optics",
    "controller": "control.controller",
    "recalibrate_every": "control.recalibrate_every",
    "pupil": "instrument.pupil",
}


@click.group(cls=Commands)
@click.version_option(__version__)
def main() -> None:
    """Simulate the HCIL coronagraph testbed while its speckles drift."""


@main.command()
@click.option("-o", "--output", type=_FILE, required=True, metavar="HISTORY", help="The HDF5 file to write.")
@click.option("--scenario", "scenario_file", type=_FILE, metavar="FILE.toml", help="Changes to the defaults.")
@click.option("--frames", type=int, help="Frames to observe.  [default: 2000]")
@click.option("--seed", type=int, help="Seed of the drift, dither and photons.  [default: 0]")
@click.option("--controller", type=click.Choice(CONTROLLERS), help="[default: ekf]")
@click.option(
    "--dither",
    type=float,
    metavar="PHOTONS",
    help="Mean intensity that the dither or a probe adds.  [default: ekf 0.5, open-loop 0, probe-ekf 0.75]",
)
@click.option("--recalibrate-every", type=int, metavar="FRAMES", help="0 for never.  [default: 500]")
@click.option("--optics", type=click.Choice(OPTICS), help="Diffraction, or its linear model.  [default: full]")
@click.option("--pupil", metavar="FILE", help="A square amplitude mask (text, npy or FITS) in place of ours.")
@click.option("--set", "assignments", multiple=True, metavar="TABLE.KEY=VALUE", help="Change any scenario key.")
@force_option
def run(
    output: Path,
    scenario_file: Path | None,
    dither: float | None,
    assignments: tuple[str, ...],
    force: bool,
    **options: Any,
) -> None:
    """Observe, and write the counts and commands to a history file.

    Options override the scenario file. With none, this is the paper's scenario.
    """
    scenario = load_scenario(scenario_file) if scenario_file else Scenario()
    changes = {_KEYS[name]: value for name, value in options.items() if value is not None}
    scenario = changed(scenario, parse_assignments(assignments) | changes)
    if dither is not None:
        scenario = changed(scenario, {f"control.{INTENSITY_KEYS[scenario.control.controller]}": dither})
    require_writable(output, force, [Path(name) for name in (scenario_file, scenario.instrument.pupil) if name])

    from hcil_sim.observation import Simulation
    from hcil_sim.recording import record

    simulation, frames = Simulation(scenario), scenario.observation.frames
    done = record(simulation, frames, output)
    if done < frames:
        raise click.ClickException(f"Interrupted. {output} holds the first {done} of {frames} frames.")
    click.echo(
        f"Wrote {output}: {frames} frames; {simulation.controller.recoveries.sum()} recoveries of lost lock."
    )


@main.command(name="scenario")
def print_scenario() -> None:
    """Print every scenario key with its default, as a file to edit."""
    click.echo(to_toml(Scenario()), nl=False)
