"""The controller's arguments, checked and brought to their full shapes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hcil_sim.io.errors import InputError
from hcil_sim.io.prior import Prior, require_covariance


@dataclass(frozen=True)
class ControllerSettings:
    """The arguments of `MaintenanceController`, under the same names."""

    jacobian: np.ndarray
    dark_current: np.ndarray
    drift_covariance: np.ndarray
    initial_covariance: np.ndarray
    drift_mean: np.ndarray
    initial_mean: np.ndarray
    read_noise: np.ndarray
    lower_limit: np.ndarray
    upper_limit: np.ndarray
    dead_actuators: np.ndarray
    dither: float
    regularization: float
    recalibrate_every: int
    estimate_incoherent: bool
    guard: bool

    @property
    def prior(self) -> Prior:
        return Prior(self.drift_covariance, self.initial_covariance, self.drift_mean, self.initial_mean)

    @property
    def live_jacobian(self) -> np.ndarray:
        return self.jacobian * ~self.dead_actuators


def check_settings(arguments: Mapping[str, Any]) -> ControllerSettings:
    """Raise `InputError` for the first argument that is wrong."""
    jacobian = np.array(arguments["jacobian"])
    if jacobian.ndim != 2 or not np.iscomplexobj(jacobian) or not np.isfinite(jacobian).all():
        raise InputError(f"jacobian is {jacobian.dtype} {jacobian.shape}. Give a finite complex (N, A) array.")
    pixels, actuators = jacobian.shape

    def numbers(name: str, *shape: int, low: float = -np.inf, finite: bool = True) -> np.ndarray:
        value = arguments[name]
        try:
            values = np.broadcast_to(np.asarray(value).astype(float, casting="same_kind"), shape).copy()
        except (TypeError, ValueError):
            raise InputError(f"{name} must be real numbers of shape {shape}, not {np.shape(value)}.") from None
        if not (values >= low).all() or (finite and np.isinf(values).any()):
            raise InputError(f"{name} must be finite{' and not negative' if low == 0 else ''}.")
        return values

    def covariance(name: str) -> np.ndarray:
        if np.shape(arguments[name])[-2:] != (2, 2):
            raise InputError(f"{name} has shape {np.shape(arguments[name])}. Give ({pixels}, 2, 2) or (2, 2).")
        require_covariance(values := numbers(name, pixels, 2, 2), name)
        return values

    settings = ControllerSettings(
        jacobian=jacobian,
        dark_current=numbers("dark_current", pixels, low=0),
        drift_covariance=covariance("drift_covariance"),
        initial_covariance=covariance("initial_covariance"),
        drift_mean=numbers("drift_mean", pixels, 2),
        initial_mean=numbers("initial_mean", pixels, 2),
        read_noise=numbers("read_noise", pixels, low=0),
        lower_limit=numbers("lower_limit", actuators, finite=False),
        upper_limit=numbers("upper_limit", actuators, finite=False),
        dead_actuators=_dead_mask(arguments["dead_actuators"], actuators),
        dither=float(numbers("dither", low=0)),
        regularization=float(numbers("regularization", low=0)),
        recalibrate_every=int(numbers("recalibrate_every", low=0)),
        estimate_incoherent=bool(arguments["estimate_incoherent"]),
        guard=bool(arguments["guard"]),
    )
    if (settings.lower_limit > 0).any() or (settings.upper_limit < 0).any():
        raise InputError(
            "lower_limit and upper_limit are offsets from the initial setting, and must enclose 0."
        )
    if not settings.live_jacobian.any():
        raise InputError("jacobian is zero for every live actuator. Nothing can be controlled.")
    return settings


def _dead_mask(dead: Any, actuators: int) -> np.ndarray:
    chosen, mask = np.asarray(dead), np.zeros(actuators, bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError:
        raise InputError(f"dead_actuators must be indices below {actuators}, or a mask that long.") from None
    return mask
