"""Making a history from the user's arrays."""

import contextlib
from pathlib import Path

import numpy as np

from estimator_tf.importer import axes as ax
from estimator_tf.importer.extract import PixelOrder, actuator_vectors, complex_jacobian, load_mask, real_values
from estimator_tf.importer.options import ImportOptions, flag
from estimator_tf.importer.sources import Source, load, locate
from hcil_sim.io.console import log
from hcil_sim.io.errors import InputError, require_dimensions
from hcil_sim.io.history_writer import Header, write_history
from hcil_sim.io.output import require_space
from hcil_sim.io.sky import Sky


def input_files(options: ImportOptions) -> list[Path]:
    """The files that the import will read, so that none is written over."""
    paths: list[Path] = []
    for text in options.sources:
        with contextlib.suppress(InputError):
            paths += locate(text)[0]
    return paths


def import_history(options: ImportOptions, output: Path) -> None:
    """Read the arrays, match their axes, and write the history."""
    mask = load_mask(options.mask, (2,)) if options.mask else None
    mirror_masks: list[np.ndarray | None] = [load_mask(text, (2, 3)) for text in options.actuator_mask]
    mirror_masks = ((mirror_masks or [None]) * len(options.commands))[: len(options.commands)]
    counts = _squeezed(load(options.counts))
    commands, jacobians = (
        [_squeezed(load(t)) for t in texts] for texts in (options.commands, options.jacobian)
    )
    readings = _match(options, counts, mask, commands, mirror_masks, jacobians)
    frames, pixels = readings.counts.rows, readings.counts.columns
    actuators = sum(reading.columns for reading in readings.commands)
    require_dimensions(frames, pixels, actuators, options.counts)
    require_space(output, 4 * frames * (pixels + actuators) + 8 * pixels * actuators)

    order, transposed = PixelOrder(mask, options.pixel_order, pixels), "xy" in readings.counts.axes
    datasets = {
        name: _per_pixel(getattr(options, name), flag(name), order, transposed)
        for name in ("dark_current", "read_noise")
        if getattr(options, name) is not None
    }
    photons = order.frames(real_values(counts), readings.counts.axes) * (options.photons_per_intensity or 1.0)
    photons = (photons + options.dark_subtracted * datasets["dark_current"]).astype(np.float32)
    if options.quality:
        photons[_flagged(_squeezed(load(options.quality)), counts, readings.counts.axes, order)] = np.nan
    offsets = _offsets(options, commands, readings.commands, mirror_masks)
    _require_usable(options, photons, offsets)
    datasets["jacobian"] = _jacobian(options, jacobians, readings.jacobians)[order.rows]
    sky = Sky(
        mask,
        options.pixels_per_lambda_over_d,
        options.star_center,
        _psf(options),
        options.photons_per_intensity,
    )
    write_history(output, Header(datasets, sky), {"counts": photons, "commands": offsets})


def _squeezed(source: Source) -> Source:
    """Drop the axes of length 1 that FITS and MATLAB add, down to a table."""
    values = source.values
    for axis in reversed(range(source.stacked, values.ndim)):
        if values.shape[axis] == 1 and values.ndim > 2:
            values = values.squeeze(axis)
    return source._replace(values=values)


def _match(
    options: ImportOptions,
    counts: Source,
    mask: np.ndarray | None,
    commands: list[Source],
    mirror_masks: list[np.ndarray | None],
    jacobians: list[Source],
) -> ax.Readings:
    shapes = [f"counts {counts}", *(f"commands {s}" for s in commands), *(f"Jacobian {s}" for s in jacobians)]
    if mask is not None:
        shapes.append(f"mask {options.mask} {mask.shape} with {mask.sum()} true pixels")
    readings = ax.match(
        list(ax.counts_readings(counts, mask, options.counts_axes)),
        [list(ax.commands_readings(*pair, options.commands_axes)) for pair in zip(commands, mirror_masks)],
        [list(ax.jacobian_readings(s, options.jacobian_layout, options.jacobian_axes)) for s in jacobians],
        options.band[1],
        "; ".join(shapes),
    )
    chosen = (readings.counts, *readings.commands, *readings.jacobians)
    log.info("\n".join(f"Read {shape} as axes {reading.axes}." for shape, reading in zip(shapes, chosen)))
    return readings


