"""Scenarios from and to TOML."""

import difflib
import json
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.core.errors import InputError
from hcil_sim.core.text import read_text
from hcil_sim.simulation.scenario import Scenario


def load_scenario(path: Path) -> Scenario:
    """The default scenario changed by a file. Paths are relative to that file."""
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    changes: dict[str, Any] = {}
    for table, settings in tables.items():
        if isinstance(settings, dict) and (settings or hasattr(Scenario(), table)):
            changes.update({f"{table}.{key}": value for key, value in settings.items()})
        else:
            changes[table] = settings
    for name in ("instrument.pupil", "drift.table", "schedule.table"):
        if changes.get(name) and isinstance(changes[name], str):
            changes[name] = str(path.parent / changes[name])
    try:
        return changed(Scenario(), changes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def scenario_of(path: Path | None, changes: Mapping[str, Any]) -> Scenario:
    """A file's, or else the default, with those settings changed."""
    return changed(load_scenario(path) if path else Scenario(), changes)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn `table.key=value` strings into changes. A value that is not TOML is taken as text."""
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value. Write it as table.key=value.")
        try:
            changes[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key.strip()] = text.strip()
    return changes


def changed(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A copy with the settings named `table.key` replaced."""
    known = [f"{table}.{key}" for table, settings in asdict(scenario).items() for key in settings]
    tables: dict[str, dict[str, Any]] = {}
    for name, value in changes.items():
        if name not in known:
            same_key = [key for key in known if key.endswith("." + name.rpartition(".")[2])]
            near = same_key or difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {near[0]!r}? " if near else ""
            raise InputError(f"unknown scenario key {name!r}. {hint}`hcil-sim scenario` lists all keys.")
        table, key = name.split(".")
        tables.setdefault(table, {})[key] = value.item() if isinstance(value, np.generic) else value
    return replace(scenario, **{name: replace(getattr(scenario, name), **new) for name, new in tables.items()})


def to_toml(scenario: Scenario) -> str:
    """The whole scenario as a file that `load_scenario` reads back."""
    return "\n".join(
        f"[{table}]\n" + "".join(f"{key} = {_literal(value)}\n" for key, value in settings.items())
        for table, settings in asdict(scenario).items()
    )


def _literal(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return text.encode(errors="replace").decode()
