"""Estimating from Python: arrays or a file in, a named result out."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimator_tf.products import combination
from estimator_tf.products.completeness import Completeness, measure_completeness
from estimator_tf.products.injection import counts_with, inputs_of
from estimator_tf.record import Record, read_record
from estimator_tf.result import Result, as_result
from hcil_sim.core.errors import InputError
from hcil_sim.core.history import History
from hcil_sim.core.mappings import Given, history_source


def fit(
    history: Given,
    method: str = "low-rank",
    *,
    frames: int | slice | None = None,
    save_field: bool = False,
    scheduler: str | None = None,
) -> Result:
    """Estimate the incoherent light in each pixel. Read the result's `warnings` before you trust it.

    Args:
        history: a history file, or a dict of its datasets by name. That needs `counts` (T, N) in photons,
            `commands` (T, A), a complex `jacobian` (N, A) or (L, N, A) in √photons per unit command, and
            `dark_current` in photons per pixel per frame. With an (H, W) `mask` it may also hold
            `pixels_per_lambda_over_d` and `star_center` (row, column).
        method: "low-rank", "adam", "newton", "ekf" or "psf-subtraction".
        frames: use only this many first frames, or a `slice` of them.
        save_field: keep the open-loop field of every frame, as `result.datasets["field"]`.
        scheduler: the address of a Dask cluster to work on.

    Raises:
        InputError: for input that cannot be used. The message says why.

    Example:
        result = estimator_tf.fit(history)
    """
    from estimator_tf.estimate import Settings, estimate

    settings = Settings(method, frames, save_field, scheduler)
    with history_source(history) as source:
        return estimate(source, None, settings)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result.

    Args:
        path: a file that `hcil-estimate run` or `Result.save` wrote.

    Example:
        result = estimator_tf.load("result.h5")
    """
    return as_result(read_record(Path(path), with_field=True))


def inject(
    history: Given,
    x: ArrayLike,
    y: ArrayLike,
    flux: ArrayLike,
    seed: int | None = None,
    *,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
) -> dict[str, Any]:
    """A copy of a history with fake planets' photons added, through its rolls, exposures, filters and detector.

    Args:
        history: as for `fit`. It is left as it was.
        x, y: offsets from the star on the sky in λ/D; numbers, or arrays for several planets.
        flux: peak photons per pixel per frame, before the throughput. The planets have the star's colour.
        seed: of their photon noise.
        psf, fwhm: as in `Result.candidates`.

    Returns:
        A dict of datasets, which `fit` takes. Its `injected` lists the fakes, and reaches the result.

    Example:
        faked = estimator_tf.inject(history, 5.0, -2.0, 0.3, seed=1)
    """
    with history_source(history) as source, History(source) as opened:
        counts, fakes = counts_with(opened, x, y, flux, seed, psf, fwhm)
        return inputs_of(opened) | {"counts": counts, "injected": fakes}


def completeness(
    history: Given,
    fluxes: ArrayLike,
    separations: ArrayLike | None = None,
    *,
    trials: int = 10,
    seed: int | None = None,
) -> Completeness:
    """The share of fake planets that `low-rank` finds above 5σ. A few are injected at a time, for one fit each.

    Args:
        history: as for `fit`.
        fluxes: (F,) to try, in peak photons per pixel per frame.
        separations: (S,) in λ/D. By default three, across the dark hole.
        trials: fakes at each separation and flux.
        seed: of their places and photons.

    Returns:
        The `separations`, the `fluxes`, the (S, F) share `found`, and the `trials`.

    Example:
        found = estimator_tf.completeness(history, [0.02, 0.2], [5.0], trials=2, seed=1).found
    """

    def search(x: np.ndarray, y: np.ndarray, flux: np.ndarray, own_seed: int) -> Record:
        return fit(inject(history, x, y, flux, own_seed))

    return measure_completeness(fit(history), search, fluxes, separations, trials, seed)


def combine(results: Iterable[Result | str | os.PathLike[str]]) -> Result:
    """Join visits with speckles of their own on the sky, by their covariances, and follow what moves.

    Args:
        results: two or more of `low-rank`, or their files. They need one camera's sampling. Their fluxes are
            put in the first one's unit, by their `photons_per_contrast` or else their `unit_exposure`.

    Returns:
        A result whose pixels are the sky's, with all the methods of any other.

    Example:
        total = estimator_tf.combine([first, second])
    """
    if isinstance(results, str | os.PathLike | Record):
        raise InputError("combine takes a list of two or more results.")
    records = [each if isinstance(each, Record) else read_record(Path(each)) for each in results]
    return as_result(combination.combine(records))
