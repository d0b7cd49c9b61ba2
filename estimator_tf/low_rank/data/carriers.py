"""The functions of time that each pixel's incoherent light may follow.

A view is a pointing of the telescope: one roll of the target, or the reference star. Each has an image
of its own. Within the views, light may follow the star's flux and the jitter.
"""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.core.sky import Sky

_ROLL_STEP = 0.3
"""λ/D that the outermost pixel moves between views of a drifting roll. Interpolation then loses under 5%."""
_MOST_VIEWS = 48
_RESOLVED = 1e-4
"""A function that varies by less than this share of itself within the views is taken as constant."""


class Carriers(NamedTuple):
    values: np.ndarray
    """(T, J) φ: the V views' shares of each frame, then functions with no mean in any view."""
    rolls: np.ndarray
    """(V,) degrees; NaN for the reference star."""
    flux: np.ndarray
    """(J,) the star's flux as a combination of the functions."""
    jitter: np.ndarray
    """(J, j) likewise, flux times those channels of the telemetry that vary."""

    @property
    def views(self) -> int:
        return len(self.rolls)


def make_carriers(conditions: Conditions, sky: Sky) -> Carriers:
    shares, rolls = _views(conditions, sky)
    root, values = np.sqrt(conditions.exposure), shares
    channels = []
    for index, function in enumerate((conditions.flux, *(conditions.flux * conditions.jitter.T))):
        rest = function - values @ _regress(values, function, root)
        if np.std(rest) > _RESOLVED * np.abs(function).mean():
            values = np.column_stack([values, rest / np.std(rest)])
            channels += [function / np.std(rest)] * (index > 0)
    jitter = _regress(values, np.reshape(channels, (-1, len(root))).T, root)
    return Carriers(values.astype(np.float32), rolls, _regress(values, conditions.flux, root), jitter)


def _regress(functions: np.ndarray, values: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(functions * root[:, None], (values.T * root).T)[0]


def _views(conditions: Conditions, sky: Sky) -> tuple[np.ndarray, np.ndarray]:
    """(T, V) shares and (V,) rolls. A frame between two views' rolls is shared between them."""
    target = ~conditions.reference
    roll = np.unwrap(conditions.roll[target], period=360)
    knots = np.unique(roll)
    if len(knots) > 1:
        assert sky.mask is not None and sky.star_center is not None
        reach = np.hypot(*(np.argwhere(sky.mask) - sky.star_center).T).max() / sky.resolution
        knots = _knots(roll, max(np.degrees(_ROLL_STEP / max(reach, 1)), np.ptp(roll) / _MOST_VIEWS))
    shares = np.zeros((len(target), len(knots)))
    shares[target] = np.transpose([np.interp(roll, knots, one) for one in np.eye(len(knots))])
    if target.all():
        return shares, knots
    return np.column_stack([shares, ~target]), np.append(knots, np.nan)


def _knots(roll: np.ndarray, step: float) -> np.ndarray:
    """One view for each tight cluster of rolls, and evenly spaced views along each sweep."""
    ordered = np.sort(roll)
    knots: list[float] = []
    for part in np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) > step / 2)):
        if np.ptp(part) < step / 3:
            knots.append(part.mean())
        else:
            knots.extend(np.linspace(part[0], part[-1], 1 + int(np.ceil(np.ptp(part) / step))))
    return np.array(knots)
