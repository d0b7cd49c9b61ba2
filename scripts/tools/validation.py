"""A table of docs/validation.md, from the runs of validate.sh. Usage: validation RUNS TABLE SEED...

TABLE is one of the functions here, or a JSON file of rows.
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np

from estimator_tf.products.detection.matched_filter import DETECTION_SNR, detect
from estimator_tf.record import Record, read_record
from hcil_sim.simulation.scenario import Scene
from tools.classical import subtraction
from tools.runs import Runs, spread
from tools.tables import Rows, markdown, span

_CASES = {
    "closed": "Zernike walk",
    "thermal": "thermal swings",
    "actuators": "every actuator drifting",
}


def _median_error(runs: Runs, name: str, seed: int, method: str, frames: int) -> float:
    return float(np.nanmedian(np.abs(runs.error(name, seed, method, frames))))


def accuracy(runs: Runs) -> Rows:
    for name, label in _CASES.items():
        for frames in [length for length in runs.lengths(name, "low-rank") if length > 1000]:
            results = [runs.result(name, seed, "low-rank", frames) for seed in runs.seeds]
            scores = [
                runs.error(name, seed, "low-rank", frames) / r.sigma for seed, r in zip(runs.seeds, results)
            ]
            ours, oracle = (
                np.array([_median_error(runs, name, seed, method, frames) for seed in runs.seeds])
                for method in ("low-rank", "oracle")
            )
            yield {
                "Case": label,
                "Frames": frames,
                "Median error": f"{ours.mean():.4f}",
                "Over oracle's": span(list(ours / oracle), 2),
                "Within ±1.96σ, %": span([100 * np.mean(np.abs(z) < 1.96) for z in scores], 1),
                "Median error/σ": span([np.median(z) for z in scores], 2),
                "Rank": span([r.attributes["rank"] for r in results], 0),
                "Gain": span([r.attributes["jacobian_gain"] for r in results], 3),
                "Warned": sum(bool(r.warnings) for r in results),
            }


def outside_history(runs: Runs) -> Rows:
    for path in sorted(runs.folder.glob("lyot-0.*.h5")):
        result = read_record(path)
        error = result.incoherent - runs.read("lyot", 0, "truth/incoherent")
        with h5py.File(path) as file:
            cost = f"{np.mean(file['cost']):.5f}" if "cost" in file else ""
        yield {
            "Method": result.method,
            "Median error": f"{np.median(np.abs(error)):.4f}",
            "Mean J": cost,
            "Within ±1.96σ, %": ""
            if result.sigma is None
            else 100 * np.mean(np.abs(error) < 1.96 * result.sigma),
            "Median error/σ": "" if result.sigma is None else f"{np.median(error / result.sigma):.2f}",
            "Planet's S/N": detect(result).candidates[0].snr,
        }


def real_detector(runs: Runs) -> Rows:
    for method in ("newton", "low-rank"):
        frames = runs.lengths("faulty", method)[-1]
        clean, faulty = (
            np.array([_median_error(runs, name, s, method, frames) for s in runs.seeds])
            for name in ("zodi", "faulty")
        )
        yield {
            "Method": method,
            "Clean": spread(clean),
            "Faulty": spread(faulty),
            "Ratio": span(list(faulty / clean), 2),
        }


def sensitivity(runs: Runs) -> Rows:
    frames = runs.lengths("zodi", "newton")[-1]
    varied = sorted(path.name.removesuffix("-0.h5") for path in runs.folder.glob("vary_*-0.h5"))
    for name in ["zodi", *varied]:
        row: dict[str, object] = {
            "Change": "none" if name == "zodi" else "`{}` = {}".format(*name[5:].split("@"))
        }
        errors = {
            method: np.array([runs.error(name, seed, method, frames) for seed in runs.seeds])
            for method in ("oracle", "newton", "low-rank")
        }
        row["Speckles"] = f"{runs.speckles(name).mean():.2f}"
        row["Oracle"] = f"{np.median(np.abs(errors.pop('oracle'))):.3f}"
        for method, error in errors.items():
            row[f"`{method}` (bias)"] = f"{np.median(np.abs(error)):.3f} ({np.median(error):+.3f})"
        sigma = np.array([runs.result(name, seed, "low-rank", frames).sigma for seed in runs.seeds])
        row["Within ±1.96σ, %"] = f"{100 * np.mean(np.abs(errors['low-rank'] / sigma) < 1.96):.0f}"
        row["Median error/σ"] = span(list(np.median(errors["low-rank"] / sigma, axis=1)), 2)
        row["Warned"] = sum(bool(runs.result(name, seed, "low-rank", frames).warnings) for seed in runs.seeds)
        yield row


def _results(runs: Runs, pattern: str) -> list[Record]:
    return [read_record(path) for path in sorted(runs.folder.glob(pattern))]


def injections(runs: Runs) -> Rows:
    for peak, name in ((Scene().planet_peak, "plain"), (0.05, "faint")):
        results = _results(runs, f"{name}-*.low-rank.*.h5")
        found = [detect(result).candidates[0] for result in results]
        fluxes = np.array([candidate.flux for candidate in found])
        yield {
            "Injected peak": peak,
            "Runs": len(found),
            "Mean flux": f"{fluxes.mean():.4f} ± {fluxes.std() / np.sqrt(max(len(found) - 1, 1)):.4f}",
            "Scatter": f"{fluxes.std():.4f}",
            "Mean stated error": f"{np.mean([candidate.flux_error for candidate in found]):.4f}",
        }


def false_alarms(runs: Runs) -> Rows:
    for name in ("empty", "dig_empty"):
        results = _results(runs, f"{name}-*.low-rank.*.h5")
        searches = [detect(result) for result in results]
        found = [candidate for search in searches for candidate in search.candidates]
        maps = np.array([search.snr for search in searches])
        mean = maps.mean(axis=0)
        shared = np.nanmean(mean**2) - np.nanmean((maps - mean) ** 2) / max(len(maps) - 1, 1)
        yield {
            "Planet-free runs": f"{len(searches)} {name}",
            "5σ candidates": sum(candidate.snr >= DETECTION_SNR for candidate in found),
            "Highest S/N": max([np.nanmax(maps), *(candidate.snr for candidate in found)]),
            "Scatter of the S/N maps": float(np.nanstd(maps)),
            "Of which the runs share": float(np.sqrt(max(shared, 0))) if len(maps) > 1 else "",
            "Peak of their mean": float(np.nanmax(mean)),
            "Warned": sum(bool(result.warnings) for result in results),
        }


def bright_speckles(runs: Runs) -> Rows:
    """How far the sky under the brightest twentieth of the speckles lies above the rest, against the oracle."""
    excesses = []
    for path in sorted(runs.folder.glob("short_empty-*.low-rank.*.h5")):
        seed = int(path.name.split(".")[0].rpartition("-")[2])
        result = read_record(path)
        speckles = runs.read("short_empty", seed, "truth/speckle_intensity")
        ours = result.incoherent - runs.read("short_empty", seed, "truth/incoherent")
        scores = (ours - runs.error("short_empty", seed, "oracle", len(speckles))) / result.sigma
        brightness = speckles.mean(axis=0)
        bright = brightness > np.quantile(brightness, 0.95)
        excesses.append(scores[bright].mean() - scores[~bright].mean())
    error = np.std(excesses) / np.sqrt(max(len(excesses) - 1, 1))
    yield {"Runs": len(excesses), "Excess, in σ": f"{np.mean(excesses):.3f} ± {error:.3f}"}


def planets(runs: Runs) -> Rows:
    """The strongest candidate under Roman's conditions, beside the classical subtractions."""
    for seed in runs.seeds:
        result = runs.result("roman", seed, "low-rank", frames := runs.lengths("roman", "low-rank")[-1])
        found, path = detect(result).candidates, runs.folder / f"roman-{seed}.h5"
        scores = runs.error("roman", seed, "low-rank", frames) / result.sigma
        yield {
            "Seed": seed,
            "Flux": "".join(f"{best.flux:.3f} ± {best.flux_error:.3f}" for best in found[:1]),
            "Within ±1.96σ, %": f"{100 * np.mean(np.abs(scores) < 1.96):.0f}",
            "S/N of `low-rank`": found[0].snr if found else "",
            "Of roll subtraction": _snr_at_planet(subtraction(path, False)),
            "Of reference subtraction": _snr_at_planet(subtraction(path, True)),
            "Other 5σ": sum(other.snr >= DETECTION_SNR for other in found[1:]),
            "Warnings": len(result.warnings),
        }


