"""Estimating from Python: arrays or a file in, a named result out."""

import difflib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from estimator_tf.record import read_record
from estimator_tf.result import Result
from hcil_sim.core.errors import InputError
from hcil_sim.core.hdf5 import in_memory
from hcil_sim.core.history import FORMAT_1, FORMAT_2, FORMAT_3, HISTORY

_OF_THE_MASK = ("pixels_per_lambda_over_d", "star_center")
_UNUSED = ("format", "format_version", "version", "seed", "scenario", "exposure_time", "path", "ekf/recoveries")
"""What a whole file, read into a dict, holds beside the inputs."""


def fit(
    history: str | os.PathLike[str] | Mapping[str, Any],
    method: str = "low-rank",
    *,
    frames: int | None = None,
    save_field: bool = False,
    scheduler: str | None = None,
) -> Result:
    """Estimate the incoherent light in each pixel. Read the result's `warnings` before you trust it.

    Args:
        history: a history file, or a dict of its datasets by name. That needs `counts` (T, N), `commands`
            (T, A), a complex `jacobian` (N, A) or (L, N, A), and `dark_current`. With a `mask` it may also
            hold `pixels_per_lambda_over_d` and `star_center`.
        method: "low-rank", "adam", "newton", "ekf" or "psf-subtraction".
        frames: use only this many first frames.
        save_field: keep the open-loop field of every frame, as `result.datasets["field"]`.
        scheduler: the address of a Dask cluster to work on.

    Raises:
        InputError: for input that cannot be used. The message says why.
    """
    from estimator_tf.estimate import Settings, estimate

    settings = Settings(method, frames, save_field, scheduler)
    if isinstance(history, str | os.PathLike):
        return Result(**vars(estimate(Path(history), None, settings)))
    if not isinstance(history, Mapping):
        raise InputError(
            f"The history is a {type(history).__name__}. Give a path, or a dict of arrays by name."
        )
    with in_memory("the history") as file:
        _fill(file, dict(_flattened(history)))
        return Result(**vars(estimate(file, None, settings)))


def load(path: str | os.PathLike[str]) -> Result:
    """A result that `hcil-estimate run` or `Result.save` wrote."""
    return Result(**vars(read_record(Path(path), with_field=True)))


def _flattened(datasets: Mapping[str, Any], group: str = "") -> Iterator[tuple[str, Any]]:
    for name, values in datasets.items():
        if isinstance(values, Mapping):
            yield from _flattened(values, f"{group}{name}/")
        elif values is not None:
            yield f"{group}{name}", values


def _fill(file: h5py.File, datasets: dict[str, Any]) -> None:
    HISTORY.stamp(file, HISTORY.version)
    known = [*FORMAT_1, *FORMAT_2, *FORMAT_3, *_OF_THE_MASK]
    for name in sorted(datasets, key=lambda each: each in _OF_THE_MASK):
        if name in _UNUSED or name.startswith("truth/"):
            continue
        if name not in known:
            near = [each for each in known if each.endswith(f"/{name}")] or difflib.get_close_matches(
                name, known, 1
            )
            raise InputError(f"A history has no {name!r}." + (f" Did you mean {near[0]!r}?" if near else ""))
        values = _numbers(name, datasets[name])
        if name not in _OF_THE_MASK:
            file[name] = values
        elif "mask" in file:
            file["mask"].attrs[name] = values
        else:
            raise InputError(f"{name} describes the dark hole's image. Give the history a mask too.")


def _numbers(name: str, given: Any) -> np.ndarray:
    """A masked entry is a missing one."""
    try:
        values = np.ma.asanyarray(given)
    except ValueError:
        raise InputError(f"The history's {name!r} is ragged. Give an array.") from None
    if values.dtype.kind not in "biufc":
        raise InputError(f"The history's {name!r} holds {values.dtype}. Give numbers.")
    return (values + 0.0).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
