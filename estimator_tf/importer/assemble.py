"""Making a history from the user's arrays."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estimator_tf.importer import axes as ax
from estimator_tf.importer.actuators import history_mask, load_active, mask_from_indices
from estimator_tf.importer.extract import PixelOrder, actuator_vectors, as_mask, real
from estimator_tf.importer.jacobians import joined_jacobian, load_wavelengths
from estimator_tf.importer.options import ImportOptions, flag
from estimator_tf.importer.per_frame import frame_datasets, per_frame
from estimator_tf.importer.sources import Source, load, locate, number_or_array, open_source
from estimator_tf.importer.starlight import starlight_datasets
from hcil_sim.core.conditions import Detector, check_detector, check_response
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError, require_dimensions, require_size
from hcil_sim.core.history_writer import Header, write_history
from hcil_sim.core.output import require_space
from hcil_sim.core.sky import Sky, as_psf, check_psf_places, check_throughput
from hcil_sim.core.units import in_our_unit

_RIVALS = {"blocks": "band-blocks", "band-blocks": "blocks"}


def input_files(options: ImportOptions) -> list[Path]:
    """The files that the import will read, so that none is written over."""
    paths: list[Path] = []
    for text in options.sources:
        with contextlib.suppress(InputError):
            paths += locate(text)[0]
    return paths


def import_history(options: ImportOptions, output: Path) -> dict[str, np.ndarray]:
    """Read the arrays, match their axes, and write the history.

    Returns the (L, N, A) Jacobians that other values of --jacobian-layout would have given, for the check.
    """
    mask = as_mask(load(options.mask), (2,)) if options.mask else None
    active: list[np.ndarray | None] = [load_active(text) for text in options.actuator_mask]
    active = ((active or [None]) * len(options.commands))[: len(options.commands)]
    counts = open_source(options.counts)
    wavelengths = options.wavelengths and load_wavelengths(options.wavelengths)
    commands, jacobians = ([load(text) for text in texts] for texts in (options.commands, options.jacobian))
    bands = len(wavelengths) if isinstance(wavelengths, np.ndarray) else options.band[1]
    readings = _match(options, counts, mask, commands, active, jacobians, bands)
    frames, pixels = readings.counts.rows, readings.counts.columns
    columns = [reading.columns for reading in readings.commands]
    require_dimensions(frames, pixels, sum(columns), options.counts)
    require_size((frames, pixels), f"The dark hole of {options.counts}")
    require_space(output, 4 * frames * (pixels + sum(columns)) + 8 * bands * pixels * sum(columns))

    order, walk = PixelOrder(mask, options.pixel_order, pixels), options.actuator_order or options.pixel_order
    datasets = _detector(options, order, "xy" in readings.counts.axes)
    rows, unit_exposure = frame_datasets(options, frames, bands if options.wavelengths else 1)
    rows["counts"] = _photons(options, counts, readings.counts.axes, order, datasets, rows.get("exposure", 1.0))
    masks = [_mirror_mask(options, walk, *each) for each in zip(active, commands, readings.commands)]
    rows["commands"] = _offsets(options, commands, readings.commands, masks)
    _require_usable(options, rows["counts"], rows["commands"])

    def jacobian(layout: str | None) -> np.ndarray:
        return joined_jacobian(options, jacobians, readings.jacobians, bands, layout)[:, order.rows]

    found = jacobian(options.jacobian_layout)
    datasets |= (
        {"jacobian": found, "wavelengths": wavelengths} if options.wavelengths else {"jacobian": found[0]}
    )
    if (mirrors := history_mask(masks, columns, walk)) is not None:
        datasets["actuator_mask"] = mirrors
    datasets |= starlight_datasets(options, order, "xy" in readings.counts.axes, frames, len(found))
    sky = _sky(options, order, mask, pixels, "xy" in readings.counts.axes)
    sky = replace(sky, unit_exposure=unit_exposure)
    write_history(output, Header(datasets, sky), rows)
    rival = _RIVALS.get(options.jacobian_layout or "")
    return {rival: jacobian(rival)} if rival and bands > 1 else {}


def _sky(
    options: ImportOptions, order: PixelOrder, mask: np.ndarray | None, pixels: int, transposed: bool
) -> Sky:
    sky = Sky(
        mask=mask,
        pixels_per_lambda_over_d=options.pixels_per_lambda_over_d,
        star_center=options.star_center,
        photons_per_contrast=options.photons_per_contrast or options.photons_per_intensity,
        plate_scale=options.plate_scale,
        east_right=options.east_right,
    )
    if options.throughput:
        passed = np.broadcast_to(
            _per_pixel(options.throughput, "--throughput", order, transposed, True), pixels
        )
        sky = replace(sky, throughput=check_throughput(passed, f"--throughput {options.throughput}"))
    if options.psf and options.psf_places:
        images = real(load(options.psf).values, options.psf)
        places = real(load(options.psf_places).values, options.psf_places)
        sky = replace(sky, psf=np.array(images, float, ndmin=3), psf_places=np.array(places, float, ndmin=2))
        check_psf_places(sky, "--psf-places: ")
    elif options.psf:
        sky = replace(sky, psf=as_psf(load(options.psf).values, f"--psf {options.psf}"))
    return sky


def _detector(options: ImportOptions, order: PixelOrder, transposed: bool) -> dict[str, Any]:
    """The datasets that describe it."""
    if options.threshold:
        if options.efficiency is None:
            # The gain register gives one electron an exponential distribution, whose mean is 1 here.
            options = replace(options, efficiency=float(np.mean(np.exp(-_cut(options)))))
            log.info(
                f"The threshold passes {options.efficiency:.1%} of the electrons. --efficiency overrides that."
            )
            if np.ptp(_cut(options)) > 0.01:
                log.warning(
                    "The threshold's loss differs between the frames by over 1%. Import each gain's frames "
                    "apart."
                )
        options = replace(options, threshold=None, read_noise=None, counting_reads=1)
    given: dict[str, Any] = {
        name: _per_pixel(getattr(options, name), flag(name), order, transposed)
        for name in ("dark_current", "read_noise", "saturation")
        if getattr(options, name) is not None
    }
    check_detector(
        1 if options.excess_noise is None else options.excess_noise,
        options.counting_reads or 0,
        given.get("saturation", np.array(np.inf)),
        given.get("read_noise", np.zeros(1)),
    )
    if options.flat:
        given["flat"] = _per_pixel(options.flat, "--flat", order, transposed, gaps=True)
    check_response(given.get("flat", np.ones(1)), 1 if options.efficiency is None else options.efficiency, "--")
    described = {
        "efficiency": options.efficiency,
        "excess_noise": options.excess_noise,
        "counting_reads": options.counting_reads,
    }
    described["saturation"] = given.pop("saturation", None)
    return given | {f"detector/{name}": value for name, value in described.items() if value is not None}


def _cut(options: ImportOptions) -> np.ndarray:
    """(T, 1) or (1, 1): --threshold in photoelectrons."""
    noise: Any = options.read_noise
    if (
        noise is None
        or (noise := noise if isinstance(noise, np.ndarray) else number_or_array(noise).values).ndim > 1
    ):
        raise InputError("--threshold is in read noises. Give --read-noise as one number, in photoelectrons.")
    return np.reshape(noise * options.threshold, (-1, 1))


def _photons(
    options: ImportOptions,
    counts: Source,
    axes: str,
    order: PixelOrder,
    datasets: dict[str, Any],
    exposure: Any,
) -> np.ndarray:
    """(T, N)."""
    photons = order.frames(counts, axes).astype(float) * (options.photons_per_intensity or 1.0)
    if options.counts_scale is not None:
        scale = per_frame(options.counts_scale, "counts_scale", options.counts, len(photons))
        if not (np.isfinite(scale) & (scale > 0)).all():
            raise InputError(
                f"--counts-scale {options.counts_scale} must be finite and above 0 in every frame."
            )
        photons *= scale[:, None]
    if options.dark_subtracted:
        photons += np.reshape(exposure, (-1, 1)) * datasets["dark_current"] * (options.efficiency or 1)
    if options.threshold:
        photons = np.where(np.isnan(photons), np.nan, photons > _cut(options))
    if options.quality:
        photons[_flagged(open_source(options.quality), counts, axes, order)] = np.nan
    if options.counting_reads:
        # Scaling may leave a whole count a rounding error past its limit.
        photons = np.where(np.abs(photons - np.rint(photons)) < 1e-4, np.rint(photons), photons)
        Detector(counting_reads=options.counting_reads).require_possible(photons, options.counts)
    return photons.astype(np.float32)


def _mirror_mask(
    options: ImportOptions, walk: str, active: np.ndarray | None, commands: Source, reading: ax.Reading
) -> np.ndarray | None:
    """A list of indices as a mask, now that the mirror's shape is known."""
    sizes = dict(zip(reading.axes, commands.shape))
    if active is None or active.ndim > 1:
        return active
    if sizes.get("a") == len(active):
        return None
    shape = tuple(sizes[letter] for letter in ("a" if "a" in sizes else "myx") if letter in sizes)
    return mask_from_indices(active, shape, walk, options.index_base, "--actuator-mask")


