"""From a history file to a result file, by any method."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from estimator_tf.baselines import estimates as baselines
from estimator_tf.check.diagnosis import diagnose
from estimator_tf.compute.checkpoints import Checkpoints
from estimator_tf.compute.runtime import load_tensorflow
from estimator_tf.compute.scheduling import solve_blocks
from estimator_tf.compute.workers import cluster_workers, local_workers
from estimator_tf.inputs.blocks import read_block
from estimator_tf.inputs.priors import complete_prior
from estimator_tf.inputs.samples import pixel_blocks
from estimator_tf.pixelwise.solve import solve_block
from estimator_tf.result import ResultWriter, create_result
from hcil_sim.io.bundle import Bundle
from hcil_sim.io.console import log, progress
from hcil_sim.io.errors import InputError, require_size
from hcil_sim.io.history import History
from hcil_sim.io.output import require_space
from hcil_sim.io.prior import Prior

Pieces = Iterator[tuple[slice, Bundle]]
_MOST_JOINT_SAMPLES = 1_000_000_000
_FEWEST_JOINT_FRAMES = 40


@dataclass(frozen=True)
class Settings:
    method: str = "adam"
    frames: int | None = None
    save_field: bool = False
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler and self.method not in ("adam", "newton"):
            raise InputError(f"--scheduler serves adam and newton, not {self.method}. Leave it out.")
        if self.save_field and self.method == "psf-subtraction":
            raise InputError("psf-subtraction estimates no field. Leave out --save-field.")


def estimate(source: Path, output: Path, settings: Settings) -> None:
    """Check the history, estimate its incoherent light, and write the result."""
    checkpoints = Checkpoints(output, f"{settings.method} {settings.save_field}")
    with History(source, settings.frames) as history:
        _require_room(history, output, settings)
        with create_result(output, history) as result:
            result.annotate(method=settings.method, frames=history.frames, save_field=settings.save_field)
            result.annotate(history=source.name.encode(errors="replace").decode())
            _warn(history, result, diagnose(history).warnings)
            for pixels, datasets in _pieces(history, settings, result, checkpoints):
                result.store(pixels, datasets)
    checkpoints.clear()


def _warn(history: History, result: ResultWriter, warnings: list[str]) -> None:
    """Show the warnings now, and keep them in the result for the report."""
    for warning in warnings:
        log.warning(f"{history.path}: {warning}")
    result.add_warnings(warnings)


def _require_room(history: History, output: Path, settings: Settings) -> None:
    if settings.method == "low-rank":
        require_size((history.frames, history.pixels), f"{history.path}, for low-rank,", _MOST_JOINT_SAMPLES)
        if history.frames < _FEWEST_JOINT_FRAMES:
            raise InputError(f"{history.path}: low-rank needs {_FEWEST_JOINT_FRAMES} frames. Use newton.")
    require_space(output, history.pixels * (64 + 16 * history.frames * settings.save_field))


def _pieces(history: History, settings: Settings, result: ResultWriter, checkpoints: Checkpoints) -> Pieces:
    if settings.method == "psf-subtraction":
        if history.reference_intensity is None:
            log.warning(
                f"{history.path} has no reference_intensity, so its first {baselines.REFERENCE_FRAMES} "
                "frames stand in. They hold the planet too, which is then subtracted."
            )
        return ((pixels, baselines.psf_subtraction(history, pixels)) for pixels in pixel_blocks(history))
    prior, learned = complete_prior(history)
    result.annotate(learned_prior=" ".join(learned))
    if settings.method == "ekf":
        blocks = pixel_blocks(history)
        return (
            (pixels, baselines.online_filter(history, prior, pixels, settings.save_field)) for pixels in blocks
        )
    if settings.method == "low-rank":
        return _jointly(history, prior, settings, result)
    return _pixel_by_pixel(history, prior, settings, checkpoints)


def _pixel_by_pixel(history: History, prior: Prior, settings: Settings, checkpoints: Checkpoints) -> Pieces:
    blocks = ((pixels, read_block(history, prior, pixels)) for pixels in pixel_blocks(history))
    solve = partial(solve_block, method=settings.method, save_field=settings.save_field)
    with ExitStack() as stack:
        workers = stack.enter_context(
            cluster_workers(settings.scheduler) if settings.scheduler else local_workers()
        )
        advance = stack.enter_context(progress("Estimating", history.pixels))
        for pixels, datasets in solve_blocks(blocks, solve, workers, checkpoints):
            advance(pixels.stop - pixels.start)
            yield pixels, datasets


def _jointly(history: History, prior: Prior, settings: Settings, result: ResultWriter) -> Pieces:
    load_tensorflow()
    from estimator_tf.low_rank.estimate import estimate_jointly

    attributes, warnings, pieces = estimate_jointly(history, prior, settings.save_field)
    result.annotate(**attributes)
    _warn(history, result, warnings)
    return pieces
