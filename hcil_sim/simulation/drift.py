"""How the wavefront and the actuators wander."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hcil_sim.simulation.scenario import Drift

_SWINGS_PER_MODE = 3
_FILTER_MEMORY_FRAMES = 20


class Disturbance(NamedTuple):
    zernikes: np.ndarray
    """(M,) nanometres of wavefront."""
    actuators: np.ndarray
    """(A,) nanometres of surface."""


def disturbances(
    drift: Drift,
    actuators: int,
    generator: np.random.Generator,
    tabled: np.ndarray | None = None,
    times: np.ndarray | None = None,
) -> Iterator[Disturbance]:
    """The disturbance in each frame, with any (T, M) `tabled` one, which also says how many modes drift.

    The frames are at those (T,) `times`, or else one apart. The walks take one step before the first.
    """
    wavefront, mirrors, thermal, low_order_loop = generator.spawn(4)
    modes = drift.zernike_modes if tabled is None else tabled.shape[1]
    shape = (_SWINGS_PER_MODE, modes)
    rates = 2 * np.pi / drift.thermal_period_frames * 2 ** thermal.uniform(-1, 1, shape)
    phases = thermal.uniform(0, 2 * np.pi, shape)
    amplitude = drift.thermal_swing_nm * np.sqrt(2 / _SWINGS_PER_MODE)
    intervals = itertools.repeat(1.0) if times is None else [1.0, 1.0, *np.diff(times)]
    walk = np.zeros(modes)
    creep = np.zeros(actuators)
    time = -1.0
    for frame, interval in enumerate(intervals, -1):
        time += interval
        walk = walk + drift.zernike_step_nm * np.sqrt(interval) * wavefront.standard_normal(modes)
        if drift.actuator_step_nm:
            creep = creep + drift.actuator_step_nm * np.sqrt(interval) * mirrors.standard_normal(actuators)
        if frame >= 0:
            swing = amplitude * np.sum(np.sin(rates * time + phases) - np.sin(phases), axis=0)
            zernikes = walk + swing + drift.white_nm * low_order_loop.standard_normal(modes)
            yield Disturbance(zernikes if tabled is None else zernikes + tabled[frame], creep)


def equivalent_step(drift: Drift) -> float:
    """Nanometres per frame of the Zernike walk that moves as far as this drift within a filter's memory."""
    speed = drift.thermal_swing_nm * 2 * np.pi / drift.thermal_period_frames
    by_white = drift.white_nm**2 / _FILTER_MEMORY_FRAMES
    return float(np.sqrt(drift.zernike_step_nm**2 + _FILTER_MEMORY_FRAMES * speed**2 + by_white))


def tabled_step(tabled: np.ndarray) -> float:
    """Likewise for a (T, M) table, over its modes."""
    lag = min(_FILTER_MEMORY_FRAMES, len(tabled) - 1)
    return float(np.sqrt(np.mean((tabled[lag:] - tabled[:-lag]) ** 2) / lag)) if lag else 0.0


def step_fields(drift: Drift, tabled: np.ndarray, mode_fields: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """(L, N, r) the field's step per frame and unit normal, for the walk that is most like this drift."""
    fields = float(np.hypot(equivalent_step(drift), tabled_step(tabled))) * mode_fields
    if not drift.actuator_step_nm:
        return fields
    return np.concatenate([fields, drift.actuator_step_nm * jacobian], axis=-1)


def before_the_start(
    drift: Drift, modes: int, actuators: int, intervals: np.ndarray, generator: np.random.Generator
) -> list[Disturbance]:
    """The disturbances in earlier frames, each that many frames before the next. The last is that of the dig's
    end.

    They are relative to the observation's start, so the observation meets the same drift with them as without.
    """
    sizes = np.sqrt(intervals)[:, None]
    walk, creep = (
        np.cumsum((step * sizes * generator.standard_normal((len(sizes), count)))[::-1], axis=0)[::-1]
        for step, count in ((equivalent_step(drift), modes), (drift.actuator_step_nm, actuators))
    )
    return list(map(Disturbance, walk, creep))
