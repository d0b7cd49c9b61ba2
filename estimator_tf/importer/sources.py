"""Resolving `FILE`, `FILE:NAME` and globs of one file per frame."""

import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hcil_sim.io.arrays import read_array
from hcil_sim.io.console import progress
from hcil_sim.io.errors import InputError, require_size


class Source(NamedTuple):
    text: str
    """As the user wrote it."""
    values: np.ndarray
    stacked: bool
    """Whether axis 0 is known to be time, because each frame was a file."""

    def __str__(self) -> str:
        return f"{self.text} {self.values.shape}"


def locate(text: str) -> tuple[list[Path], str | None, bool]:
    """The files, the array's name in them, and whether they came from a glob."""
    splits: list[tuple[str, str | None]] = [(text, None)]
    splits += [(text[:at], text[at + 1 :]) for at in reversed(range(len(text))) if text[at] == ":"]
    for location, name in splits:
        if Path(location).is_file():
            return [Path(location)], name, False
    for location, name in splits:
        if matches := glob.glob(location) if re.search(r"[*?[]", location) else []:
            return _in_frame_order(matches, text), name, True
    raise InputError(f"{text}: no such file. Give FILE, FILE:NAME or a quoted glob of one file per frame.")


def load(text: str) -> Source:
    """The array that `text` names."""
    paths, name, stacked = locate(text)
    first = read_array(paths[0], name)
    if not stacked:
        return Source(text, first, False)
    require_size((len(paths), *first.shape), text)
    frames = []
    with progress(f"Reading {len(paths)} files", len(paths)) as advance:
        for path in paths:
            frames.append(read_array(path, name))
            if frames[-1].shape != first.shape:
                raise InputError(
                    f"{path} has shape {frames[-1].shape}, but {paths[0]} has {first.shape}. "
                    "Narrow the glob to the frames of one observation."
                )
            advance(1)
    return Source(text, np.stack([np.atleast_1d(np.squeeze(frame)) for frame in frames]), True)


def _in_frame_order(names: list[str], pattern: str) -> list[Path]:
    if len(names) == 1:
        return [Path(names[0])]
    numbers = [[int(digits) for digits in re.findall(r"[0-9]+", name)] for name in names]
    varying = [column for column in zip(*numbers) if len(set(column)) > 1]
    counters = [column for column in varying if _counts_up(column)] if len(varying) > 1 else varying
    orders = {tuple(np.argsort(column)) for column in counters}
    if len({re.sub(r"[0-9]+", "0", name) for name in names}) > 1 or len(orders) != 1:
        raise InputError(
            f"{pattern} matches files whose names do not differ by one frame number, such as "
            f"{min(names)} and {max(names)}. Narrow the glob, or rename the files."
        )
    ordered = sorted(zip(counters[0], names))
    for (number, name), (following, other) in zip(ordered, ordered[1:]):
        if following == number:
            raise InputError(f"{name} and {other} are both frame {number}. Remove one.")
        if following > number + 1:
            raise InputError(
                f"{pattern} has a gap: number {number + 1} is missing between {name} and {other}. "
                "Restore it, or put a frame of NaN in its place."
            )
    return [Path(name) for _, name in ordered]


def _counts_up(numbers: tuple[int, ...]) -> bool:
    return sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))
