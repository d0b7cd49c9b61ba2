"""A drift that a file gives frame by frame, such as a telescope's own thermal model."""

from pathlib import Path

import numpy as np

from hcil_sim.core.arrays import read_array
from hcil_sim.core.errors import InputError
from hcil_sim.scenario import Drift


def tabled_drift(drift: Drift, frames: int) -> np.ndarray:
    """(frames, M) nanometres of each of the drift's Zernikes; zero without a table."""
    zernikes = np.zeros((frames, drift.zernike_modes))
    if not drift.table:
        return zernikes
    table = read_array(Path(drift.table))
    source = f"drift.table {drift.table}"
    if table.ndim not in (1, 2) or np.iscomplexobj(table):
        raise InputError(f"{source} is no table of real numbers. Give a row for each frame, in nanometres.")
    table = table.reshape(len(table), -1)
    if len(table) < frames:
        raise InputError(f"{source} has {len(table)} rows. Give one for each of the {frames} frames.")
    unknown = ~np.isfinite(table[:frames]).all(axis=1)
    if unknown.any():
        raise InputError(f"{source} is not finite in the row of frame {unknown.argmax()}. Fill it in.")
    last_mode = drift.table_first_mode + table.shape[1] - 1
    if last_mode > drift.zernike_modes:
        raise InputError(
            f"{source} has {table.shape[1]} columns, for Zernikes {drift.table_first_mode} to {last_mode}. "
            f"Raise drift.zernike_modes from {drift.zernike_modes}, or check drift.table_first_mode."
        )
    zernikes[:, drift.table_first_mode - 1 : last_mode] = table[:frames]
    return zernikes
