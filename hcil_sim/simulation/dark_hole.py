"""Preparing a model for observing: its dark hole, and the Jacobian there."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hcil_sim.control.probing import DIGGING_SCHEDULE, dig
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log, progress
from hcil_sim.core.errors import InputError
from hcil_sim.optics.hcil import HCIL
from hcil_sim.optics.instrument import Instrument
from hcil_sim.optics.model import OpticalModel
from hcil_sim.optics.pupil import design_pupil, load_pupil
from hcil_sim.simulation.cache import cached

_FLAT = np.zeros(0)
"""A wavefront."""


class DarkHole(NamedTuple):
    """In the model's own units."""

    model: OpticalModel
    setting: np.ndarray
    """(A,)."""
    contrast: np.ndarray
    """(N,) the last image of the dig, over the whole band."""
    jacobian: np.ndarray
    """(L, N, A) a perfect calibration at `setting`."""


def prepare_dark_hole(instrument: Instrument, model: OpticalModel | None = None) -> DarkHole:
    """Dig it, unless the model brings its setting. The default is the HCIL, whose dig is cached."""
    if model is None:
        return _of_the_hcil(instrument)
    if model.setting is not None:
        contrast = np.sum(np.abs(model.field(model.setting, _FLAT)) ** 2, axis=0)
        return DarkHole(model, model.setting, contrast, _calibrated(model, model.setting))
    hole = DarkHole(model, **_dig(model, instrument))
    _warn_if_shallow(hole, instrument, "Check that the mirrors reach all of it: one alone darkens only a half.")
    return hole


def _of_the_hcil(instrument: Instrument) -> DarkHole:
    settings = repr(replace(instrument, pupil="")).encode()
    if instrument.pupil:
        pupil = load_pupil(Path(instrument.pupil), instrument.pupil_samples)
    else:
        pupil = cached("pupil", settings, lambda: _design(instrument))["pupil"]
    model = HCIL(instrument, pupil)
    hole = DarkHole(model, **cached("dark-hole", settings + pupil.tobytes(), lambda: _dig(model, instrument)))
    cause = "The pupil must darken wedges along its x axis (columns)."
    _warn_if_shallow(hole, instrument, "A narrower band goes deeper." if instrument.bandwidth else cause)
    return hole


def _warn_if_shallow(hole: DarkHole, instrument: Instrument, advice: str) -> None:
    if hole.contrast.mean() > instrument.target_contrast * (1 + 1e-6):
        log.warning(
            f"The dark hole stops at a contrast of {hole.contrast.mean():.2g}, short of "
            f"{instrument.target_contrast:.2g}. {advice}"
        )


def _design(instrument: Instrument) -> Bundle:
    with progress("Designing the shaped pupil", 1) as advance:
        # At the band's ends the wedges lie at other angles in the light's own λ/D.
        inner = instrument.inner_angle / (1 + instrument.bandwidth / 2)
        outer = instrument.outer_angle / (1 - instrument.bandwidth / 2)
        pupil = design_pupil(replace(instrument, inner_angle=inner, outer_angle=outer, bandwidth=0.0))
        advance(1)
    return {"pupil": pupil}


def _calibrated(model: OpticalModel, setting: np.ndarray) -> np.ndarray:
    jacobian = model.jacobian(setting)
    if not jacobian.any():
        raise InputError("The model's field does not change with the command. Nothing can be controlled.")
    return jacobian


def _dig(model: OpticalModel, instrument: Instrument) -> Bundle:
    """With noise-free images, as on a bright calibration source, through a filter for each wavelength."""
    stages = len(DIGGING_SCHEDULE) + 1
    bands = len(model.wavelengths)
    with progress("Digging the dark hole", stages) as advance:

        def calibrate(setting: np.ndarray) -> np.ndarray:
            jacobian = _calibrated(model, setting)
            advance(1)
            return jacobian.reshape(-1, model.actuators)

        hole = dig(
            lambda command: np.abs(model.field(command, _FLAT)).ravel().astype(float) ** 2,
            calibrate,
            np.zeros(model.actuators),
            instrument.target_contrast / bands,
            np.random.default_rng(instrument.error_seed),
        )
        jacobian = calibrate(hole.setting).reshape(bands, -1, model.actuators)
        advance(stages)
    return {
        "setting": hole.setting,
        "contrast": hole.intensity.reshape(bands, -1).sum(axis=0),
        "jacobian": jacobian,
    }
