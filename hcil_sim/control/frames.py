"""The frames that a controller is given, checked before any of them changes its state."""

from typing import Any

import numpy as np

from hcil_sim.control.settings import ControllerSettings, is_number
from hcil_sim.core.conditions import Conditions, check_conditions
from hcil_sim.core.errors import InputError


def checked_frame(
    settings: ControllerSettings,
    counts: Any,
    exposure: Any,
    flux: Any,
    passband: Any,
    time: Any,
    last: float | None,
) -> tuple[np.ndarray, tuple[float, np.ndarray | None]]:
    """The (N,) photons; the time since the `last` frame, and the (L,) passband."""
    photons = _photons(settings, counts, ())
    for name, value in (("exposure", exposure), ("flux", flux)):
        if not (is_number(value) and value > 0):
            raise InputError(f"{name} is {value!r}. Give one number above 0.")
    interval = 1.0 if _time(time) is None or last is None else float(time - last)
    if interval <= 0:
        raise InputError(f"time is {time:g}, but the last frame's was {last:g}. Times must rise.")
    return photons, (
        interval,
        None if passband is None else _conditions(settings, 1, passband=passband).passband[0],
    )


def checked_dig(
    settings: ControllerSettings, counts: Any, commands: Any, exposure: Any, flux: Any, passband: Any, time: Any
) -> tuple[tuple[np.ndarray, np.ndarray, Conditions], float | None]:
    probes, actuators = np.asarray(commands), settings.jacobian.shape[-1]
    if probes.shape[1:] != (actuators,) or probes.dtype.kind not in "iuf" or not np.isfinite(probes).all():
        raise InputError(
            f"commands has shape {probes.shape}. Give finite real numbers of shape (T, {actuators})."
        )
    if len(probes) < 3 or not np.ptp(probes, axis=0).any():
        raise InputError("The dig's commands do not vary over three frames or more. Give its probed frames.")
    conditions = _conditions(settings, len(probes), exposure=exposure, flux=flux, passband=passband)
    return (_photons(settings, counts, (len(probes),)), probes, conditions), _time(time)


def _time(time: Any) -> float | None:
    if time is not None and not is_number(time):
        raise InputError(f"time is {time!r}. Give one number, in frames.")
    return None if time is None else float(time)


def _photons(settings: ControllerSettings, counts: Any, frames: tuple[int, ...]) -> np.ndarray:
    photons, shape = np.ma.filled(np.asanyarray(counts, float), np.nan), frames + settings.dark_current.shape
    if photons.shape != shape:
        raise InputError(f"counts has shape {photons.shape}. Give {shape}, one per pixel.")
    if np.isinf(photons).any():
        raise InputError("counts has infinite values. Mark missing samples with NaN.")
    settings.detector.require_possible(photons, "counts")
    return np.asarray(photons)


def _conditions(settings: ControllerSettings, frames: int, **given: Any) -> Conditions:
    bands, values = (1, *settings.jacobian.shape)[-3], {}
    for name, value in given.items():
        shape = (frames, bands) if name == "passband" else (frames,)
        try:
            values[name] = np.broadcast_to(np.asarray(1 if value is None else value, float), shape)
        except (TypeError, ValueError):
            wanted = shape[frames == 1 :]
            raise InputError(f"{name} must be numbers of shape {wanted}, not {np.shape(value)}.") from None
    return check_conditions(values, frames, bands=bands)
