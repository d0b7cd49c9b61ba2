"""The functions of time that each pixel's incoherent light may follow.

A view is a pointing of the telescope: one roll of the target, or the reference star. Each has an image
of its own. Within the views, light may have a colour, and follow the star's flux and the jitter.
"""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.core.history import History
from hcil_sim.core.sky import Sky

_ROLL_STEP = 0.3
"""λ/D that the outermost pixel moves between views of a drifting roll. Interpolation then loses under 5%."""
_MOST_VIEWS = 48
_MOST_FILTERS = 16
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
    declared: np.ndarray
    """(J, M) likewise, flux times the amount of each declared image of starlight."""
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
        if not np.isnan(self.rolls[-1]):
            return np.zeros(len(self.star), bool)
        on_target = self.values[:, self.views - 1] == 0
        return np.asarray(~self.values[on_target].any(axis=0))

    @property
    def target_star(self) -> np.ndarray:
        """(J, 2L) `star`, in the target's frames alone."""
        return np.where(self.of_reference[:, None], 0, self.star)

    @property
    def reported(self) -> int:
        """How many of the first functions the result needs: the views, and the colours of its filters."""
        shown = np.abs(np.nan_to_num(self.filtered)).max(axis=(0, 1)) > _RESOLVED
        return max(int(np.flatnonzero(shown).max(initial=0)) + 1, self.views)

    @property
    def flux(self) -> np.ndarray:
        """(J,) the star's flux over the whole band."""
        return self.star.mean(axis=1)


def make_carriers(conditions: Conditions, sky: Sky, bands: int, amounts: np.ndarray) -> Carriers:
    """`amounts` are the (T, M) of the declared images of starlight."""
    shares, rolls = _views(conditions, sky)
    passband = np.broadcast_to(conditions.passband, (len(shares), bands))
    target = ~conditions.reference
    filters = _filters(passband[target], conditions.exposure[target])
    colours, filtered = _colours(shares, passband, filters)
    functions = np.hstack([shares * conditions.passed[:, None], colours])

    starlight = conditions.flux * conditions.passed
    functions, _ = _extended(functions, starlight, conditions.exposure)
    for amount in starlight * amounts.T:
        functions, _ = _extended(functions, amount, conditions.exposure)
    channels = []
    for channel in starlight * conditions.jitter.T:
        functions, variation = _extended(functions, channel, conditions.exposure)
        if variation:
            channels.append(channel / variation)

    jitter = _regress(functions, np.reshape(channels, (-1, len(shares))).T, conditions.exposure)
    star = _regress(functions, conditions.flux[:, None] * passband, conditions.exposure)
    declared = _regress(functions, starlight[:, None] * amounts, conditions.exposure)
    return Carriers(functions.astype(np.float32), rolls, np.tile(star, 2), jitter, declared, filters, filtered)


def count_views(history: History) -> int:
    """Rolls without a star's centre to turn about make none."""
    conditions = history.conditions
    if conditions.reference.all():
        return 1
    if history.sky.star_center is None:
        return 1 + int(conditions.reference.any())
    return len(_views(conditions, history.sky)[1])


def _extended(functions: np.ndarray, new: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, float]:
    """The (T, J) functions with what a (T,) one adds to them, and the r.m.s. of that; 0 if it adds nothing."""
    rest = new - functions @ _regress(functions, new, exposure)
    variation = float(np.std(rest))
    if variation <= _RESOLVED * np.abs(new).mean():
        return functions, 0.0
    return np.column_stack([functions, rest / variation]), variation


def _regress(functions: np.ndarray, values: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    root = np.sqrt(exposure)
    return np.linalg.lstsq(functions * root[:, None], (values.T * root).T, rcond=None)[0]


def _filters(passband: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The (F, L) passbands that were used longest, in the order of the wavelengths."""
    _, first_use, which = np.unique(passband.round(3), axis=0, return_index=True, return_inverse=True)
    longest = np.argsort(-np.bincount(which.ravel(), exposure), kind="stable")[:_MOST_FILTERS]
    filters = passband[first_use[longest]]
    centres = filters @ np.arange(filters.shape[1]) / filters.sum(axis=1)
    return filters[np.argsort(centres, kind="stable")]


def _colours(shares: np.ndarray, passband: np.ndarray, filters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (T, C) functions by which each view's spectrum may differ from the star's, and `Carriers.filtered`.

    A view whose filters do not add up to the whole band is taken to have the star's colour in what they leave
    out.
    """
    views = shares.shape[1]
    functions = []
    by_level = np.zeros((len(filters), views, views))
    by_colour = []
    for view, share in enumerate(shares.T):
        _, sizes, axes = np.linalg.svd(passband[share > 0], full_matrices=False)
        seen = axes[sizes > _DISTINCT * sizes[0]]
        # The spectra that these filters can see, and that add nothing to the light of the whole band.
        spectra = seen.T @ np.linalg.qr(seen.sum(axis=1, keepdims=True), "complete")[0][:, 1:]
        functions.append(share[:, None] * (passband @ spectra))

        unseen = np.linalg.norm(filters - filters @ seen.T @ seen, axis=1)
        known = np.where(unseen < 10 * _DISTINCT * np.linalg.norm(filters, axis=1), 1, np.nan)
        by_level[:, view, view] = known
        by_colour.append(np.zeros((len(filters), views, spectra.shape[1])))
        by_colour[-1][:, view] = filters @ spectra * (known / filters.mean(axis=1))[:, None]
    return np.hstack(functions), np.concatenate([by_level, *by_colour], axis=-1)


def _views(conditions: Conditions, sky: Sky) -> tuple[np.ndarray, np.ndarray]:
    """(T, V) shares and (V,) rolls. A frame between two views' rolls is shared between them."""
    target = ~conditions.reference
    roll = np.unwrap(conditions.roll[target], period=360)
    knots = np.unique(roll)
    if len(knots) > 1:
        assert sky.mask is not None and sky.star_center is not None
        outermost = np.hypot(*(np.argwhere(sky.mask) - sky.star_center).T).max() / sky.resolution
        step = np.degrees(_ROLL_STEP / max(outermost, 1))
        knots = _knots(roll, max(step, np.ptp(roll) / _MOST_VIEWS))
    shares = np.zeros((len(target), len(knots)))
    shares[target] = np.transpose([np.interp(roll, knots, unit) for unit in np.eye(len(knots))])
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