def _number_or_array(text: str) -> Source:
    try:
        return Source(text, np.array(float(text)), False)
    except ValueError:
        return load(text)


def _per_pixel(text: str, name: str, order: PixelOrder, transposed: bool) -> np.ndarray:
    source = _number_or_array(text)
    values = source.values.reshape(()) if source.values.size == 1 else order.single(source, transposed)
    if np.iscomplexobj(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} {text} must be finite and not negative.")
    return values.astype(float)


def _flagged(quality: Source, counts: Source, axes: str, order: PixelOrder) -> np.ndarray:
    """(T, N) bool from flags for every sample, or from one map for all frames."""
    frames = counts.values.shape[axes.index("t")]
    if quality.values.shape == counts.values.shape:
        return order.frames(quality.values, axes) != 0
    if quality.values.shape == counts.values.shape[::-1]:
        return order.frames(quality.values.T, axes) != 0
    if quality.values.ndim == 3 and "y" in axes:
        raise InputError(f"--quality {quality} must have the shape of the counts, {counts.values.shape}.")
    return np.tile(order.single(quality, "xy" in axes) != 0, (frames, 1))


def _offsets(
    options: ImportOptions,
    commands: list[Source],
    readings: tuple[ax.Reading, ...],
    masks: list[np.ndarray | None],
) -> np.ndarray:
    """(T, A) commands less the dark-hole setting, subtracted before rounding to single precision."""
    order = options.actuator_order or options.pixel_order
    if any("y" in reading.axes for reading in readings):
        log.info(f"Mirror maps are walked by {order}; --actuator-order changes that.")
    parts = [
        actuator_vectors(real_values(s), r.axes, mask, order) for s, r, mask in zip(commands, readings, masks)
    ]
    settings = [load(text) for text in options.dark_hole_setting]
    if len(settings) == 1 < len(parts):
        parts = [np.concatenate(parts, axis=1)]
    for index, setting in enumerate(settings):
        values, axes = np.squeeze(real_values(setting)), readings[index].axes
        frame_shape = tuple(n for n, letter in zip(commands[index].values.shape, axes) if letter != "t")
        if values.shape == frame_shape:
            values = actuator_vectors(values[None], "t" + axes.replace("t", ""), masks[index], order)[0]
        if values.shape != parts[index].shape[1:]:
            raise InputError(f"--dark-hole-setting {setting} must be shaped like one frame of its commands.")
        parts[index] = parts[index] - values
    return np.concatenate(parts, axis=1).astype(np.float32)


def _require_usable(options: ImportOptions, photons: np.ndarray, offsets: np.ndarray) -> None:
    exposed = np.any(~np.isnan(photons), axis=1)
    if not exposed.any() or np.isinf(photons).any():
        raise InputError(
            f"{options.counts} has no usable counts. Check it, its scale and --quality (0 is good)."
        )
    if (unknown := exposed & ~np.isfinite(offsets).all(axis=1)).any():
        raise InputError(
            f"{', '.join(options.commands)}: the command of frame {unknown.argmax()} is not finite. Supply it, "
            "leave unused actuators out with --actuator-mask, or set that frame's counts to NaN."
        )


def _jacobian(options: ImportOptions, sources: list[Source], readings: tuple[ax.Reading, ...]) -> np.ndarray:
    parts = [
        complex_jacobian(s, r.axes, options.jacobian_layout, options.band) for s, r in zip(sources, readings)
    ]
    jacobian = np.concatenate(parts, axis=1) * np.sqrt(options.photons_per_intensity or 1.0)
    if options.jacobian_scale:
        scale = np.squeeze(_number_or_array(options.jacobian_scale).values)
        if scale.shape not in ((), jacobian.shape[1:]) or not np.isfinite(scale).all():
            raise InputError(f"--jacobian-scale must be one finite number, or {jacobian.shape[1]} of them.")
        jacobian = jacobian * scale
    return jacobian.astype(np.complex64)


def _psf(options: ImportOptions) -> np.ndarray | None:
    if not options.psf:
        return None
    psf = np.squeeze(real_values(load(options.psf)))
    if psf.ndim != 2 or not psf.max() > 0:
        raise InputError(f"--psf {options.psf} must be a finite image with a positive peak at its centre.")
    return psf / psf.max()
