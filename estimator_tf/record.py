"""The plain record of an estimate, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hcil_sim.core.bundle import Bundle
from hcil_sim.core.errors import MAX_PIXELS, InputError, require_size
from hcil_sim.core.hdf5 import CheckedFile, Format
from hcil_sim.core.sky import Sky, as_psf, read_sky

RESULT = Format("hcil-estimate", 1, "`hcil-estimate run`")
MOST_UNCONVERGED = 0.02
"""The share of the pixels that may fail to converge without a warning."""


class Candidate(NamedTuple):
    """A point source. Its flux is its peak, in photons per pixel per frame; `x` and `y` are in the
    sky's unit.
    """

    row: float
    column: float
    flux: float
    flux_error: float
    false_alarm_probability: float
    x: float
    y: float
    x_error: float
    y_error: float

    @property
    def snr(self) -> float:
        return self.flux / self.flux_error


class Cause(IntEnum):
    """Of an error that pixels share."""

    STATIC_FIELD = 0
    DRIFT = 1
    INSTRUMENT = 2
    """Its calibration, the jitter's glow, and starlight that the model missed."""


class Views(NamedTuple):
    """The estimate in each of V pointings: the target's rolls, and the reference star."""

    incoherent: np.ndarray
    """(V, N)."""
    covariance: np.ndarray
    """(V, V, N) of each pixel's own noise."""
    errors: np.ndarray
    """(S, V, N) the errors that pixels share. The mean of their products is their covariance."""
    roll: np.ndarray
    """(V,) degrees; NaN for the reference star."""
    flux: np.ndarray
    """(V,) the star's mean brightness."""
    cause: np.ndarray | None = None
    """(S,) of each error. None if the errors are a few random draws, which cannot be solved with."""
    ghost_free: np.ndarray | None = None
    """(N,) pixels in which the light that follows the star has no prior. None for all of them."""
    ghost_modes: np.ndarray | None = None
    """(k, N) root of its prior's covariance."""


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    """An estimate of N pixels, in photons per pixel per frame."""

    incoherent: np.ndarray
    """(N,) with the dark current, in the camera's frame; NaN where a pixel has no sample."""
    sigma: np.ndarray | None
    """(N,) its standard error, if the method has one."""
    converged: np.ndarray
    dark_current: np.ndarray
    cosmic_rays: int
    sky: Sky
    attributes: Mapping[str, Any]
    """Those of the result file."""
    datasets: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The file's datasets, by name."""
    views: Views | None = None

    @property
    def method(self) -> str:
        return str(self.attributes.get("method", "unknown"))

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the estimate; empty if nothing does."""
        return str(self.attributes.get("warnings", "")).splitlines()

    def filters(self) -> list[tuple[np.ndarray, Views | None]]:
        """Each passband on the target, with the views that saw it. Their light is over the share that it
        passes.
        """
        passbands = self.datasets.get("spectrum/passband", np.ones((1, 1)))
        if self.views is None or "spectrum/incoherent" not in self.datasets:
            return [(passband, self.views) for passband in passbands]
        found: list[tuple[np.ndarray, Views | None]] = []
        for passband, light, own, errors in zip(
            passbands, *(self.datasets[f"spectrum/{name}"] for name in Views._fields[:3])
        ):
            seen = np.isfinite(light).any(axis=1)
            views = Views(
                light[seen],
                own[seen][:, seen],
                errors[:, seen],
                self.views.roll[seen],
                self.views.flux[seen],
                *self.views[5:],
            )
            found.append((passband, views))
        return found

    def matched_to(self, psf: ArrayLike | None, fwhm: float | None) -> Self:
        """With that PSF, if one is given."""
        if fwhm is not None and (psf is not None or not 0.5 <= fwhm <= 100):
            raise InputError("Give either a PSF, or a Gaussian's FWHM of 0.5 to 100 pixels.")
        return (
            self
            if psf is None
            else replace(self, sky=replace(self.sky, psf=as_psf(np.asarray(psf), "The PSF")))
        )


def labelled(datasets: Bundle, usable: np.ndarray, hits: np.ndarray) -> Bundle:
    """Some pixels' result datasets, blank where a pixel has no sample, with its count of cosmic rays."""
    blanked = {
        name: np.where(usable, values, False if values.dtype == bool else np.nan)
        for name, values in datasets.items()
    }
    return {"converged": usable, "cosmic_rays": hits, **blanked}


class ResultWriter:
    """Fills a result's datasets a block of pixels at a time."""

    def __init__(self, file: h5py.File, sky: Sky, dark_current: np.ndarray) -> None:
        self.file, self._pixels = file, len(dark_current)
        RESULT.stamp(file, 1)
        sky.write(file)
        file["dark_current"], file.attrs["warnings"] = dark_current, ""

    def annotate(self, **attributes: Any) -> None:
        self.file.attrs.update(attributes)

    def add_warnings(self, warnings: list[str]) -> None:
        self.annotate(warnings="\n".join([*self.file.attrs["warnings"].splitlines(), *warnings]))

    def store(self, pixels: slice, datasets: Bundle) -> None:
        """Datasets whose last axis is those pixels."""
        for name, values in datasets.items():
            if name not in self.file:
                rows = (min(len(values), 1024), *values.shape[1:-1], min(self._pixels, 64))
                shape, chunks = (*values.shape[:-1], self._pixels), rows if name == "field" else None
                self.file.create_dataset(name, shape, values.dtype, chunks=chunks)
            self.file[name][..., pixels] = values
        self.file.flush()

    def record(self, with_field: bool = False) -> Record:
        """What is stored so far."""
        return record_in(CheckedFile(self.file, RESULT), with_field)


def read_record(path: Path, with_field: bool = False) -> Record:
    with CheckedFile(path, RESULT) as file:
        return record_in(file, with_field)


def record_in(file: CheckedFile, with_field: bool) -> Record:
    shape = file.shape("incoherent", (None,))
    require_size(shape, f"{file.path}: 'incoherent'", MAX_PIXELS)
    converged, dark_current = file.optional("converged", shape), file.optional("dark_current", shape, ())
    names = [name for name in file.members() if with_field or name != "field"]
    for name in names:
        require_size(file.stored_shape(name), f"{file.path}: '{name}'")
    return Record(
        file.required("incoherent", shape, finite=False),
        file.optional("sigma", shape, finite=False),
        np.ones(shape, bool) if converged is None else converged != 0,
        np.zeros(shape) + (0 if dark_current is None else dark_current),
        int(file.required("cosmic_rays", shape).sum()) if "cosmic_rays" in file else 0,
        read_sky(file, shape[0]),
        file.attributes(),
        {name: file.read(name) for name in names},
        _views(file, shape[0]) if "views" in file else None,
    )


def _views(file: CheckedFile, pixels: int) -> Views:
    (count,) = file.shape("views/roll", (None,))
    shapes = ((count, pixels), (count, count, pixels), (None, count, pixels), (count,), (count,))
    first = [file.required(f"views/{name}", shape, finite=False) for name, shape in zip(Views._fields, shapes)]
    more = ((len(first[2]),), (pixels,), (None, pixels))
    later = (
        file.optional(f"views/{name}", shape, finite=False)
        for name, shape in zip(Views._fields[len(first) :], more)
    )
    return Views._make([*first, *later])
