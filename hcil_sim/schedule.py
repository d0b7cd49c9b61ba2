"""The observer's plan, and the star's and the pointing's moods, frame by frame."""

from itertools import accumulate

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.scenario import Scenario

_JITTER_SPREAD = 0.6
"""The r.m.s. of the logarithm of the jitter's variance."""


def plan(scenario: Scenario, generator: np.random.Generator) -> Conditions:
    """The jitter's telemetry is the variance of each axis's tilt, over its mean."""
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
    return Conditions(
        exposure * np.where(reference, schedule.reference_exposure, 1),
        brightness * np.where(reference, schedule.reference_flux, 1),
        reference,
        ~reference * (roll + schedule.roll_sweep_deg * (frame / frames - 0.5)),
        telemetry[:, None] * (scenario.scene.jitter_glow > 0),
    )


def _autoregressive(generator: np.random.Generator, frames: int, memory: float) -> np.ndarray:
    """(T,) unit-variance noise that forgets itself in `memory` frames."""
    kept, normals = np.exp(-1 / memory), generator.standard_normal(frames + 1)
    fresh = np.sqrt(1 - kept**2)
    return np.array(list(accumulate(normals, lambda last, normal: kept * last + fresh * normal))[1:])
