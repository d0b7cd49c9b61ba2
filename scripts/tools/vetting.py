"""Planets and disks of random kinds, put into simulated runs and fitted. Usage: vetting SEED OUTPUT.json

A seed's run is fitted with each kind of sky in turn. `vetting --tables OUTPUT.json...` sums up many seeds.
The skies are drawn here by plain sums over a fine grid, and share no code with the estimator's model.
"""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, map_coordinates
from scipy.signal import fftconvolve

import estimator_tf
from tools.small import Data, observe
from tools.tables import Rows, markdown

_FRAMES = 600
_ROLL = 8.0
_FINE = 4
"""Points of a disk to a pixel's side."""
_FIRM = 7.0
_PLANETS = (0.12, 1.0)
_DISKS = (0.05, 1.0)
"""The ranges of their peaks. Both begin near where a search first sees something."""
Row = dict[str, Any]


class Disk(NamedTuple):
    kind: str
    radius: float
    """In λ/D."""
    inclination: float
    angle: float
    """Of the long axis, from x toward y."""
    light: Callable[[np.ndarray], np.ndarray]
    """At places in its own plane."""


class Run:
    """Every third has two rolls."""

    def __init__(self, seed: int) -> None:
        self.data: Data = observe(seed, {"observation.frames": _FRAMES, "scene.planet_peak": 0})
        self.generator = np.random.default_rng([seed, 31])
        self.rolls = np.where(np.arange(_FRAMES) // 100 % 2, _ROLL, -_ROLL) * (seed % 3 == 0)
        self.sampling = self.data["pixels_per_lambda_over_d"]
        rows, columns = np.nonzero(self.data["mask"])
        self.pixels = (columns + 1j * rows - complex(*self.data["star_center"][::-1])) / self.sampling
        self.inside = self.pixels[binary_erosion(self.data["mask"], iterations=2)[rows, columns]]

    def log_uniform(self, least: float, most: float) -> float:
        return float(np.exp(self.generator.uniform(np.log(least), np.log(most))))

    def places(self, count: int) -> list[complex]:
        """Well inside the dark hole, and 3 λ/D apart."""
        chosen: list[complex] = []
        while len(chosen) < count:
            place = self.generator.choice(self.inside) + complex(*self.generator.uniform(-0.2, 0.2, 2))
            if all(abs(place - other) > 3 for other in chosen):
                chosen.append(place)
        return chosen

    def point(self, place: complex, roll: float) -> np.ndarray:
        psf = self.data["psf"]
        offsets = self.sampling * (self.pixels - place * np.exp(1j * np.radians(roll)))
        where = [offsets.imag + len(psf) // 2, offsets.real + psf.shape[1] // 2]
        return np.asarray(map_coordinates(psf, where, order=3).clip(0))

    def random_disk(self) -> Disk:
        draw = self.generator.uniform
        kind = str(self.generator.choice(["ring", "ring", "smooth", "eccentric", "scattering", "two rings"]))
        radius = draw(np.abs(self.inside).min(), np.abs(self.inside).max() + 1)
        width = self.log_uniform(0.15, 0.9)
        side = draw(0, 0.6) * np.exp(2j * np.pi * draw())
        center = radius * draw(0.03, 0.15) * np.exp(2j * np.pi * draw()) if kind == "eccentric" else 0
        power = draw(1.5, 3.5)
        forward = draw(0.2, 0.6)
        inclination = np.degrees(np.arccos(draw(0.05, 1)))

        def light(places: np.ndarray) -> np.ndarray:
            radii = np.abs(places - center)
            turns = np.exp(1j * np.angle(places))
            profile = np.exp(-(((radii - radius) / width) ** 2) / 2)
            if kind == "smooth":
                profile = np.maximum(radii, 3) ** -power
            if kind == "two rings":
                profile += 0.7 * np.exp(-(((radii - 0.75 * radius) / width) ** 2) / 2)
            if kind == "scattering":  # By Henyey and Greenstein's phase function.
                cosine = np.sin(np.radians(inclination)) * turns.imag
                return np.asarray(profile * (1 + forward**2 - 2 * forward * cosine) ** -1.5)
            return np.asarray(profile * (1 + (side * turns).real))

        # The HCIL's dark hole is two wedges along x, which a thin disk across them would miss.
        return Disk(kind, radius, inclination, draw(-40, 40) if inclination > 60 else draw(-90, 90), light)

    def disk(self, disk: Disk, roll: float) -> tuple[np.ndarray, float]:
        """Its (N,) image, and the sum of its points' peaks."""
        reach = int(20 * self.sampling * _FINE)
        axis = np.arange(-reach, reach + 1) / (self.sampling * _FINE)
        turned = (axis + 1j * axis[:, None]) * np.exp(-1j * np.radians(disk.angle + roll))
        fluxes = disk.light(turned.real + 1j * turned.imag / np.cos(np.radians(disk.inclination)))
        psf = self.data["psf"]
        fine = np.mgrid[0 : len(psf) - 0.9 : 1 / _FINE, 0 : psf.shape[1] - 0.9 : 1 / _FINE]
        image = fftconvolve(fluxes, map_coordinates(psf, fine, order=3), "same")
        where = reach + self.sampling * _FINE * np.array([self.pixels.imag, self.pixels.real])
        return map_coordinates(image, where, order=1).clip(0), float(fluxes.sum())

    def fit(self, sky: Callable[[float], np.ndarray]) -> estimator_tf.Result:
        """`sky` gives the (N,) or (T, N) light at a roll."""
        light = np.zeros(self.data["counts"].shape)
        for roll in np.unique(self.rolls):
            light += (self.rolls == roll)[:, None] * sky(roll)
        counts = self.data["counts"] + self.generator.poisson(light)
        return estimator_tf.fit(self.data | {"counts": counts, "roll": self.rolls})


def _planet_rows(
    kind: str, result: estimator_tf.Result, places: list[complex], peaks: list[float]
) -> Iterator[Row]:
    for place, peak in zip(places, peaks):
        found = [each for each in result.candidates() if abs(complex(each.x, each.y) - place) < 0.5]
        row = {"sky": kind, "snr": peak / result.photometry(place.real, place.imag)[1], "listed": bool(found)}
        if found:
            best = found[0]
            row["failed"] = [name for name, test in best.tests.items() if test.outcome == "failed"]
            row["misses"] = {
                "position": [(best.x - place.real) / best.x_error, (best.y - place.imag) / best.y_error],
                "planet's flux": [(best.flux - peak) / best.flux_error],
            }
        yield row


def planets(run: Run, kind: str) -> Iterator[Row]:
    places = run.places(2 if kind == "in pairs" else 3)
    if kind == "in pairs":
        places += [each + run.generator.uniform(1.3, 2.5) * 1j * -np.sign(each.imag) for each in places]
    peaks = [run.log_uniform(*_PLANETS) for _ in places]
    disk = run.random_disk()
    scale = run.log_uniform(*_DISKS) / run.disk(disk, 0)[0].max() if kind == "beside a disk" else 0

    def sky(roll: float) -> np.ndarray:
        points = np.array(peaks) @ [run.point(place, roll) for place in places]
        return np.asarray(points + scale * run.disk(disk, roll)[0] if scale else points)

    yield from _planet_rows(kind, run.fit(sky), places, peaks)


def empty_disk(run: Run) -> Iterator[Row]:
    disk = run.random_disk()
    image, flux = run.disk(disk, 0)
    peak = run.log_uniform(*_DISKS)
    result = run.fit(lambda roll: peak / image.max() * run.disk(disk, roll)[0])
    firm = [each for each in result.candidates() if each.snr >= 5]
    found = result.disk()
    row: Row = {
        "sky": "disk",
        "kind": disk.kind,
        "peak": peak,
        "inclination": disk.inclination,
        "doubted": sum(bool(each.doubts) for each in firm),
        "undoubted": sum(not each.doubts for each in firm),
        "found": found,
        "warnings": result.warnings,
    }
    if found and disk.kind in ("ring", "smooth"):
        turn = (found.position_angle - disk.angle) % 180 - 90
        row["misses"] = {
            "disk's inclination": [(found.inclination - disk.inclination) / found.inclination_error],
            "disk's position angle": [turn / found.position_angle_error],
        }
        if disk.kind == "ring":
            row["misses"]["ring's radius"] = [(found.radius - disk.radius) / found.radius_error]
            row["misses"]["ring's flux"] = [(found.flux - flux * peak / image.max()) / found.flux_error]
    yield row


def variable_planets(run: Run) -> Iterator[Row]:
    places = run.places(2)
    phases = (
        2
        * np.pi
        * (np.outer(run.generator.uniform(0.3, 2, 2), np.arange(_FRAMES) / _FRAMES).T + run.generator.random(2))
    )
    fluxes = [run.log_uniform(0.2, 2) for _ in places] * (1 + 0.6 * np.sin(phases))
    result = run.fit(lambda roll: fluxes @ [run.point(place, roll) for place in places])
    for place, flux in zip(places, fluxes.T):
        curve = result.light_curve(place.real, place.imag)
        truth = flux.reshape(len(curve.flux), -1).mean(axis=1)
        misses = (curve.flux - truth) / curve.error
        yield {"sky": "variable", "misses": {"light curve": misses.tolist()}, "warnings": result.warnings}


def one_seed(seed: int) -> list[Row]:
    run = Run(seed)
    rows = [row for kind in ("alone", "in pairs", "beside a disk") for row in planets(run, kind)]
    rows += [*empty_disk(run), *empty_disk(run), *empty_disk(run), *variable_planets(run)]
    return [row | {"seed": seed} for row in rows]


def planet_table(rows: list[Row]) -> Rows:
    for kind in ("alone", "in pairs", "beside a disk"):
        firm = [row for row in rows if row["sky"] == kind and row["snr"] > _FIRM]
        failed = [row["failed"] for row in firm if row.get("failed")]
        yield {
            "True planets above 7σ": kind,
            "Number": len(firm),
            "Not listed": sum(not row["listed"] for row in firm),
            "Doubted": len(failed),
            "By the test": ", ".join(sorted({name for names in failed for name in names})),
        }


def disk_table(rows: list[Row]) -> Rows:
    disks = [row for row in rows if row["sky"] == "disk"]
    for kind in sorted({row["kind"] for row in disks}):
        own = [row for row in disks if row["kind"] == kind]
        yield {
            "Planet-free disks": kind,
            "Number": len(own),
            "Found as a disk": sum(bool(row["found"]) for row in own),
            "Leave a doubted source": sum(bool(row["doubted"]) for row in own),
            "Leave an undoubted one": sum(bool(row["undoubted"]) for row in own),
        }


def error_table(rows: list[Row]) -> Rows:
    misses: dict[str, list[float]] = {}
    for row in rows:
        for name, values in row.get("misses", {}).items() if row.get("snr", np.inf) > _FIRM else ():
            misses.setdefault(name, []).extend(values)
    for name, values in sorted(misses.items()):
        covered = 100 * np.mean(np.abs(values) < 1.96)
        yield {"Figure": name, "Number": len(values), "Within the 95% interval, %": f"{covered:.0f}"}


if __name__ == "__main__":
    logging.getLogger("hcil").setLevel(logging.ERROR)
    if sys.argv[1] == "--tables":
        stored = [row for name in sys.argv[2:] for row in json.loads(Path(name).read_text())]
        print("\n".join(markdown(list(table(stored))) for table in (planet_table, disk_table, error_table)))
    else:
        Path(sys.argv[2]).write_text(json.dumps(one_seed(int(sys.argv[1]))))
