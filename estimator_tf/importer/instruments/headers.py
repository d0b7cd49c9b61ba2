"""The headers of one file per frame, and the options that an instrument reads from them."""

from typing import Any

import numpy as np

from estimator_tf.importer.options import ImportOptions, flag
from estimator_tf.importer.sources import locate
from hcil_sim.core.arrays import read_headers
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError


class Headers:
    def __init__(self, options: ImportOptions) -> None:
        self.paths, name, _ = locate(options.counts)
        self.pattern = options.counts.removesuffix(f":{name}") if name else options.counts
        self._options, self.taken = options, dict[str, Any]()
        self._cards = [read_headers(path) for path in self.paths]

    def words(self, key: str) -> list[str]:
        """In capitals; empty where the keyword is missing."""
        return [str(cards.get(key, "")).strip().upper() for cards in self._cards]

    def numbers(self, key: str) -> np.ndarray:
        """(T,); NaN where the keyword is missing or no number."""

        def number(word: str) -> float:
            try:
                return float({"TRUE": "1", "FALSE": "0"}.get(word, word))
            except ValueError:
                return np.nan

        return np.array([number(word) for word in self.words(key)])

    def known(self, key: str, option: str, least: float = -np.inf) -> np.ndarray:
        """(T,) numbers above `least`. The others stand for "unknown", and the `option` must supply them."""
        if (unknown := ~((values := self.numbers(key)) > least)).any():
            word = self.words(key)[unknown.argmax()]
            fault = f"{key} is {word}, which stands for unknown" if word else f"{key} is missing"
            raise InputError(f"{self.paths[unknown.argmax()]}: {fault}. Give {option}.")
        return values

    def wants(self, *names: str) -> bool:
        """Whether the user has left all these options open."""
        return all(getattr(self._options, name) in (None, (), False) for name in names)

    def take(self, name: str, value: Any, source: str) -> None:
        """Unless the user has given that option."""
        if self.wants(name):
            self.taken[name] = value
            shown = value
            if isinstance(value, np.ndarray):
                low, high = (f"{each:.6g}" for each in (value.min(), value.max()))
                shown = low if low == high else f"{low} to {high}"
            log.info(
                f"Took {flag(name)} from {source}" + f": {shown}" * isinstance(value, np.ndarray | float) + "."
            )
