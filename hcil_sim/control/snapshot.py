"""The file in which a controller's state is saved."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hcil_sim.control.ekf import FilterState
from hcil_sim.control.settings import ControllerSettings
from hcil_sim.io.errors import require_size
from hcil_sim.io.hdf5 import CheckedFile, Format
from hcil_sim.io.output import create_hdf5

CONTROLLER = Format("hcil-controller", 1, "`MaintenanceController.save`")


class Snapshot(NamedTuple):
    settings: dict[str, Any]
    filter: FilterState
    recoveries: np.ndarray
    nominal: np.ndarray
    pending: np.ndarray | None
    frames: int
    generator: dict[str, Any]


def write_snapshot(path: Path, snapshot: Snapshot) -> None:
    with create_hdf5(path) as file:
        CONTROLLER.stamp(file)
        file.attrs["generator"] = json.dumps(snapshot.generator)
        for group, members in (("settings", snapshot.settings), ("filter", snapshot.filter._asdict())):
            for name, values in members.items():
                file[f"{group}/{name}"] = values
        for name in ("recoveries", "nominal", "pending", "frames"):
            if getattr(snapshot, name) is not None:
                file[name] = getattr(snapshot, name)


def read_snapshot(path: Path) -> Snapshot:
    with CheckedFile(path, CONTROLLER) as file:
        pixels, actuators = file.shape("settings/jacobian", (None, None), kinds="c")
        require_size((pixels, actuators), f"{path}: the Jacobian")
        try:
            generator = json.loads(file.attributes()["generator"])
            np.random.PCG64().state = generator
        except (KeyError, TypeError, ValueError):
            raise file.fault("the state of its random generator is missing or damaged") from None
        return Snapshot(
            {setting.name: file.read(f"settings/{setting.name}")[()] for setting in fields(ControllerSettings)},
            FilterState(*(file.required(f"filter/{name}", (pixels,)) for name in FilterState._fields)),
            file.required("recoveries", (pixels,)).astype(int),
            file.required("nominal", (actuators,)),
            file.optional("pending", (actuators,)),
            int(file.required("frames", ())),
            generator,
        )
