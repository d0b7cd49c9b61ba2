"""Checks of the arguments that the controller and the forecast share."""

import math
from typing import Any

import numpy as np

from hcil_sim.core.errors import InputError


def is_number(value: Any) -> bool:
    """One that is real and finite."""
    if isinstance(value, float):  # A controller asks in every frame.
        return math.isfinite(value)
    return not np.ndim(value) and np.asarray(value).dtype.kind in "iuf" and bool(np.isfinite(value))


def check_number(name: str, value: Any, positive: bool = False) -> float:
    if not (is_number(value) and (value > 0 if positive else value >= 0)):
        raise InputError(f"{name} is {value!r}. Give one number {'above' if positive else 'of at least'} 0.")
    return float(value)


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
