"""The `hcil-estimate import` command."""

from pathlib import Path
from typing import Any

import click

from estimator_tf.check.diagnosis import diagnose
from estimator_tf.importer.assemble import import_history, input_files
from estimator_tf.importer.axes import COMMANDS_AXES, COUNTS_AXES, JACOBIAN_AXES
from estimator_tf.importer.options import ImportOptions
from hcil_sim.io.console import force_option, log
from hcil_sim.io.history import History
from hcil_sim.io.output import require_writable

_ORDERS = click.Choice(["row", "column"])


@click.command(name="import")
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True, metavar="HISTORY")
@click.option("--counts", required=True, metavar="SRC", help="Vectors of pixels, or images with --mask.")
@click.option(
    "--commands", required=True, multiple=True, metavar="SRC", help="Vectors or maps. Repeat per mirror."
)
@click.option("--jacobian", required=True, multiple=True, metavar="SRC", help="May be repeated per mirror.")
@click.option("--dark-current", required=True, metavar="X|SRC", help="Photons per pixel per frame.")
@click.option("--mask", metavar="SRC", help="Image of the dark hole's pixels.")
@click.option(
    "--jacobian-layout", type=click.Choice(["complex", "interleaved", "blocks"]), help="Of re and im."
)
@click.option("--pixel-order", type=_ORDERS, default="row", show_default=True, help="MATLAB's is column.")
@click.option("--photons-per-intensity", type=float, metavar="X", help="Scale counts by X, the Jacobian by √X.")
@click.option("--read-noise", metavar="X|SRC", help="Electrons r.m.s.")
@click.option("--quality", metavar="SRC", help="Flags per sample or per pixel; all but 0 mark it missing.")
@click.option("--dark-subtracted", is_flag=True, help="Add the dark current back to the counts.")
@click.option("--actuator-mask", multiple=True, metavar="SRC", help="The active actuators of a mirror map.")
@click.option("--actuator-order", type=_ORDERS, help="How the Jacobian walks a map.  [default: --pixel-order]")
@click.option("--dark-hole-setting", multiple=True, metavar="SRC", help="Subtracted from absolute commands.")
@click.option(
    "--jacobian-scale", metavar="X|SRC", help="Factor, or one per actuator, such as radians per volt."
)
@click.option(
    "--band", type=(int, int), default=(1, 1), metavar="K COUNT", help="Take band K of the Jacobian's."
)
@click.option("--counts-axes", type=click.Choice(COUNTS_AXES), help="t frame, n pixel, y row, x column.")
@click.option("--commands-axes", type=click.Choice(COMMANDS_AXES), help="a actuator, m mirror.")
@click.option("--jacobian-axes", type=click.Choice(JACOBIAN_AXES), help="c re/im.")
@click.option("--psf", metavar="SRC", help="Centred off-axis PSF, for the matched filter.")
@click.option("--pixels-per-lambda-over-d", type=float, metavar="X", help="The plate scale.")
@click.option("--star-center", type=(float, float), metavar="ROW COLUMN", help="Counted from 0.")
@force_option
def import_command(output: Path, force: bool, **flags: Any) -> None:
    """Make a history from npy, npz, FITS, MATLAB, HDF5 or text arrays.

    SRC is FILE, FILE:NAME (a variable, dataset or extension), or a quoted glob of one file per frame.
    Axes are matched by their sizes; the --*-axes flags are needed only where sizes cannot tell.
    """
    options = ImportOptions(**flags)
    require_writable(output, force, input_files(options))
    import_history(options, output)
    with History(output) as history:
        for warning in diagnose(history).warnings:
            log.warning(f"{output}: {warning}")
        click.echo(
            f"Wrote {output}: {history.frames} frames, {history.pixels} pixels, {history.actuators} actuators."
        )
