"""Putting the visits of one star in one unit of flux."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimator_tf.record import Record
from hcil_sim.core.console import log

_POWERS = {
    **dict.fromkeys(("incoherent", "sigma", "dark_current"), 1),
    **{f"{group}/{name}": 1 for group in ("views", "spectrum") for name in ("incoherent", "errors")},
    **dict.fromkeys(("views/covariance", "spectrum/covariance", "spectrum/joint_covariance"), 2),
    **{f"starlight/{name}": 1 for name in ("images", "patterns", "speckles", "chromatic")},
    "epochs/pull": -1,
    "epochs/information": -2,
}
"""Of the unit of flux, in a result's datasets."""
_SAME = 1e-6


def unit_factors(visits: Sequence[Record]) -> tuple[np.ndarray, list[str]]:
    """From each visit's photons per frame to the first one's, and any doubt about that."""
    photons = [visit.photons_per_flux_ratio for visit in visits]
    seconds = [visit.sky.unit_exposure for visit in visits]
    for name, units in (("photons_per_contrast", photons), ("unit_exposure", seconds)):
        if None in units:
            continue
        factors = np.array(units[:1]) / np.array(units)
        if np.ptp(factors) > _SAME:
            listed = ", ".join(f"{factor:.4g}" for factor in factors)
            log.info(
                f"Fluxes are in the first visit's unit exposure. By their {name} they were scaled by {listed}."
            )
        return factors, []
    if not any(seconds):
        return np.ones(len(visits)), []
    warning = (
        "Only some visits state their unit_exposure, so all were taken to have one flux unit. If their frames "
        "differ in length, import each with --exposure."
    )
    return np.ones(len(visits)), [warning]


def in_unit(visit: Record, factor: float) -> Record:
    """As if each of its frames had been so many times as long, with the same errors on a flux ratio."""
    if abs(factor - 1) < _SAME:
        return visit

    def scaled(group: str, record: object) -> dict[str, Any]:
        names = [name.removeprefix(group) for name in _POWERS if name.startswith(group)]
        found = {name: getattr(record, name, None) for name in names if "/" not in name}
        return {
            name: values * factor ** _POWERS[group + name]
            for name, values in found.items()
            if values is not None
        }

    views = visit.views
    if views:
        starlight = views.starlight._replace(**scaled("starlight/", views.starlight))
        views = views._replace(**scaled("views/", views), starlight=starlight)
    sky = visit.sky
    sky = replace(
        sky,
        photons_per_contrast=sky.photons_per_contrast and factor * sky.photons_per_contrast,
        unit_exposure=sky.unit_exposure and factor * sky.unit_exposure,
    )
    datasets = {
        name: (values * factor ** _POWERS[name]).astype(values.dtype) if name in _POWERS else values
        for name, values in visit.datasets.items()
    }
    epochs = visit.epochs and visit.epochs._replace(**scaled("epochs/", visit.epochs))
    return replace(visit, **scaled("", visit), sky=sky, views=views, epochs=epochs, datasets=datasets)
