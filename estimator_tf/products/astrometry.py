"""Each source's place in each visit, as the table that orbitize! reads."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from estimator_tf.candidate import Candidate, Outcome
from estimator_tf.products.detection.images import Images
from estimator_tf.products.detection.listing import CANDIDATE_SNR, DETECTION_SNR
from estimator_tf.products.detection.matched_filter import Detection
from estimator_tf.products.detection.sources import fit_sources
from estimator_tf.products.vetting.battery import SAME_IN_EACH_VISIT
from estimator_tf.record import Record
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError
from hcil_sim.core.output import replacing

if TYPE_CHECKING:
    from astropy.table import Table

_COLUMNS = {
    "epoch": "d",
    "object": "",
    "sep": "mas",
    "sep_err": "mas",
    "pa": "deg",
    "pa_err": "deg",
    "seppa_corr": "",
}


class Calibration(NamedTuple):
    """Standard errors that the counts cannot know."""

    star_center_error: float = 0.0
    """Pixels, along each axis."""
    plate_scale_error: float = 0.0
    """Arcseconds per pixel."""
    north_error: float = 0.0
    """Degrees."""


class _Sighting(NamedTuple):
    mjd: float
    place: complex
    covariance: np.ndarray
    """(2, 2) of its column and row."""


def astrometry(
    record: Record,
    detection: Detection,
    candidates: list[Candidate],
    chosen: Sequence[int] | None,
    calibration: Calibration,
) -> "Table":
    """`candidates` are the detection's, vetted. Those that are `chosen` count from 1."""
    from astropy.table import Table  # It is slow to load.

    require_astrometry(record, calibration)
    sightings = _sightings(detection)
    if chosen is None:
        chosen = list(_planets(candidates, sightings))
    elif not all(isinstance(each, int | np.integer) and 1 <= each <= len(candidates) for each in chosen):
        raise InputError(f"There are {len(candidates)} candidate(s). Choose them by their numbers, from 1.")
    assert record.sky.plate_scale is not None
    rows = [
        (sighting.mjd, body, *_polar(sighting, record.sky.plate_scale, calibration))
        for body, number in enumerate(chosen, 1)
        for sighting in sorted(sightings[number - 1], key=lambda each: each.mjd)
    ]
    comments = [f"Object {body} is candidate {number}." for body, number in enumerate(chosen, 1)]
    if len(record.injected):
        comments.append(f"The result holds {len(record.injected)} fake planet(s).")
    types = [int if name == "object" else float for name in _COLUMNS]
    table = Table(np.reshape(rows, (-1, len(_COLUMNS))), names=list(_COLUMNS), dtype=types)
    for name, unit in _COLUMNS.items():
        table[name].unit = unit or None
    table.meta["comments"] = comments
    return table


def write_astrometry(table: "Table", path: Path) -> None:
    with replacing(path) as temporary:
        table.write(temporary, format="ascii.csv", comment="# ", overwrite=True)


def require_astrometry(record: Record, calibration: Calibration) -> None:
    for name, value in calibration._asdict().items():
        if not (isinstance(value, int | float | np.number) and 0 <= value < np.inf):
            raise InputError(f"{name} is {value!r}. Give a plain number, of 0 or more.")
    known = {
        "mjd": all(visit.mjd is not None for visit in record.visits or [record]),
        "position_angle": record.sky.north_up,
        "plate_scale": record.sky.plate_scale,
        "star_center": record.sky.star_center,
    }
    missing = [name for name, given in known.items() if not given]
    if missing:
        raise InputError(
            f"An orbit's table needs each history's {' and '.join(missing)}. Import them with "
            f"{' and '.join('--' + name.replace('_', '-') for name in missing)}, and fit them again."
        )


def _planets(candidates: list[Candidate], sightings: list[list[_Sighting]]) -> Iterator[int]:
    """The firm ones without a doubt. A planet's phase changes its flux, so that is none if it is seen again."""
    for number, (candidate, own) in enumerate(zip(candidates, sightings), 1):
        failed = {name for name, test in candidate.tests.items() if test.outcome == Outcome.FAILED}
        if len(own) > 1:
            failed.discard(SAME_IN_EACH_VISIT)
        if candidate.snr < DETECTION_SNR:
            continue
        if failed:
            log.info(
                f"Candidate {number} is doubted, and so left out of the orbit's table unless it is chosen."
            )
        elif not own:
            log.info(
                f"No single visit shows candidate {number} at {CANDIDATE_SNR}σ, so it has no place in any."
            )
        else:
            yield number


def _sightings(detection: Detection) -> list[list[_Sighting]]:
    """Of each candidate. Each visit is fitted alone, and counts if it shows the source."""
    scene = detection.scene
    tracks = [each.track for each in detection.listed]
    sightings: list[list[_Sighting]] = [[] for _ in tracks]
    for index, (visit, part) in enumerate(zip(scene.images.visits, scene.images.parts)):
        assert visit.mjd is not None
        alone = Images([visit])
        background = scene.background.in_visit(alone, part)
        found = fit_sources(alone, scene.template, background, [track.in_visits([index]) for track in tracks])
        for source in np.flatnonzero(found.snr / scene.scale >= CANDIDATE_SNR):
            errors = scene.scale * found.errors[1:, source]
            correlation = found.correlations[source]
            covariance = np.outer(errors, errors) * [[1, correlation], [correlation, 1]]
            sightings[source].append(_Sighting(visit.mjd, complex(found.places[source]), covariance))
    return sightings


def _polar(sighting: _Sighting, plate_scale: float, calibration: Calibration) -> tuple[float, ...]:
    """The separation, the position angle, each with its error, and their correlation."""
    place = sighting.place
    pixels = abs(place)
    outward = np.array([place.real, place.imag]) / pixels
    slopes = np.array([1000 * plate_scale * outward, np.degrees([-outward[1], outward[0]]) / pixels])
    covariance = slopes @ (sighting.covariance + calibration.star_center_error**2 * np.eye(2)) @ slopes.T
    covariance += np.diag([1000 * pixels * calibration.plate_scale_error, calibration.north_error]) ** 2
    errors = np.sqrt(np.diag(covariance))
    angle = np.degrees(np.angle(place / 1j)) % 360
    return 1000 * plate_scale * pixels, errors[0], angle, errors[1], covariance[0, 1] / errors.prod()
