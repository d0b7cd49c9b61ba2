"""The functions of time that each pixel's incoherent light may follow.

A view is a pointing of the telescope: one roll of the target, or the reference star. Each has an image
of its own. Within the views, light may have a colour, and follow the star's flux and the jitter.
"""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.core.sky import Sky

_ROLL_STEP = 0.3
"""λ/D that the outermost pixel moves between views of a drifting roll. Interpolation then loses under 5%."""
_MOST_VIEWS, _MOST_FILTERS = 48, 16
_DISTINCT = 0.01
"""Passbands that differ by less than this share cannot tell a colour."""
_RESOLVED = 1e-4
"""A function that varies by less than this share of itself within the views is taken as constant."""


class Carriers(NamedTuple):
    values: np.ndarray
    """(T, J) φ: the V views' shares of each frame's light; their colours, which vanish without a filter; and
    then functions with no mean in any view.
    """
    rolls: np.ndarray
    """(V,) degrees; NaN for the reference star."""
    star: np.ndarray
    """(J, 2L) the star's flux in each component of the field, as a combination of the functions."""
    jitter: np.ndarray
    """(J, j) likewise, flux times those channels of the telemetry that vary."""
    passbands: np.ndarray
    """(F, L) the target's filters."""
    filtered: np.ndarray
    """(F, V, J') from the views and colours to each view's light in each filter, over the share that the filter
    passes; NaN where the view has not seen that light.
    """

    @property
    def views(self) -> int:
        return len(self.rolls)

    @property
    def of_reference(self) -> np.ndarray:
        """(J,) whether the function is the reference star's view, or one of its colours."""
        own = self.values[:, self.views - 1] > 0
        return np.asarray(~self.values[~own].any(axis=0) & np.isnan(self.rolls[-1]))

    @property
    def flux(self) -> np.ndarray:
        """(J,) the star's flux over the whole band."""
        return self.star.mean(axis=1)


def make_carriers(conditions: Conditions, sky: Sky, bands: int) -> Carriers:
    shares, rolls = _views(conditions, sky)
    passband, root = np.broadcast_to(conditions.passband, (len(shares), bands)), np.sqrt(conditions.exposure)
    passbands = _filters(passband[~conditions.reference], conditions.exposure[~conditions.reference])
    colours, filtered = _colours(shares, passband, passbands)
    values = np.hstack([shares * conditions.passed[:, None], colours])
    star = conditions.flux * conditions.passed
    channels = []
    for index, function in enumerate((star, *(star * conditions.jitter.T))):
        rest = function - values @ _regress(values, function, root)
        if np.std(rest) > _RESOLVED * np.abs(function).mean():
            values = np.column_stack([values, rest / np.std(rest)])
            channels += [function / np.std(rest)] * (index > 0)
    jitter = _regress(values, np.reshape(channels, (-1, len(root))).T, root)
    star = np.tile(_regress(values, conditions.flux[:, None] * passband, root), 2)
    return Carriers(values.astype(np.float32), rolls, star, jitter, passbands, filtered)


def _filters(passband: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The (F, L) passbands that were used longest, in the order of the wavelengths."""
    _, first, which = np.unique(passband.round(3), axis=0, return_index=True, return_inverse=True)
    kept = np.argsort(-np.bincount(which.ravel(), exposure), kind="stable")[:_MOST_FILTERS]
    rows = passband[first[kept]]
    return rows[np.argsort(rows @ np.arange(rows.shape[1]) / rows.sum(axis=1), kind="stable")]


def _colours(shares: np.ndarray, passband: np.ndarray, filters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (T, C) functions by which each view's spectrum may differ from the star's, and `Carriers.filtered`.

    A view whose filters do not add up to the whole band is taken to have the star's colour in what they leave
    out.
    """
    functions, maps = [], []
    for share in shares.T:
        _, sizes, axes = np.linalg.svd(passband[share > 0], full_matrices=False)
        seen = axes[sizes > _DISTINCT * sizes[0]]
        # The spectra that these filters can see, and that add nothing to the light of the whole band.
        spectra = seen.T @ np.linalg.qr(seen.sum(axis=1, keepdims=True), "complete")[0][:, 1:]
        functions.append(share[:, None] * (passband @ spectra))
        known = np.linalg.norm(filters - filters @ seen.T @ seen, axis=1) < 10 * _DISTINCT * np.linalg.norm(
            filters, axis=1
        )
        maps.append(
            np.where(known, 1, np.nan)[:, None]
            * np.c_[np.ones(len(filters)), filters @ spectra / filters.mean(axis=1)[:, None]]
        )
    views, ends = len(maps), len(maps) + np.cumsum([each.shape[1] for each in functions])
    filtered = np.zeros((len(filters), views, ends[-1]))
    for view, (own, end) in enumerate(zip(maps, ends)):
        filtered[:, view, np.r_[view, end - own.shape[1] + 1 : end]] = own
    return np.hstack(functions), filtered


def _regress(functions: np.ndarray, values: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(functions * root[:, None], (values.T * root).T, rcond=None)[0]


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
