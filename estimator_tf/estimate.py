"""From a history to a result, by any method. This joins the steps."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from estimator_tf.baselines import estimates as baselines
from estimator_tf.compute.checkpoints import Checkpoints, fingerprint, flattened
from estimator_tf.compute.scheduling import solve_blocks
from estimator_tf.compute.workers import cluster_workers, local_workers, sweeper
from estimator_tf.diagnostics.diagnosis import diagnose
from estimator_tf.diagnostics.outcome import Outcome, outcome_of
from estimator_tf.diagnostics.verdict import judge, judge_undithered
from estimator_tf.inputs.blocks import read_block
from estimator_tf.inputs.priors import complete_prior
from estimator_tf.inputs.samples import pixel_blocks
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.estimate import JointEstimate, estimate_jointly
from estimator_tf.low_rank.inference.memory import Memory
from estimator_tf.low_rank.undithered.estimate import UnditheredEstimate, estimate_undithered
from estimator_tf.low_rank.undithered.probes import (
    FEWEST_JOINT_FRAMES,
    fit_probes,
    is_probed,
    rests_on_views,
    without_probes,
)
from estimator_tf.methods import METHODS, require_modelled
from estimator_tf.pixelwise.solve import solve_block
from estimator_tf.products.detection.matched_filter import Detection, detect
from estimator_tf.products.detection.scene import left_in_map
from estimator_tf.record import MOST_UNCONVERGED, ResultWriter
from estimator_tf.result import Result, as_result
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log, progress
from hcil_sim.core.errors import InputError
from hcil_sim.core.hdf5 import in_memory
from hcil_sim.core.history import History, frame_range
from hcil_sim.core.jacobian import find_span
from hcil_sim.core.output import create_hdf5, require_space
from hcil_sim.core.prior import Prior

Pieces = Iterator[tuple[slice, Bundle]]
_TOO_FEW_PROBES = (
    "Left out the {} probed frames of the reference star: without a dither on the target, their fit needs {}. "
    "Only rolls can then tell a planet from a speckle."
)
_FEWEST_TARGET_FRAMES = 20
"""Beside a reference star. With fewer, the true errors pass the stated ones by a third and more."""


class TooFewFrames(InputError):
    """More of the same history may mend it."""


@dataclass(frozen=True)
class Settings:
    method: str = "adam"
    frames: int | slice | None = None
    save_field: bool = False
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"There is no method {self.method!r}. Give one of {', '.join(METHODS)}.")
        frame_range(self.frames)
        if self.scheduler and self.method not in ("adam", "newton", "low-rank"):
            raise InputError(f"--scheduler serves adam, newton and low-rank, not {self.method}. Leave it out.")
        if self.save_field and self.method == "psf-subtraction":
            raise InputError("psf-subtraction estimates no field. Leave out --save-field.")


def estimate(
    source: Path | h5py.File, output: Path | None, settings: Settings, memory: Memory | None = None
) -> Result:
    """Check the history and estimate its incoherent light.

    A result written to `output` is returned less its field. `low-rank` starts from any `memory` of a fit of the
    same history's earlier frames, and leaves its own there.
    """
    checkpoints = Checkpoints(output, f"{settings.method} {settings.save_field}")
    with History(source, settings.frames) as history:
        require_modelled(history, settings.method)
        _require_room(history, output, settings)
        with create_hdf5(output) if output else in_memory("the result") as file:
            writer = ResultWriter(file, history.sky, history.dark_current / history.efficiency)
            writer.annotate(method=settings.method, frames=history.frames, save_field=settings.save_field)
            writer.annotate(history=history.path.name.encode(errors="replace").decode())
            writer.annotate(
                observation=fingerprint(
                    [
                        history.commands_in(slice(FEWEST_JOINT_FRAMES)),
                        history.counts(frames=slice(FEWEST_JOINT_FRAMES)),
                    ]
                )[:16]
            )
            if history.first_frame:
                writer.annotate(first_frame=history.first_frame)
            _note_dates_and_fakes(history, writer)
            detection = None
            if settings.method == "low-rank":
                detection = _jointly(history, settings, writer, checkpoints, memory)
            else:
                _pixel_by_pixel(history, settings, writer, checkpoints)
            result = writer.record(with_field=output is None)
    checkpoints.clear()
    return as_result(result, detection)


def _note_dates_and_fakes(history: History, writer: ResultWriter) -> None:
    conditions = history.conditions
    if history.dated:
        on_target = ~conditions.reference
        dates = conditions.time[on_target]
        middle = np.average(dates, weights=conditions.exposure[on_target])
        writer.annotate(mjd=middle, mjd_start=dates[0], mjd_end=dates[-1])
    if len(history.injected):
        writer.file["injected"] = history.injected
        log.info(f"The history holds {len(history.injected)} fake planet(s), and so will the result.")


def _warn(history: History, writer: ResultWriter, warnings: list[str]) -> None:
    """Show the warnings now, and keep them in the result for the report."""
    for warning in warnings:
        log.warning(f"{history.path}: {warning}")
    writer.add_warnings(warnings)


def _require_room(history: History, output: Path | None, settings: Settings) -> None:
    if settings.method == "low-rank" and history.frames < FEWEST_JOINT_FRAMES:
        raise TooFewFrames(f"{history.path}: low-rank needs {FEWEST_JOINT_FRAMES} frames. Use newton.")
    if settings.method == "low-rank":
        _require_target(history)
    if output:
        require_space(output, history.pixels * (64 + 16 * history.bands * history.frames * settings.save_field))


def _require_target(history: History) -> None:
    target_frames = np.count_nonzero(~history.conditions.reference)
    if target_frames < _FEWEST_TARGET_FRAMES:
        raise TooFewFrames(
            f"{history.path}: low-rank needs {_FEWEST_TARGET_FRAMES} frames of the target, and there are "
            f"{target_frames}. The rest are marked as a reference star's. Check 'reference', and --frames."
        )


def _pixel_by_pixel(
    history: History, settings: Settings, writer: ResultWriter, checkpoints: Checkpoints
) -> None:
    _warn(history, writer, diagnose(history).warnings)
    if history.actuator_mask is not None:
        log.info(
            f"{settings.method} takes the Jacobian as it is; only low-rank fits the mirrors of actuator_mask."
        )
    for pixels, datasets in _pieces(history, settings, writer, checkpoints):
        writer.store(pixels, datasets)
    result = writer.record()
    short = np.mean(~result.converged & np.isfinite(result.incoherent))
    if short > MOST_UNCONVERGED:
        _warn(
            history,
            writer,
            [f"The fit did not settle in {short:.0%} of the pixels; see the 'converged' dataset."],
        )


def _pieces(history: History, settings: Settings, writer: ResultWriter, checkpoints: Checkpoints) -> Pieces:
    if settings.method == "psf-subtraction":
        if history.reference_intensity is None:
            stand_in = (
                f"There is no reference_intensity, so the first {baselines.REFERENCE_FRAMES} frames stand in."
            )
            _warn(history, writer, [f"{stand_in} They hold the planet too, which is then subtracted."])
        return ((pixels, baselines.psf_subtraction(history, pixels)) for pixels in pixel_blocks(history))
    prior, learned = complete_prior(history)
    writer.annotate(learned_prior=" ".join(learned))
    if settings.method == "ekf":
        blocks = pixel_blocks(history)
        return (
            (pixels, baselines.online_filter(history, prior, pixels, settings.save_field)) for pixels in blocks
        )
    return _minimized(history, prior, settings, checkpoints)


def _minimized(history: History, prior: Prior, settings: Settings, checkpoints: Checkpoints) -> Pieces:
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


def _jointly(
    history: History, settings: Settings, writer: ResultWriter, checkpoints: Checkpoints, memory: Memory | None
) -> Detection | None:
    with ThreadPoolExecutor(1) as pool:  # Finding the span is all BLAS, and leaves the interpreter free.
        span = pool.submit(memory.span_of if memory else find_span, history.jacobian())
        diagnosis = diagnose(history)
        faults = [] if diagnosis.may_be_scale else diagnosis.faults
        _warn(history, writer, faults + diagnosis.others)
    if history.reference_intensity is not None:
        log.info("low-rank fits the speckles to the counts, and does not use reference_intensity.")
    writer.annotate(learned_prior="")
    observation = Observation(history, span.result(), diagnosis.bad_frames, bool(faults))
    fit = partial(_fit, scheduler=settings.scheduler, checkpoints=checkpoints, memory=memory)
    outcome = None
    if rests_on_views(observation):
        probes = None
        reference_frames = int(observation.on_reference.sum())
        if is_probed(observation) and reference_frames >= FEWEST_JOINT_FRAMES:
            probes = fit_probes(observation, span.result(), fit)
        elif is_probed(observation):
            observation = without_probes(observation)
            _warn(history, writer, [_TOO_FEW_PROBES.format(reference_frames, FEWEST_JOINT_FRAMES)])
        _store_undithered(estimate_undithered(observation, probes), history, writer, settings.save_field)
    else:
        outcome = _store_joint(fit(observation), history, writer, settings.save_field)
    del observation, span  # The search for sources needs their memory.

    detection = _searched(writer)
    if diagnosis.may_be_scale and not (outcome and outcome.rescaled):
        faults = diagnosis.faults
        _warn(history, writer, faults)
    noise_stands = diagnosis.of_noise and not (outcome and outcome.noise_changed)
    if diagnosis.of_noise and noise_stands:
        _warn(history, writer, [diagnosis.of_noise])
    named = bool(faults or noise_stands)
    result = writer.record()
    verdict = (
        judge(outcome, result, detection, named) if outcome else judge_undithered(result, detection, named)
    )
    _warn(history, writer, verdict.warnings)
    if not (verdict.spoiled or faults):
        return detection
    writer.annotate(spoiled=True)
    return detection and detection._replace(spoiled=True)


def _fit(
    observation: Observation, scheduler: str | None, checkpoints: Checkpoints, memory: Memory | None
) -> JointEstimate:
    key = checkpoints.key(fingerprint(observation.inputs()))
    with sweeper(scheduler) as passes:
        return estimate_jointly(
            observation,
            passes,
            checkpoints.load(key),
            lambda state: checkpoints.save(key, flattened(state)),
            memory,
        )


def _store(found: JointEstimate | UnditheredEstimate, writer: ResultWriter) -> None:
    writer.annotate(**found.attributes)
    writer.store(slice(None), found.by_pixel)
    writer.file.update(found.datasets)


def _store_joint(found: JointEstimate, history: History, writer: ResultWriter, save_field: bool) -> Outcome:
    _store(found, writer)
    for pixels, field in found.fields() if save_field else ():
        writer.store(pixels, {"field": field if history.bands > 1 else field[:, 0]})
    log.info(
        "Drift model: {drift_model}, {rank} learned modes. Jacobian gain: {jacobian_gain:.4f} ± "
        "{jacobian_gain_sigma:.4f}. Unmodelled starlight taken out: "
        "{unexplained_intensity:.4f} photons.".format(**found.attributes)
    )
    return outcome_of(found)


def _store_undithered(
    found: UnditheredEstimate, history: History, writer: ResultWriter, save_field: bool
) -> None:
    _store(found, writer)
    log.info(
        "The target was not dithered, so only rolls and a reference star can tell its sky from the speckles. "
        f"Those change in {found.attributes['rank']} pattern(s)."
    )
    if save_field:
        log.info("Without a dither the field is unknown, so it is saved as NaN.")
        bands = (history.bands,) if history.bands > 1 else ()
        for pixels in pixel_blocks(history):
            shape = (history.frames + 1, *bands, pixels.stop - pixels.start)
            writer.store(pixels, {"field": np.full(shape, np.nan, np.complex64)})


def _searched(writer: ResultWriter) -> Detection | None:
    """Search the result, and let the starlight that its scene shows into the estimate and σ."""
    result = writer.record()
    if result.sky.mask is None:
        return None
    assert result.sigma is not None
    detection = detect(result)
    light, variance = left_in_map(detection.scene, detection.rest)
    mended = {"incoherent": result.incoherent - light, "sigma": np.sqrt(result.sigma**2 + variance)}
    writer.store(slice(None), mended)
    if detection.image is result.incoherent:
        return detection._replace(image=mended["incoherent"], sigma=mended["sigma"])
    return detection
