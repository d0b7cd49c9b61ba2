"""From a search's sources to the list of candidates, and a word on each firm peak that is not in it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.candidate import Candidate
from estimator_tf.products.detection.as_points import AsPoints
from estimator_tf.products.detection.extended import WINGS
from estimator_tf.products.detection.ghosts import significance
from estimator_tf.products.detection.search import MOST_SOURCES, Search
from estimator_tf.products.detection.tracks import Track
from estimator_tf.products.detection.wings import CLEAR, clearance, wings_at

DETECTION_SNR = 5.0
CANDIDATE_SNR = 3.5
_MOST_NAMED = 8
_IN_WINGS = "the rings of a brighter source could make it, if the PSF is slightly wrong"
_UNRESOLVED = (
    "it was taken for part of the extended light, but a planet fits as well. Photometry measures it as one"
)


class Listed(NamedTuple):
    candidate: Candidate
    track: Track
    clearance: float
    """In σ, from the rings of a brighter source; infinite if no error of the PSF could be as bright."""


def list_sources(search: Search, unresolved: AsPoints | None) -> tuple[list[Listed], list[str]]:
    """Strongest first. One that a brighter one's rings could have made is set aside."""
    sources = search.sources
    template = search.template
    grid = search.images.grid
    rest = search.snr(search.rest) / search.scale
    errors = search.scale * sources.errors
    snrs = sources.fluxes / errors[0]
    # Outside the dark hole a huge flux may rest on a faint trace, whose error cannot make a firmer peak.
    outshines = (sources.fluxes[:, None] > sources.fluxes) & (snrs[:, None] > snrs)
    wings = wings_at(template, sources, sources.places) * outshines
    listed = []
    set_aside = list(_ghosts(search))
    for index, track in enumerate(sources.tracks):
        flux = sources.fluxes[index]
        snr = snrs[index]
        wing = wings[:, index].max()
        clear = np.inf
        if wing and flux <= wing + CANDIDATE_SNR * min(errors[0, index], wing):
            center = sources.places[wings[:, index].argmax()]
            clear = clearance(snr, track.place, center, template.width, grid, rest)
        if clear > CLEAR:
            listed.append(Listed(_candidate(search, track, flux, errors[:, index]), track, clear))
        elif snr >= DETECTION_SNR:
            set_aside.append(_sentence(search, track.place, snr, _IN_WINGS))
    set_aside += _peaks_left(search, rest)
    if unresolved:
        for place, snr in zip(unresolved.scene.sources[unresolved.further], unresolved.snr):
            set_aside.append(_sentence(search, place, snr, _UNRESOLVED))
    for track, _ in search.ringed if WINGS in search.background.parts else ():
        set_aside.append(
            f"Rings reach in from a source outside the dark hole, toward {_where(search, track.place)}."
        )
    return sorted(listed, key=lambda each: -each.candidate.snr), set_aside


def _candidate(search: Search, track: Track, flux: float, errors: np.ndarray) -> Candidate:
    sky = search.images.sky
    assert sky.mask is not None
    unit = sky.pixels_per_lambda_over_d or 1
    row, column = sky.center
    place = track.place
    candidate = Candidate(
        row=float(row + place.imag),
        column=float(column + place.real),
        flux=float(flux),
        flux_error=float(errors[0]),
        false_alarm_probability=search.template.false_alarm_probability(max(flux / errors[0], 0), sky.mask),
        x=place.real / unit,
        y=place.imag / unit,
        x_error=float(errors[1] / unit),
        y_error=float(errors[2] / unit),
    )
    return candidate.on(sky, track.motion / unit)


def _where(search: Search, place: complex) -> str:
    sky = search.images.sky
    place /= sky.pixels_per_lambda_over_d or 1
    return f"({place.real:.2f}, {place.imag:.2f}) {sky.unit}"


def _sentence(search: Search, place: complex, snr: float, reason: str, frame: str = "") -> str:
    return f"A peak of {snr:.0f}σ at {_where(search, place)}{frame} is not listed: {reason}."


def _ghosts(search: Search) -> Iterator[str]:
    without = search.background.with_ghosts([]) if search.ghosts else search.background
    for ghost in search.ghosts:
        snr = significance(ghost, search.images, search.template, without, search.rest)
        reason = "it stays there while the sky does not, so it is the instrument's"
        yield _sentence(search, ghost.place, snr, reason, " on the camera")


def _peaks_left(search: Search, rest: np.ndarray) -> Iterator[str]:
    """In the S/N that the sources leave."""
    grid = search.images.grid
    rest = np.nan_to_num(rest)
    wings = wings_at(search.template, search.sources, grid).max(axis=0, initial=0)
    for _ in range(_MOST_NAMED):
        index = rest.argmax()
        if rest[index] < DETECTION_SNR:
            return
        reason = "it does not fit as a point source"
        if rest[index] * search.scale * search.error[index] <= wings[index]:
            reason = _IN_WINGS
        elif len(search.sources.tracks) >= MOST_SOURCES:
            reason = f"the list ends at {MOST_SOURCES} sources, so measure it by photometry"
        yield _sentence(search, complex(grid[index]), rest[index], reason)
        rest[np.abs(grid - grid[index]) < 1.5 * search.template.width] = 0
    if rest.max() >= DETECTION_SNR:
        yield f"Further peaks of up to {rest.max():.0f}σ are not listed. See the S/N map."
