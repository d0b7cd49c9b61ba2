"""The optical model that a command or a call names. A scenario never names one, so no file can run code."""

import os
from dataclasses import asdict
from pathlib import Path

import numpy as np

from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError
from hcil_sim.optics.linear import LinearModel
from hcil_sim.optics.model import OpticalModel
from hcil_sim.optics.own import CheckedModel, from_factory, names_a_factory
from hcil_sim.simulation.scenario import Scenario

GivenModel = OpticalModel | str | os.PathLike[str]
_OF_ANY_DIG = ("target_contrast", "error_seed")


def model_file(given: GivenModel | None) -> Path | None:
    """Its path, if it is a file or a folder of arrays."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and not names_a_factory(given)):
        return Path(given)
    return None


def open_model(given: GivenModel | None, scenario: Scenario) -> OpticalModel | None:
    """None stands for the HCIL."""
    if given is None:
        return None
    path = model_file(given)
    model: OpticalModel
    if path:
        model = LinearModel(path)
    else:
        model = from_factory(given) if isinstance(given, str) else CheckedModel(given, type(given).__name__)
        model.require_sound(np.zeros(model.actuators) if model.setting is None else model.setting)
    _require_possible(model, scenario)
    unused = _unused_keys(model, scenario)
    if unused:
        log.warning(f"The model takes the place of {', '.join(unused)}, which will have no effect.")
    return model


def _require_possible(model: OpticalModel, scenario: Scenario) -> None:
    if scenario.control.misregistered and model.actuator_mask is None:
        raise InputError("To misregister a mirror, the model needs its 'actuator_mask'. Give it one.")
    if not isinstance(model, LinearModel):
        return
    for key in ("jitter_glow", "polarized_light", "star_disc_light"):
        if getattr(scenario.scene, key):
            raise InputError(
                f"scene.{key} needs the fields of Zernikes, which a model file does not name. Put that light "
                "into the file, as 'starlight/images' or 'hidden/images'."
            )


def _unused_keys(model: OpticalModel, scenario: Scenario) -> list[str]:
    """Of those that the user has changed."""
    settings = asdict(scenario)
    keys = [
        ("instrument", key)
        for key in settings["instrument"]
        if model.setting is not None or key not in _OF_ANY_DIG
    ]
    if isinstance(model, LinearModel):
        keys += [("scene", "photons_per_contrast"), ("drift", "zernike_modes")]
    defaults = asdict(Scenario())
    return [f"{table}.{key}" for table, key in keys if settings[table][key] != defaults[table][key]]
