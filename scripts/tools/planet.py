"""The error of a planet's flux, and whether the stated one is true.

Usage: planet RESULT...   Each is named NAME-SEED.*, beside its history NAME-SEED.h5. Runs of one name share a
    row.
"""

import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

import estimator_tf
from estimator_tf.products.places import pixel_places
from hcil_sim.simulation.scenario import Scene
from tools.runs import by_seed
from tools.tables import markdown, span

_PEAK = Scene().planet_peak
_CLEAR, _INSIDE = 2.5, 0.8
"""Empty places lie that many λ/D from the planet, with that share of their PSF in the dark hole."""


class Score(NamedTuple):
    true: float
    stated: float
    """Mean squares of the flux and of its error on empty sky, over a perfect coronagraph's."""
    snr: float
    pull: float
    """Of the listed source at the planet's place; NaN if there is none."""
    others: int
    """Further sources above 5σ."""
    warned: bool
    scale: float


def _planet_place(result: estimator_tf.Result, history: Path) -> complex:
    """In λ/D; infinitely far if there is none."""
    with h5py.File(history) as file:
        planet = file["truth/planet"][()]
    if not planet.any():
        return complex(np.inf)
    pixels = pixel_places(result.sky) / result.sky.resolution
    return complex(np.average(pixels, weights=planet * (planet > planet.max() / 2)))


def inside_places(result: estimator_tf.Result) -> tuple[np.ndarray, np.ndarray]:
    """The (m,) places in λ/D whose PSF lies well inside the dark hole, and their (m, N, rolls) images."""
    scene, pixels = result._detection.scene, pixel_places(result.sky)
    images = scene.images.sources(scene.template, pixels).toarray().reshape(len(pixels), len(pixels), -1)
    images = images[..., : np.isfinite(result.datasets["views/roll"]).sum()]
    power = np.sum(images**2, axis=(1, 2))
    inside = power > _INSIDE * power.max()
    return pixels[inside] / result.sky.resolution, images[inside]


def empty_places(result: estimator_tf.Result, history: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those away from the planet, their images, and a perfect coronagraph's (m,) variance there."""
    with h5py.File(history) as file:
        sky = np.median(file["truth/incoherent"][()])
        frames = len(file["counts"]) - np.count_nonzero(file.get("reference", ()))
    places, images = inside_places(result)
    empty = np.abs(places - _planet_place(result, history)) > _CLEAR
    return places[empty], images[empty], sky / frames / np.sum(images[empty] ** 2, axis=1).mean(axis=1)


def score(path: Path) -> Score:
    result, history = estimator_tf.load(path), path.with_name(path.name.split(".")[0] + ".h5")
    (places, _, perfect), place = empty_places(result, history), _planet_place(result, history)
    flux, error = result.photometry(places.real, places.imag)
    firm = [each for each in result.candidates() if each.snr >= 5]
    found = [each for each in firm if abs(complex(each.x, each.y) - place) < 0.3]
    snr, pull = (found[0].snr, (found[0].flux - _PEAK) / found[0].flux_error) if found else (np.nan, np.nan)
    true, stated = (float(np.mean(each**2 / perfect)) for each in (flux, error))
    others, scale = len(firm) - len(found[:1]), result._detection.scene.scale
    return Score(true, stated, snr, pull, others, bool(result.warnings), scale)


def row(name: str, scores: list[Score]) -> dict[str, object]:
    true, stated = np.mean([each[:2] for each in scores], axis=0)
    found = [each for each in scores if np.isfinite(each.snr)]
    return {
        "Runs of": name,
        "Runs": len(scores),
        "Time": float(true),
        "By seed": by_seed(each.true for each in scores),
        "True error over stated": f"{np.sqrt(true / stated):.2f}",
        "Planets listed": len(found),
        "Their S/N": span([each.snr for each in found], 1) if found else "",
        "Flux error/σ": span([each.pull for each in found], 1) if found else "",
        "Other 5σ sources": sum(each.others for each in scores),
        "Scaled by the map": sum(each.scale > 1 for each in scores),
        "Warned": sum(each.warned for each in scores),
    }


if __name__ == "__main__":
    groups = defaultdict(list)
    for path in sorted(map(Path, sys.argv[1:]), key=lambda path: (len(path.name), path.name)):
        groups[path.name.split(".")[0].rpartition("-")[0]].append(score(path))
    print(markdown([row(name, scores) for name, scores in groups.items()]), end="")