def _match(
    options: ImportOptions,
    counts: Source,
    mask: np.ndarray | None,
    commands: list[Source],
    mirror_masks: list[np.ndarray | None],
    jacobians: list[Source],
    bands: int,
) -> ax.Readings:
    shapes = [f"counts {counts}", *(f"commands {s}" for s in commands), *(f"Jacobian {s}" for s in jacobians)]
    if mask is not None:
        shapes.append(f"mask {options.mask} {mask.shape} with {mask.sum()} true pixels")
    readings = ax.match(
        list(ax.counts_readings(counts, mask, options.counts_axes)),
        [list(ax.commands_readings(*pair, options.commands_axes)) for pair in zip(commands, mirror_masks)],
        [
            list(ax.jacobian_readings(s, options.jacobian_layout, options.jacobian_axes, bands))
            for s in jacobians
        ],
        bands,
        "; ".join(shapes),
    )
    chosen = (readings.counts, *readings.commands, *readings.jacobians)
    log.info("\n".join(f"Read {shape} as axes {reading.axes}." for shape, reading in zip(shapes, chosen)))
    return readings


def _per_pixel(
    text: str | np.ndarray, name: str, order: PixelOrder, transposed: bool, gaps: bool = False
) -> np.ndarray:
    """With `gaps` it may be NaN."""
    if isinstance(text, np.ndarray):
        return text.reshape(())
    source = number_or_array(text)
    values = source.values.reshape(()) if source.values.size == 1 else order.single(source, transposed)
    if np.iscomplexobj(values) or not (np.isfinite(values) & (values >= 0) | gaps & np.isnan(values)).all():
        raise InputError(f"{name} {text} must be finite and not negative.")
    unit = source.stored.columns[0].unit if len(source.stored.columns) == 1 else None
    return in_our_unit(values.astype(float), unit, name[2:].replace("-", "_"), f"{name} {text}")


def _flagged(quality: Source, counts: Source, axes: str, order: PixelOrder) -> np.ndarray:
    """(T, N) bool from flags for every sample, or from one map for all frames."""
    frames = counts.shape[axes.index("t")]
    if quality.shape == counts.shape:
        return order.frames(quality, axes) != 0
    if quality.shape == counts.shape[::-1]:
        return order.frames(quality, axes[::-1]) != 0
    if len(quality.shape) == 3 and "y" in axes:
        raise InputError(f"--quality {quality} must have the shape of the counts, {counts.shape}.")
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
        actuator_vectors(real(s.values, s.text), r.axes, mask, order)
        for s, r, mask in zip(commands, readings, masks)
    ]
    settings = [load(text) for text in options.dark_hole_setting]
    if len(settings) == 1 < len(parts):
        parts = [np.concatenate(parts, axis=1)]
    for index, setting in enumerate(settings):
        values, axes = np.squeeze(real(setting.values, setting.text)), readings[index].axes
        frame_shape = tuple(n for n, letter in zip(commands[index].shape, axes) if letter != "t")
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
