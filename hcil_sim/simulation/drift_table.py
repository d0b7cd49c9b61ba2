"""A drift that a file gives frame by frame, such as a telescope's own thermal model."""

from pathlib import Path

import numpy as np

from hcil_sim.core.arrays import read_array
from hcil_sim.core.errors import InputError
from hcil_sim.simulation.scenario import Drift


def tabled_drift(drift: Drift, frames: int, modes: int) -> np.ndarray:
    """(frames, M) nanometres of each of the M modes that drift; zero without a table."""
    zernikes = np.zeros((frames, modes))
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
    if last_mode > modes:
        raise InputError(
            f"{source} has {table.shape[1]} columns, for modes {drift.table_first_mode} to {last_mode}, "
            f"but {modes} drift. Check drift.table_first_mode, and drift.zernike_modes or the model's own."
        )
    zernikes[:, drift.table_first_mode - 1 : last_mode] = table[:frames]
    return zernikes
