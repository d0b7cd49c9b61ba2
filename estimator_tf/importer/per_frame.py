"""What the user says of each frame: a number for all, an array, or a FITS keyword."""

import numpy as np

from estimator_tf.importer.extract import real
from estimator_tf.importer.options import ImportOptions, flag
from estimator_tf.importer.sources import locate, number_or_array
from hcil_sim.core.arrays import read_header
from hcil_sim.core.conditions import PER_FRAME, check_conditions
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError


def per_frame(text: str, name: str, counts: str, frames: int, columns: bool = False) -> np.ndarray:
    """(T,) values of the flag `name`; with `columns`, (T, J)."""
    if text.startswith("header:"):
        paths, unit, _ = locate(counts)
        values = np.array(
            [value for path in paths for value in read_header(path, unit, text.partition(":")[2])]
        )
    else:
        values = real(number_or_array(text).values, text).astype(float)
    values = np.full(frames, values.item()) if values.size == 1 else np.squeeze(values)
    values = values if len(values) == frames else values.T
    if len(values) != frames or values.ndim > 1 + columns:
        raise InputError(
            f"{name} {text} has shape {values.shape}. Give one number, or one for each of {frames} frames."
        )
    return values.reshape(frames, -1) if columns else values


def frame_datasets(options: ImportOptions, frames: int) -> dict[str, np.ndarray]:
    """Those of the history's per-frame datasets that were given."""
    given = {
        name: per_frame(getattr(options, name), flag(name), options.counts, frames)
        for name in PER_FRAME
        if name != "jitter" and getattr(options, name) is not None
    }
    if options.jitter:
        telemetry = np.hstack(
            [per_frame(text, "--jitter", options.counts, frames, True) for text in options.jitter]
        )
        given["jitter"] = telemetry[:, 0] if telemetry.shape[1] == 1 else telemetry
    conditions = check_conditions(given, frames)
    if "exposure" in given:
        unit = options.unit_exposure or float(np.median(given["exposure"]))
        log.info(f"The unit exposure is {unit:g}: the Jacobian, the dark current and all results refer to it.")
        given["exposure"] = given["exposure"] / unit
    return given | ({"reference": conditions.reference} if "reference" in given else {})
