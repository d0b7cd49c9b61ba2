"""The controller's arguments, checked and brought to their full shapes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hcil_sim.core.conditions import Detector, check_detector, check_wavelengths
from hcil_sim.core.errors import InputError
from hcil_sim.core.prior import Prior, require_covariance

_DITHERS = {"pixel": 0.5, "joint": None}


def is_number(value: Any) -> bool:
    """One that is real and finite."""
    return not np.ndim(value) and np.asarray(value).dtype.kind in "iuf" and bool(np.isfinite(value))


def usual_control(method: str, bands: int, aim: str = "planet") -> dict[str, Any]:
    """The defaults of `regularization` and `recalibrate_every`.

    The static field that is left costs a planet more than its light, so that aim goes as deep as the filter's
    span, at the price of larger strokes.
    """
    joint = 1e-6 if aim == "planet" else 1e-5 if bands == 1 else 1e-4
    return {
        "regularization": joint if method == "joint" else 1e-4,
        "recalibrate_every": 0 if method == "joint" else 500,
    }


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
    dither: float | None
    regularization: float
    recalibrate_every: int
    estimate_incoherent: bool
    guard: bool
    method: str
    wavelengths: np.ndarray | None
    drift_modes: np.ndarray | None
    excess_noise: float
    counting_reads: int
    saturation: np.ndarray
    aim: str
    planned_frames: int

    @cached_property
    def detector(self) -> Detector:
        return check_detector(self.excess_noise, self.counting_reads, self.saturation, self.read_noise)

    @property
    def prior(self) -> Prior:
        return Prior(self.drift_covariance, self.initial_covariance, self.drift_mean, self.initial_mean)

    @property
    def live_jacobian(self) -> np.ndarray:
        """(L, N, A)."""
        jacobian = self.jacobian * ~self.dead_actuators if self.dead_actuators.any() else self.jacobian
        return jacobian.reshape(-1, *jacobian.shape[-2:])

    @property
    def modes(self) -> np.ndarray | None:
        """(L, N, r)."""
        return None if self.drift_modes is None else self.drift_modes.reshape(-1, *self.drift_modes.shape[-2:])


def check_settings(arguments: Mapping[str, Any]) -> ControllerSettings:
    """Raise `InputError` for the first argument that is wrong."""
    if not isinstance(method := arguments["method"], str) or method not in _DITHERS:
        raise InputError(f'method is {method!r}. Give "pixel" or "joint".')
    if not isinstance(aim := arguments["aim"], str) or aim not in ("planet", "darkness"):
        raise InputError(f'aim is {aim!r}. Give "planet" or "darkness".')
    # The joint method serves large models, of which a copy would double the memory.
    jacobian = check_jacobian((np.asarray if method == "joint" else np.array)(arguments["jacobian"]))
    bands, pixels, actuators = (1, *jacobian.shape)[-3:]
    usual = usual_control(method, bands, aim) | {"dither": _DITHERS[method]}
    arguments = {**arguments, **{key: value for key, value in usual.items() if arguments[key] is None}}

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

    read_noise, saturation = numbers("read_noise", pixels, low=0), numbers("saturation", pixels, finite=False)
    detector = check_detector(
        float(numbers("excess_noise")), float(numbers("counting_reads")), saturation, read_noise
    )
    settings = ControllerSettings(
        jacobian=jacobian,
        dark_current=numbers("dark_current", pixels, low=0),
        drift_covariance=covariance("drift_covariance"),
        initial_covariance=covariance("initial_covariance"),
        drift_mean=numbers("drift_mean", pixels, 2),
        initial_mean=numbers("initial_mean", pixels, 2),
        read_noise=read_noise,
        lower_limit=numbers("lower_limit", actuators, finite=False),
        upper_limit=numbers("upper_limit", actuators, finite=False),
        dead_actuators=_dead_mask(arguments["dead_actuators"], actuators),
        dither=None if arguments["dither"] is None else float(numbers("dither", low=0)),
        regularization=float(numbers("regularization", low=0)),
        recalibrate_every=int(numbers("recalibrate_every", low=0)),
        estimate_incoherent=bool(arguments["estimate_incoherent"]),
        guard=bool(arguments["guard"]),
        method=method,
        wavelengths=None
        if arguments["wavelengths"] is None
        else check_wavelengths(numbers("wavelengths", bands)),
        drift_modes=None
        if (modes := arguments["drift_modes"]) is None
        else check_modes(modes, jacobian.shape[:-1]),
        excess_noise=detector.excess_noise,
        counting_reads=detector.counting_reads,
        saturation=saturation,
        aim=aim,
        planned_frames=int(numbers("planned_frames", low=0)),
    )
    if method == "joint" and bands > 1 and settings.wavelengths is None:
        raise InputError(f'method="joint" needs the {bands} wavelengths of this jacobian. Give wavelengths.')
    if (settings.lower_limit > 0).any() or (settings.upper_limit < 0).any():
        raise InputError(
            "lower_limit and upper_limit are offsets from the initial setting, and must enclose 0."
        )
    if not settings.live_jacobian.any():
        raise InputError("jacobian is zero for every live actuator. Nothing can be controlled.")
    return settings


def check_jacobian(jacobian: np.ndarray) -> np.ndarray:
    if (
        jacobian.ndim not in (2, 3)
        or not np.iscomplexobj(jacobian)
        or not all(np.isfinite(g).all() for g in jacobian)
    ):
        raise InputError(
            f"jacobian is {jacobian.dtype} {jacobian.shape}. Give a finite complex (N, A) or (L, N, A) array."
        )
    return jacobian


def check_modes(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    modes = np.array(given)
    if (
        modes.shape[:-1] != shape
        or modes.dtype.kind not in "iufc"
        or not (modes.size and np.isfinite(modes).all())
    ):
        wanted = ", ".join(map(str, shape))
        raise InputError(f"drift_modes has shape {modes.shape}. Give finite fields of shape ({wanted}, r).")
    return modes.astype(complex)


def _dead_mask(dead: Any, actuators: int) -> np.ndarray:
    chosen, mask = np.asarray(dead), np.zeros(actuators, bool)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError:
        raise InputError(f"dead_actuators must be indices below {actuators}, or a mask that long.") from None
    return mask
