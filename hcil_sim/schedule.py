"""The observer's plan, and the star's and the pointing's moods, frame by frame."""

from itertools import accumulate

import numpy as np

from hcil_sim.core.conditions import Conditions, check_conditions, equal_filters
from hcil_sim.scenario import Scenario

_JITTER_SPREAD = 0.6
"""The r.m.s. of the logarithm of the jitter's variance."""


def plan(scenario: Scenario, bands: int, generator: np.random.Generator) -> Conditions:
    """For the dig's frames and then the observation's. The jitter's telemetry is the variance of each axis's
    tilt, over its mean.
    """
    schedule, frames = scenario.schedule, scenario.observation.frames
    frame, (flux, jitter) = np.arange(frames), generator.spawn(2)
    reference = frame % schedule.reference_every < schedule.reference_frames
    on_target = np.cumsum(~reference) - 1
    exposure = schedule.exposure_ratio ** np.array([0, -1, 1])[frame // schedule.exposure_frames % 3]
    brightness = np.exp(schedule.flux_variation * _autoregressive(flux, frames, schedule.memory_frames))
    roll = schedule.roll_deg * np.where(on_target // schedule.roll_frames % 2, 1, -1)
    telemetry = np.exp(
        _JITTER_SPREAD * _autoregressive(jitter, frames, schedule.memory_frames) - _JITTER_SPREAD**2 / 2
    )
    given = {
        "exposure": exposure * np.where(reference, schedule.reference_exposure, 1),
        "flux": brightness * np.where(reference, schedule.reference_flux, 1),
        "reference": reference,
        "roll": ~reference * (roll + schedule.roll_sweep_deg * (frame / frames - 0.5)),
        "jitter": telemetry * (scenario.scene.jitter_glow > 0),
        "time": frame,
        "passband": np.ones((frames, bands)),
    }
    dig = scenario.dig
    before = {
        "exposure": np.full(dig.frames, dig.exposure),
        "flux": np.full(dig.frames, dig.flux),
        "reference": np.ones(dig.frames),
        "roll": np.zeros(dig.frames),
        "jitter": np.full(dig.frames, given["jitter"][0]),
        "time": -dig.slew_time - dig.frame_time * np.arange(dig.frames)[::-1],
        "passband": (filters := equal_filters(dig.filters, bands))[np.arange(dig.frames) // 2 % len(filters)],
    }
    joined = {name: np.concatenate([before[name], values]) for name, values in given.items()}
    return check_conditions(joined, dig.frames + frames, bands=bands)


def _autoregressive(generator: np.random.Generator, frames: int, memory: float) -> np.ndarray:
    """(T,) unit-variance noise that forgets itself in `memory` frames."""
    kept, normals = np.exp(-1 / memory), generator.standard_normal(frames + 1)
    fresh = np.sqrt(1 - kept**2)
    return np.array(list(accumulate(normals, lambda last, normal: kept * last + fresh * normal))[1:])
