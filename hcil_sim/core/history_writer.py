"""Writing a history file, a batch of frames at a time."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.core.history import HISTORY, oldest_version
from hcil_sim.core.output import OutputFile, create_hdf5, open_hdf5_output, replacing
from hcil_sim.core.sky import Sky

Batch = Mapping[str, np.ndarray]
BATCH_FRAMES = 100
_CHUNK_COLUMNS = 128


@dataclass(frozen=True)
class Header:
    """The part of a history that does not grow with time. `datasets` are named as in the file."""

    datasets: Mapping[str, Any]
    sky: Sky = Sky()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def write(self, file: OutputFile) -> None:
        HISTORY.stamp(file, oldest_version([*self.datasets, *self.sky.datasets]))
        file.attrs.update(self.attributes)
        self.sky.write(file)
        for name, values in self.datasets.items():
            file[name] = values


def write_history(path: Path, header: Header, frames: Batch) -> None:
    """Write a whole history at once. `frames` holds the datasets whose first axis is time."""
    with create_hdf5(path) as file:
        header.write(file)
        _append(file, frames)


@contextmanager
def stream_history(path: Path, header: Header) -> Iterator[Callable[[Batch], None]]:
    """Yield a function that appends frames, after each call of which the file is a valid history.

    A new file shows at `path` from its first batch on, so even a killed process leaves its frames.
    A file that is being replaced stays until the block ends.
    """
    visible = False
    with replacing(path) as temporary, ExitStack() as opened:
        file = opened.enter_context(open_hdf5_output(temporary))
        header.write(file)

        def append(batch: Batch) -> None:
            nonlocal visible, file
            _append(file, batch)
            if not visible and not path.exists():
                opened.close()  # Windows cannot rename an open file.
                os.replace(temporary, path)
                visible = True
                opened.callback(os.replace, path, temporary)  # `replacing` keeps a whole file, and no other.
                file = opened.enter_context(open_hdf5_output(path, existing=True))

        yield append


def _append(file: OutputFile, batch: Batch) -> None:
    HISTORY.stamp(file, max(file.attrs["format_version"], oldest_version(batch)))
    for name, rows in batch.items():
        if name not in file:
            columns = rows.shape[1:]
            chunks = (BATCH_FRAMES, *(min(length, _CHUNK_COLUMNS) for length in columns))
            file.create_dataset(name, (0, *columns), rows.dtype, maxshape=(None, *columns), chunks=chunks)
        dataset = file[name]
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[len(dataset) - len(rows) :] = rows
    file.flush()
