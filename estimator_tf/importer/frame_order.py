"""Putting one file per frame in order, by the number or the date and time in their names."""

import re

import numpy as np

from hcil_sim.core.errors import InputError

_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-2]\d|3[01])[-_.Tt ]?"
    r"([01]\d|2[0-3])[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-6]\d)(?:[.,p]?(\d+))?)?(?!\d)"
)


def in_frame_order(names: list[str], pattern: str) -> list[str]:
    """A frame number decides if there is one, since only that can show a gap."""
    stamps = [list(_STAMP.finditer(name)) for name in names]
    if len(names) == 1 or not all(stamps):
        return [names[index] for index in _by_number(names, names, pattern)]
    bare = [_STAMP.sub("", name) for name in names]
    if len(set(bare)) == len(names):
        return [names[index] for index in _by_number(bare, names, pattern)]
    if len({re.sub(r"[0-9]+", "0", name) for name in bare}) > 1:
        raise _mixed(names, pattern)
    times = [(*map(int, found[-1].groups("0")[:6]), float(f"0.{found[-1][7] or 0}")) for found in stamps]
    ordered = sorted(zip(times, names))
    for (time, name), (following, other) in zip(ordered, ordered[1:]):
        if time == following:
            raise InputError(f"{name} and {other} have the same date and time. Remove one, or number them.")
    return [name for _, name in ordered]


def _by_number(texts: list[str], names: list[str], pattern: str) -> list[int]:
    if len(texts) == 1:
        return [0]
    numbers = [[int(digits) for digits in re.findall(r"[0-9]+", text)] for text in texts]
    varying = [column for column in zip(*numbers) if len(set(column)) > 1]
    counters = [column for column in varying if _counts_up(column)] if len(varying) > 1 else varying
    orders = {tuple(np.argsort(column)) for column in counters}
    if len({re.sub(r"[0-9]+", "0", text) for text in texts}) > 1 or len(orders) != 1:
        raise _mixed(names, pattern)
    ordered = sorted(zip(counters[0], names))
    for (number, name), (following, other) in zip(ordered, ordered[1:]):
        if following == number:
            raise InputError(f"{name} and {other} are both frame {number}. Remove one.")
        if following > number + 1:
            raise InputError(
                f"{pattern} has a gap: number {number + 1} is missing between {name} and {other}. "
                "Restore it, or put a frame of NaN in its place."
            )
    return list(orders.pop())


def _mixed(names: list[str], pattern: str) -> InputError:
    return InputError(
        f"{pattern} matches files whose names do not differ by one frame number or by a date and time, such as "
        f"{min(names)} and {max(names)}. Narrow the glob, or rename the files."
    )


def _counts_up(numbers: tuple[int, ...]) -> bool:
    return sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))
