"""Resolving `FILE`, `FILE:NAME` and globs of one file per frame."""

import glob
import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimator_tf.importer.frame_order import in_frame_order
from hcil_sim.core.arrays import open_array, read_array
from hcil_sim.core.errors import InputError
from hcil_sim.core.stored import Stored, in_memory, stack


class Source(NamedTuple):
    text: str
    """As the user wrote it."""
    stored: Stored

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def values(self) -> np.ndarray:
        return self.stored.whole(self.text)

    def __str__(self) -> str:
        return f"{self.text} {self.shape}"


def locate(text: str) -> tuple[list[Path], str | None, bool]:
    """The files, the array's name in them, and whether they came from a glob."""
    splits: list[tuple[str, str | None]] = [(text, None)]
    splits += [(text[:at], text[at + 1 :]) for at in reversed(range(len(text))) if text[at] == ":"]
    for location, name in splits:
        if Path(location).is_file():
            return [Path(location)], name, False
    for location, name in splits:
        if matches := glob.glob(location) if re.search(r"[*?[]", location) else []:
            return [Path(match) for match in in_frame_order(matches, text)], name, True
    raise InputError(f"{text}: no such file. Give FILE, FILE:NAME or a quoted glob of one file per frame.")


def open_source(text: str) -> Source:
    """The array that `text` names, left on disk and without its spare axes."""
    paths, name, globbed = locate(text)
    stored = (
        stack([partial(read_array, path, name) for path in paths], paths)
        if globbed
        else open_array(paths[0], name)
    )
    return Source(text, stored.squeezed())


def load(text: str) -> Source:
    """The same, in memory."""
    source = open_source(text)
    return Source(text, in_memory(source.values, source.stored.columns)._replace(stacked=source.stored.stacked))


def number_or_array(text: str) -> Source:
    try:
        return Source(text, in_memory(np.array(float(text))))
    except ValueError:
        return load(text)
