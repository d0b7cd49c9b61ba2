"""Joining visits on the sky. A combination keeps its visits whole, so every product solves with their
covariances.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from estimator_tf.products.detection.matched_filter import detect
from estimator_tf.products.detection.template import make_template
from estimator_tf.record import RESULT, Record
from hcil_sim.core.errors import InputError
from hcil_sim.core.version import __version__

_SAME, _SAME_WIDTH = 0.005, 0.1
"""Scales that differ by the first move a planet at 10 λ/D by 0.05 λ/D. The second is for the PSFs."""
_KEPT = ("incoherent", "sigma", "converged", "dark_current", "cosmic_rays", "views/", "spectrum/", "starlight/")


def combine(records: Sequence[Record]) -> Record:
    visits = [visit for record in records for visit in record.visits or [record]]
    if len(visits) < 2:
        raise InputError("combine takes a list of two or more results.")
    for fault in _faults(visits):
        raise InputError(fault)
    visits = [visit for record in records for visit in record.visits or [_searched(record)]]
    psf = next((visit.sky.psf for visit in visits if visit.sky.psf is not None), None)
    first, attributes = visits[0], {"format": RESULT.name, "format_version": 1, "version": __version__}
    detection = detect(replace(first, sky=replace(first.sky, psf=psf), visits=tuple(visits)))
    assert detection.sigma is not None
    attributes |= {
        "method": first.method,
        "visits": len(visits),
        "frames": sum(int(visit.attributes.get("frames", 0)) for visit in visits),
        "history": ", ".join(str(visit.attributes.get("history", "")) for visit in visits),
        "warnings": "\n".join(
            f"Visit {at}: {said}" for at, visit in enumerate(visits, 1) for said in visit.warnings
        ),
    }
    seen, dark = np.isfinite(detection.image), np.zeros(len(detection.image))
    datasets = {
        "incoherent": detection.image,
        "sigma": detection.sigma,
        "converged": seen,
        "dark_current": dark,
    }
    if len({visit.passbands.shape[1] for visit in visits}) == 1:
        rows = np.vstack([visit.passbands for visit in visits])
        datasets["spectrum/passband"] = rows[np.sort(np.unique(rows.round(3), axis=0, return_index=True)[1])]
        datasets |= {name: first.datasets[name] for name in ["spectrum/wavelengths"] if name in first.datasets}
    sky = replace(detection.sky, psf=psf)
    return Record(
        detection.image, detection.sigma, seen, dark, 0, sky, attributes, datasets, None, tuple(visits)
    )


def _searched(visit: Record) -> Record:
    """Without its defects and its dark current.

    Errors that are random draws are scaled as its own map's scatter asks. The scene learns the starlight anew.
    """
    detection = detect(visit)
    assert visit.sigma is not None
    scale = detection.scene.scale
    dark = visit.dark_current
    good = np.ones(len(visit.incoherent))
    good[detection.defects] = np.nan
    changed = {
        "incoherent": (visit.incoherent - dark) * good,
        "sigma": scale * visit.sigma,
        "dark_current": 0 * dark,
    }
    datasets = {name: values for name, values in visit.datasets.items() if name.startswith(_KEPT)} | changed
    for group in ("views", "spectrum"):
        if f"{group}/incoherent" in datasets:
            datasets[f"{group}/incoherent"] = datasets[f"{group}/incoherent"] - dark
            datasets[f"{group}/covariance"] = datasets[f"{group}/covariance"] * scale**2
            datasets[f"{group}/errors"] = datasets[f"{group}/errors"] * np.float32(scale)
    views = visit.views
    if views is not None:
        views = views._replace(
            incoherent=views.incoherent - dark,
            covariance=views.covariance * scale**2,
            errors=views.errors * scale,
        )
    return replace(
        visit,
        incoherent=changed["incoherent"],
        sigma=changed["sigma"],
        dark_current=0 * dark,
        datasets=datasets,
        views=views,
    )


def _faults(visits: Sequence[Record]) -> Iterator[str]:
    for number, visit in enumerate(visits, 1):
        if visit.sigma is None:
            yield f"Result {number} is of {visit.method}, which has no error bars to weigh it by. Use low-rank."
        if visit.sky.mask is None or visit.sky.star_center is None:
            yield f"Result {number} has no mask or no star centre, so its place on the sky is unknown."
    for (i, a), (j, b) in combinations(enumerate(visits, 1), 2):
        for fault in _differences(a, b):
            yield f"Results {i} and {j} do not belong together: {fault}."


def _differences(a: Record, b: Record) -> Iterator[str]:
    same = a.attributes.get("observation", 1) == b.attributes.get("observation", 2)
    if same or np.array_equal(a.incoherent - a.dark_current, b.incoherent - b.dark_current, equal_nan=True):
        yield "they are of the same frames, whose photons would count twice"
    if a.sky.north_up != b.sky.north_up:
        yield "only one has a position_angle, so the other's north is unknown"
    if (a.sky.throughput is None) != (b.sky.throughput is None):
        yield "only one has a throughput, so their fluxes mean different things"
    for name in ("pixels_per_lambda_over_d", "plate_scale", "photons_per_contrast"):
        first, second = getattr(a.sky, name), getattr(b.sky, name)
        if abs((first or 0) - (second or 0)) > _SAME * (first or 0):
            yield f"their {name} is {first or 'unknown'} and {second or 'unknown'}"
    bands = [each.datasets.get("spectrum/wavelengths", np.ones(1)) for each in (a, b)]
    if min(map(len, bands)) > 1 and abs(bands[0].mean() / bands[1].mean() - 1) > _SAME:
        yield f"their wavelengths centre on {bands[0].mean():.4g} and {bands[1].mean():.4g}"
    if a.sky.psf is not None and b.sky.psf is not None:
        first, second = (make_template(each.sky, None).width for each in (a, b))
        if abs(first / second - 1) > _SAME_WIDTH:
            yield f"their PSFs are {first:.3g} and {second:.3g} pixels wide"
