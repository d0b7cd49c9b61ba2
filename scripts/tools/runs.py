"""Reading and scoring the histories and results that runs.sh names."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from estimator_tf.record import Record, read_record
from hcil_sim.core.history import History
from hcil_sim.core.sky import Sky


@dataclass(frozen=True)
class Runs:
    folder: Path
    seeds: Sequence[int]

    def read(self, name: str, seed: int, dataset: str, index: Any = ()) -> np.ndarray:
        with h5py.File(self.folder / f"{name}-{seed}.h5") as file:
            return np.asarray(file[dataset][index])

    def sky(self, name: str) -> Sky:
        with History(self.folder / f"{name}-{self.seeds[0]}.h5") as history:
            return history.sky

    def speckles(self, name: str) -> np.ndarray:
        """(seeds, T) mean speckle intensity."""
        return self.each(lambda seed: self.read(name, seed, "truth/mean_speckle_intensity"))

    def each(self, measure: Callable[[int], Any]) -> np.ndarray:
        return np.array([measure(seed) for seed in self.seeds])

    def lengths(self, name: str, method: str) -> list[int]:
        """The numbers of frames for which there are results."""
        return sorted(
            int(path.name.split(".")[-2]) for path in self.folder.glob(f"{name}-{self.seeds[0]}.{method}.*.h5")
        )

    def result_path(self, name: str, seed: int, method: str, frames: int) -> Path:
        return self.folder / f"{name}-{seed}.{method}.{frames}.h5"

    def result(self, name: str, seed: int, method: str, frames: int) -> Record:
        return read_record(self.result_path(name, seed, method, frames))

    def error(self, name: str, seed: int, method: str, frames: int) -> np.ndarray:
        """(N,) estimate less truth. The method `oracle` knows the true speckle intensity in every frame."""
        if method == "oracle":
            counts, speckles = (
                self.read(name, seed, key, slice(frames)) for key in ("counts", "truth/speckle_intensity")
            )
            estimate = np.nanmean(counts - speckles, axis=0, dtype=float)
        else:
            estimate = self.result(name, seed, method, frames).incoherent
        return estimate - self.read(name, seed, "truth/incoherent")

    def planet_errors(self, name: str, method: str, frames: int) -> np.ndarray:
        """(seeds, pixels) errors where the planet is above half its maximum."""
        planet = self.read(name, self.seeds[0], "truth/planet")
        return self.each(lambda seed: self.error(name, seed, method, frames)[planet > planet.max() / 2])


def by_seed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def spread(values: np.ndarray) -> str:
    """Mean ± standard deviation over seeds."""
    return f"{np.mean(values):.3g}" + (f" ± {np.std(values, ddof=1):.2g}" if len(values) > 1 else "")
