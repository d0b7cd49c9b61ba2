"""The result file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.io.bundle import Bundle
from hcil_sim.io.errors import MAX_PIXELS, require_size
from hcil_sim.io.hdf5 import CheckedFile, Format
from hcil_sim.io.history import History
from hcil_sim.io.output import OutputFile, create_hdf5
from hcil_sim.io.sky import Sky, read_sky

RESULT = Format("hcil-estimate", 1, "`hcil-estimate run`")


@dataclass(frozen=True)
class Result:
    """An estimate of N pixels, in photons per pixel per frame."""

    incoherent: np.ndarray
    sigma: np.ndarray | None
    converged: np.ndarray
    dark_current: np.ndarray
    cosmic_rays: int
    sky: Sky
    attributes: Mapping[str, Any]

    @property
    def method(self) -> str:
        return str(self.attributes.get("method", "unknown"))

    @property
    def warnings(self) -> list[str]:
        """What the check of the history, and the method, found when this was made."""
        return str(self.attributes.get("warnings", "")).splitlines()


def labelled(datasets: Bundle, usable: np.ndarray, hits: np.ndarray) -> Bundle:
    """Some pixels' result datasets, blank where a pixel has no sample, with its count of cosmic rays."""
    blanked = {
        name: np.where(usable, values, False if values.dtype == bool else np.nan)
        for name, values in datasets.items()
    }
    return {"converged": usable, "cosmic_rays": hits, **blanked}


class ResultWriter:
    """Fills a result's datasets a block of pixels at a time."""

    def __init__(self, file: OutputFile, pixels: int) -> None:
        self._file, self._pixels = file, pixels

    def annotate(self, **attributes: Any) -> None:
        self._file.attrs.update(attributes)

    def add_warnings(self, warnings: list[str]) -> None:
        self.annotate(warnings="\n".join([*self._file.attrs.get("warnings", "").splitlines(), *warnings]))

    def store(self, pixels: slice, datasets: Bundle) -> None:
        for name, values in datasets.items():
            if name not in self._file:
                chunks = (min(len(values), 1024), min(self._pixels, 64)) if values.ndim == 2 else None
                self._file.create_dataset(name, (*values.shape[:-1], self._pixels), values.dtype, chunks=chunks)
            self._file[name][..., pixels] = values
        self._file.flush()


@contextmanager
def create_result(path: Path, history: History) -> Iterator[ResultWriter]:
    """A result that appears at `path` once the block has ended well."""
    with create_hdf5(path) as file:
        RESULT.stamp(file)
        history.sky.write(file)
        file["dark_current"] = history.dark_current
        yield ResultWriter(file, history.pixels)


def read_result(path: Path) -> Result:
    with CheckedFile(path, RESULT) as file:
        shape = file.shape("incoherent", (None,))
        require_size(shape, f"{path}: 'incoherent'", MAX_PIXELS)
        converged, dark_current = file.optional("converged", shape), file.optional("dark_current", shape, ())
        return Result(
            file.required("incoherent", shape, finite=False),
            file.optional("sigma", shape, finite=False),
            np.ones(shape, bool) if converged is None else converged != 0,
            np.zeros(shape) + (0 if dark_current is None else dark_current),
            int(file.required("cosmic_rays", shape).sum()) if "cosmic_rays" in file else 0,
            read_sky(file, shape[0]),
            file.attributes(),
        )
