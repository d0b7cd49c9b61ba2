"""The `hcil-sim` command."""

import math
from pathlib import Path
from typing import Any

import click

from hcil_sim.api import Interrupted, simulate
from hcil_sim.core.console import Commands, force_option
from hcil_sim.core.version import __version__
from hcil_sim.planning.command import forecast_command
from hcil_sim.simulation.scenario import CONTROLLERS, OPTICS, Scenario
from hcil_sim.simulation.scenario_file import parse_assignments, to_toml

_FILE = click.Path(path_type=Path)


@click.group(cls=Commands)
@click.version_option(__version__)
def main() -> None:
    """Simulate the HCIL testbed, or your own coronagraph, while its speckles drift."""


@main.command()
@click.option("-o", "--output", type=_FILE, required=True, metavar="HISTORY", help="The HDF5 file to write.")
@click.option("--scenario", type=_FILE, metavar="FILE.toml", help="Changes to the defaults.")
@click.option(
    "--model",
    metavar="FILE|MODULE:FACTORY",
    help="Your own coronagraph: a linear model's arrays, or a function that makes an OpticalModel.",
)
@click.option("--frames", type=int, help="Frames to observe.  [default: 2000]")
@click.option("--seed", type=int, help="Seed of the drift, dither and photons.  [default: 0]")
@click.option("--controller", type=click.Choice(CONTROLLERS), help="[default: ekf]")
@click.option(
    "--dither",
    type=float,
    metavar="PHOTONS",
    help="Mean intensity that the dither or a probe adds.  [default: ekf 0.5, open-loop 0, probe-ekf 0.75; "
    "joint chooses]",
)
@click.option("--recalibrate-every", type=int, metavar="FRAMES", help="0 for never.  [default: 500]")
@click.option("--optics", type=click.Choice(OPTICS), help="Diffraction, or its linear model.  [default: full]")
@click.option("--bandwidth", type=float, help="Over the central wavelength, such as 0.1.  [default: 0]")
@click.option(
    "--dig-frames", type=int, metavar="N", help="Keep the dig's last N frames, before the others.  [default: 0]"
)
@click.option("--pupil", metavar="FILE", help="A square amplitude mask (text, npy or FITS) in place of ours.")
@click.option("--set", "assignments", multiple=True, metavar="TABLE.KEY=VALUE", help="Change any scenario key.")
@force_option
def run(output: Path, scenario: Path | None, assignments: tuple[str, ...], force: bool, **options: Any) -> None:
    """Observe, and write the counts and commands to a history file.

    Options override the scenario file. With none, this is the paper's scenario, in one wavelength.
    """
    try:
        done = simulate(output, scenario=scenario, set=parse_assignments(assignments), force=force, **options)
    except Interrupted as stop:
        raise click.ClickException(str(stop)) from None
    depth = "" if math.isnan(done.contrast) else f", from a dark hole of contrast {done.contrast:.2g}"
    click.echo(f"Wrote {output}: {done.frames} frames{depth}; {done.recoveries} recoveries of lost lock.")


@main.command(name="scenario")
def print_scenario() -> None:
    """Print every scenario key with its default, as a file to edit."""
    click.echo(to_toml(Scenario()), nl=False)


main.add_command(forecast_command)
