"""Following the sources of single visits from one to the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.listing import DETECTION_SNR
from estimator_tf.products.detection.matched_filter import Detection
from estimator_tf.products.detection.search import FIRM_SNR, MOST_SOURCES
from hcil_sim.core.bundle import Bundle

_FARTHEST = 1.5
"""Of the separation: a quarter of a face-on orbit, and a little. Beyond that, any source is as likely as
another.
"""
_FLUX_RATIO = 4.0
"""A quarter of an orbit changes a Lambert sphere's light by up to π."""


class _Seen(NamedTuple):
    visit: int
    time: float
    place: complex
    flux: float
    snr: float


Chain = list[_Seen]


def follow(detections: Sequence[Detection], times: np.ndarray) -> Bundle:
    """The datasets `followed/`, from each visit's search and its time. Fluxes are in one unit."""
    width = detections[0].template.width
    chains: list[Chain] = []
    for visit in map(int, np.argsort(times, kind="stable")):
        seen = [
            _Seen(visit, times[visit], each.track.place, each.candidate.flux, each.candidate.snr)
            for each in detections[visit].listed
            if each.candidate.snr >= FIRM_SNR
        ]
        _extend(chains, seen, width)
    firm = [chain for chain in chains if max(each.snr for each in chain) >= DETECTION_SNR]
    firm = sorted(firm, key=lambda chain: -sum(each.snr**2 for each in chain))[:MOST_SOURCES]
    if not firm:
        return {}
    places = np.array([_places(chain, times, width) for chain in firm])
    return {
        "followed/places": np.stack([places.real, places.imag], axis=-1),
        "followed/lead": np.array([min(each.visit for each in chain) for chain in firm]),
    }


def _extend(chains: list[Chain], seen: list[_Seen], width: float) -> None:
    """Give each chain the source that suits it best overall. One that suits none starts a chain."""
    from scipy.optimize import linear_sum_assignment  # It is slow to load.

    costs = np.reshape(
        [[_cost(chain, each, width) for each in seen] for chain in chains], (len(chains), len(seen))
    )
    pairs = [pair for pair in zip(*linear_sum_assignment(np.minimum(costs, 1))) if costs[pair] < 1]
    for chain, source in pairs:
        chains[chain].append(seen[source])
    taken = {source for _, source in pairs}
    chains += [[each] for index, each in enumerate(seen) if index not in taken]


def _cost(chain: Chain, source: _Seen, width: float) -> float:
    """Under 1 if they may be one source. One that has stayed in its place goes before all others."""
    last = chain[-1]
    missed = abs(source.place - _predicted(chain[-2:], source.time))
    if missed < width / 2:
        return missed / width - 1
    if len(chain) > 1 and abs(last.place - chain[0].place) < width / 2:
        return np.inf
    by_place = missed / (_FARTHEST * max(abs(last.place), abs(source.place)))
    by_flux = np.log(source.flux / last.flux) / np.log(_FLUX_RATIO)
    return float(by_place**2 + by_flux**2)


def _predicted(pair: Chain, time: float) -> complex:
    """Along the spiral about the star through one or two sightings."""
    first = pair[0]
    last = pair[-1]
    if first.time == last.time:
        return last.place
    return complex(first.place * (last.place / first.place) ** ((time - first.time) / (last.time - first.time)))


def _places(chain: Chain, times: np.ndarray, width: float) -> list[complex]:
    """In each visit. They are all alike if the source has moved by less than half its width."""
    mean = complex(np.average([each.place for each in chain], weights=[each.snr**2 for each in chain]))
    if max(abs(each.place - chain[0].place) for each in chain) < width / 2:
        return [mean] * len(times)
    seen_in = {each.visit: each.place for each in chain}
    places = []
    for visit, time in enumerate(times):
        nearest = sorted(chain, key=lambda each: abs(each.time - time))[:2]
        places.append(seen_in.get(visit, _predicted(nearest, time)))
    return places
