"""Writing a whole history file at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hcil_sim.core.growing import chunk_shape
from hcil_sim.core.history import HISTORY, oldest_version
from hcil_sim.core.output import create_hdf5
from hcil_sim.core.sky import Sky

Batch = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Header:
    """The part of a history that does not grow with time. `datasets` are named as in the file."""

    datasets: Mapping[str, Any]
    sky: Sky = Sky()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def write(self, file: h5py.File) -> None:
        HISTORY.stamp(file, oldest_version([*self.datasets, *self.sky.datasets]))
        file.attrs.update(self.attributes)
        self.sky.write(file)
        for name, values in self.datasets.items():
            file[name] = values


def write_history(path: Path, header: Header, frames: Batch) -> None:
    """`frames` holds the datasets whose first axis is time."""
    with create_hdf5(path) as file:
        header.write(file)
        HISTORY.stamp(file, max(file.attrs["format_version"], oldest_version(frames)))
        for name, rows in frames.items():
            row_shape = rows.shape[1:]
            file.create_dataset(name, data=rows, maxshape=(None, *row_shape), chunks=chunk_shape(row_shape))
