"""Preparing an instrument for observing: its pupil, its dark hole and the Jacobian there."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hcil_sim.cache import cached
from hcil_sim.control.probing import DIGGING_SCHEDULE, dig
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log, progress
from hcil_sim.optics.band import Band
from hcil_sim.optics.pupil import design_pupil, load_pupil
from hcil_sim.scenario import Instrument


class DarkHole(NamedTuple):
    pupil: np.ndarray
    """(n, n) amplitude."""
    setting: np.ndarray
    """(A,) nanometres."""
    contrast: np.ndarray
    """(N,) the last image of the dig, over the whole band."""
    jacobian: np.ndarray
    """(L, N, A) √contrast per nanometre: a perfect calibration at `setting`."""


def prepare_dark_hole(instrument: Instrument) -> DarkHole:
    """Design or read the pupil and dig the hole, or take both from the cache."""
    settings = repr(replace(instrument, pupil="")).encode()
    if instrument.pupil:
        pupil = load_pupil(Path(instrument.pupil), instrument.pupil_samples)
    else:
        pupil = cached("pupil", settings, lambda: _design(instrument))["pupil"]
    hole = DarkHole(pupil, **cached("dark-hole", settings + pupil.tobytes(), lambda: _dig(instrument, pupil)))
    if hole.contrast.mean() > instrument.target_contrast * (1 + 1e-6):
        cause = "A narrower band goes deeper." if instrument.bandwidth else ""
        log.warning(
            f"The dark hole stops at a contrast of {hole.contrast.mean():.2g}, short of "
            f"{instrument.target_contrast:.2g}. "
            f"{cause or 'The pupil must darken wedges along its x axis (columns).'}"
        )
    return hole


def _design(instrument: Instrument) -> Bundle:
    with progress("Designing the shaped pupil", 1) as advance:
        # At the band's ends the wedges lie at other angles in the light's own λ/D.
        inner = instrument.inner_angle / (1 + instrument.bandwidth / 2)
        outer = instrument.outer_angle / (1 - instrument.bandwidth / 2)
        pupil = design_pupil(replace(instrument, inner_angle=inner, outer_angle=outer, bandwidth=0.0))
        advance(1)
    return {"pupil": pupil}


def _dig(instrument: Instrument, pupil: np.ndarray) -> Bundle:
    """Dig with noise-free images, as on a bright calibration source, through a filter for each wavelength."""
    testbed, stages = Band(instrument, pupil), len(DIGGING_SCHEDULE) + 1
    bands = len(testbed.wavelengths)
    with progress("Digging the dark hole", stages) as advance:

        def calibrate(setting: np.ndarray) -> np.ndarray:
            jacobian = testbed.jacobian(setting)
            advance(1)
            return jacobian.reshape(-1, testbed.actuators)

        hole = dig(
            lambda command: np.abs(testbed.field(command)).ravel().astype(float) ** 2,
            calibrate,
            np.zeros(testbed.actuators),
            instrument.target_contrast / bands,
            np.random.default_rng(instrument.error_seed),
        )
        jacobian = calibrate(hole.setting).reshape(bands, -1, testbed.actuators)
        advance(stages)
    return {
        "setting": hole.setting,
        "contrast": hole.intensity.reshape(bands, -1).sum(axis=0),
        "jacobian": jacobian,
    }