def _snr_at_planet(result: Record) -> float:
    sky = (found := detect(result)).sky
    assert sky.mask is not None
    x, y = sky.offsets(*np.nonzero(sky.mask))
    return float(np.nanmax(found.snr[np.hypot(x - Scene().planet_x, y - Scene().planet_y) < 0.5]))


def long_loops(runs: Runs) -> Rows:
    for name, label in (("closed_long", "the paper's, guarded"), ("joint_long", "joint")):
        speckles = runs.read(name, 0, "truth/mean_speckle_intensity")
        yield {
            "Loop": label,
            "Frames": len(speckles),
            "Speckles in frames 500 to 1000": speckles[500:1000].mean(),
            "In the last 500": speckles[-500:].mean(),
            "In the worst 20 after the first tenth": speckles[len(speckles) // 10 :]
            .reshape(-1, 20)
            .mean(1)
            .max(),
            "Recoveries": runs.read(name, 0, "ekf/recoveries", -1).item(),
        }


def runaways(runs: Runs) -> Rows:
    return (json.loads(path.read_text()) for path in sorted(runs.folder.glob("runaways-*.json")))


if __name__ == "__main__":
    shared, name = Runs(Path(sys.argv[1]), [int(seed) for seed in sys.argv[3:]]), sys.argv[2]
    rows = json.loads((shared.folder / name).read_text()) if name.endswith(".json") else globals()[name](shared)
    print(markdown(list(rows)))
