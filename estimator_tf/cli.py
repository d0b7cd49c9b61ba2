"""The `hcil-estimate` command. Heavy modules load inside the subcommands, after the input is checked."""

from pathlib import Path

import click
import numpy as np

from estimator_tf.importer.command import import_command
from estimator_tf.result import read_result
from hcil_sim._version import __version__
from hcil_sim.io.console import Commands, force_option, log
from hcil_sim.io.history import History
from hcil_sim.io.output import require_writable

_FILE = click.Path(path_type=Path)
_METHODS = ("adam", "newton", "low-rank", "ekf", "psf-subtraction")
_width_option = click.option(
    "--fwhm",
    type=click.FloatRange(0.5, 100),
    metavar="PIXELS",
    help="Match a Gaussian this wide.  [default: the history's psf, else 1 λ/D, else 3 pixels]",
)


@click.group(cls=Commands)
@click.version_option(__version__)
def main() -> None:
    """Recover a planet's light from photon counts and mirror commands."""


main.add_command(import_command)


@main.command()
@click.argument("history", type=_FILE)
@click.option("-o", "--output", type=_FILE, required=True, metavar="RESULT", help="The HDF5 file to write.")
@click.option("--method", type=click.Choice(_METHODS), default="adam", show_default=True)
@click.option("--frames", type=click.IntRange(1), metavar="FIRST_K", help="Use only the first frames.")
@click.option("--save-field", is_flag=True, help="Also store the open-loop field in every frame.")
@click.option("--scheduler", metavar="ADDRESS", help="Solve adam or newton on this Dask cluster.")
@force_option
def run(
    history: Path,
    output: Path,
    method: str,
    frames: int | None,
    save_field: bool,
    scheduler: str | None,
    force: bool,
) -> None:
    """Estimate the incoherent intensity in each pixel.

    adam is the paper's estimator, and newton reaches the same minimum faster. low-rank is unbiased
    and gives error bars. ekf and psf-subtraction are baselines. Run an interrupted adam or newton
    again to resume it.
    """
    from estimator_tf.estimate import Settings, estimate

    require_writable(output, force, [history])
    estimate(history, output, Settings(method, frames, save_field, scheduler))
    result = read_result(output)
    blank = np.isnan(result.incoherent)
    if short := np.sum(~result.converged & ~blank):
        log.warning(f"{short} pixel(s) did not converge; see the 'converged' dataset.")
    click.echo(
        f"Wrote {output}: {len(blank)} pixels, {blank.sum()} with no usable data; "
        f"{result.cosmic_rays} cosmic rays left out."
    )


@main.command()
@click.argument("history", type=_FILE)
@click.option("--strict", is_flag=True, help="Exit with status 1 if there is a warning.")
def check(history: Path, strict: bool) -> None:
    """Summarise a history, and test whether its dither explains its counts."""
    from estimator_tf.check.diagnosis import diagnose
    from estimator_tf.check.summary import summarize

    with History(history) as opened:
        diagnosis = diagnose(opened)
        click.echo(summarize(opened, diagnosis))
    for warning in diagnosis.warnings:
        log.warning(f"{history}: {warning}")
    if not diagnosis.warnings:
        click.echo("No fault found.")
    elif strict:
        raise SystemExit(1)


@main.command()
@click.argument("result", type=_FILE)
@click.option("-o", "--output", type=_FILE, required=True, metavar="FILE.png|.pdf")
@click.option("--history", type=_FILE, help="Adds the intensity over time and, if simulated, truth and error.")
@click.option("--compare", type=_FILE, metavar="RESULT", help="Draw another estimate of the same pixels too.")
@_width_option
@force_option
def report(
    result: Path, output: Path, history: Path | None, compare: Path | None, fwhm: float | None, force: bool
) -> None:
    """Draw the estimate, its S/N map and contrast curve, and list the candidates."""
    require_writable(output, force, [path for path in (result, history, compare) if path])
    from estimator_tf.report.page import write_report

    click.echo(write_report([path for path in (result, compare) if path], history, fwhm, output))
    click.echo(f"Wrote {output}.")


@main.command()
@click.argument("result", type=_FILE)
@click.option("-o", "--output", type=_FILE, required=True, metavar="FILE.fits")
@_width_option
@force_option
def export(result: Path, output: Path, fwhm: float | None, force: bool) -> None:
    """Write the estimate, its σ and its S/N map as FITS images."""
    require_writable(output, force, [result])
    from estimator_tf.report.export import write_fits

    write_fits(result, fwhm, output)
    click.echo(f"Wrote {output}.")
