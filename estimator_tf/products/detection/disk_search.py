"""Finding the disk that fits some values best: a scan of thin rings, and then Gauss-Newton."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import PENALTY, Background
from estimator_tf.products.detection.disks import FLUX, Disk, ellipses
from estimator_tf.products.detection.projection import Projection
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import chi_square_threshold, threshold

_AXIS_RATIOS = (0.85, 0.7, 0.55, 0.42, 0.3, 0.18, 0.06)
_ANGLES = 24
_HALO_TILTS = (0.3, 0.6)
"""Inclinations of 57° and 76°."""
_HALO_ANGLES = 6
_RING_STEP = 0.6
"""Of the PSF's width, between the rings of the scan and between the points of each."""
_FALSE_HINT = 0.01
"""The chance that noise starts a fit of a disk, or frees its centre. That costs little but time."""
_ALIKE_RINGS = 8
"""Of the scan, that share their noise: about two along each of its three axes."""
_MOST_STEPS = 20
_MOST_TRIALS = 5
_FIRST_DAMPING = 1.0
"""Levenberg's, on the parameters but the flux."""
_LONGEST_STEP = 0.5
_SHORTEST_STEP = 1e-4
"""Of a parameter but the flux. Each is a logarithm or a share."""
_SAME_GAIN = 0.25
_OPTIMISM = 3.0
"""All further steps seldom gain more than this many times what the next one promises."""
_SETTLED = 0.1
"""In χ²."""


class _Rings(NamedTuple):
    """m of them, each of A points."""

    radii: np.ndarray
    """(m,) true ones."""
    tilts: np.ndarray
    indices: np.ndarray
    """(m, A) of the projection's places."""
    crowding: np.ndarray
    """(m, A) each point's correlation with all of its ring, in a matched filter's map."""


@lru_cache(2)
def _rings(width: float, inner: float, outer: float, reach: int) -> _Rings:
    step = _RING_STEP * width
    radii = np.arange(max(inner, step), 1.5 * outer + step, step)
    count = int(2 * np.pi * outer / step) + 8
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    parts = []
    for aspect in (1.0, *_AXIS_RATIOS):
        tilt = (1 - aspect) / (1 + aspect)
        (unit,) = ellipses(np.array([1 / (1 + tilt)]), turns, tilt)
        apart = (np.abs(unit - unit[:, None]) ** 2 / width**2).astype(np.float32)
        # The map's noise is correlated over √2 times the PSF's width.
        crowding = np.array([np.exp2(np.float32(-2 * radius**2) * apart).sum(axis=1) for radius in radii])
        for angle in np.arange(_ANGLES if tilt else 1) * np.pi / _ANGLES:
            places = np.outer(radii, unit * np.exp(1j * angle))
            # The projection's edge, which no light leaves, stands for all beyond.
            rows, columns = (
                np.clip(np.rint(part), -reach, reach) + reach for part in (places.imag, places.real)
            )
            indices = (rows * (2 * reach + 1) + columns).astype(np.int32)
            parts.append(_Rings(radii, np.full(len(radii), tilt * np.exp(2j * angle)), indices, crowding))
    return _Rings(*map(np.concatenate, zip(*parts)))


class RingScan:
    """Thin, even rings of all sizes and inclinations, by sums along them in the matched filter's map."""

    def __init__(self, projection: Projection) -> None:
        self.projection = projection
        self._rings = _rings(projection.width, projection.inner, projection.outer, projection.reach)
        self.hint = threshold(_FALSE_HINT, len(self._rings.radii) / _ALIKE_RINGS)
        """The score that noise seldom passes."""

    @cached_property
    def _errors(self) -> np.ndarray:
        power = self.projection.power * self.projection.seen
        return np.sqrt(np.sum(power[self._rings.indices] * self._rings.crowding, axis=1))

    def scores(self, weighted: np.ndarray) -> np.ndarray:
        """Roughly the S/N of each ring, in (N V,) weighted values. Only its part in the dark hole counts."""
        pulls = self.projection.pulls(weighted) * self.projection.seen
        return np.asarray(ratio(pulls[self._rings.indices].sum(axis=1), self._errors))

    @cached_property
    def halos(self) -> list[Disk]:
        """A few smooth disks, which no thin ring resembles."""
        angles = np.exp(2j * np.pi * np.arange(_HALO_ANGLES) / _HALO_ANGLES)
        return [Disk.smooth(self.projection, tilt) for tilt in (0j, *np.outer(_HALO_TILTS, angles).ravel())]

    @cached_property
    def halo_images(self) -> np.ndarray:
        """(m, N V)."""
        return np.array([halo.image(self.projection) for halo in self.halos])

    def starts(self, background: Background, values: np.ndarray) -> tuple[list[Disk], float]:
        """The likeliest ring and smooth disk, the better first, and roughly its S/N."""
        weighted = background.weigh(values)
        rings = self.scores(weighted)
        halos = ratio(
            self.halo_images @ weighted, np.sqrt(np.abs(np.diag(background.products(self.halo_images))))
        )
        starts = [self.ring(int(rings.argmax())), self.halos[int(halos.argmax())]]
        return starts if rings.max() > halos.max() else starts[::-1], max(rings.max(), halos.max())

    def ring(self, index: int) -> Disk:
        return Disk.ring(self.projection, self._rings.radii[index], complex(self._rings.tilts[index]))


class DiskFit(NamedTuple):
    disk: Disk
    gain: float
    """In χ², with the prior."""
    slopes: np.ndarray
    """(p, N V)."""
    covariance: np.ndarray
    """(p, p) of its parameters."""


def likeliest_disk(
    projection: Projection, starts: list[Disk], background: Background, values: np.ndarray, last: DiskFit | None
) -> DiskFit | None:
    """From each of some starts; None if none has any light.

    The `last` fit serves alone if these values suit it about as well as its own did.
    """
    again = fit_disk(projection, background, values, last.disk) if last else None
    if last and again and abs(again.gain - last.gain) < _SAME_GAIN * last.gain:
        return _off_centre(projection, background, values, again)
    best = again
    for start in starts:
        fit = fit_disk(projection, background, values, start, max(best.gain if best else 0, PENALTY))
        if fit and (best is None or fit.gain > best.gain):
            best = fit
    return best and _off_centre(projection, background, values, best)


def _off_centre(projection: Projection, background: Background, values: np.ndarray, fit: DiskFit) -> DiskFit:
    """A ring's centre leaves the star if that fits significantly better."""
    if not fit.disk.is_ring or fit.disk.offset or fit.gain < PENALTY:
        return fit
    to_beat = fit.gain + chi_square_threshold(_FALSE_HINT, 2)
    other = fit_disk(projection, background, values, fit.disk.off_centre(), to_beat)
    return other if other and other.gain > to_beat else fit


def fit_disk(
    projection: Projection, background: Background, values: np.ndarray, disk: Disk, to_beat: float = 0
) -> DiskFit | None:
    """With the flux solved at each step; None if that is not positive. It stops early if it is hopeless."""
    weighted = background.weigh(values)
    means, sizes = disk.prior(projection)

    def scaled(trial: Disk) -> tuple[Disk, float]:
        image = trial.image(projection)
        pull = image @ weighted
        factor = ratio(pull, background.products(image[None]).item())
        parameters = trial.parameters.copy()
        parameters[FLUX] *= factor
        gain = factor * pull - np.sum(((parameters - means) / sizes) ** 2)
        return trial._replace(parameters=parameters), gain if factor > 0 else -np.inf

    disk, gain = scaled(disk)
    if not np.isfinite(gain):
        return None
    damping = _FIRST_DAMPING
    for steps_left in reversed(range(_MOST_STEPS)):
        slopes = disk.slopes(projection)
        information = background.products(slopes)
        pull = slopes @ weighted - information[:, FLUX] * disk.parameters[FLUX]
        pull -= (disk.parameters - means) / sizes**2
        information += np.diag(sizes**-2.0)
        covariance = np.linalg.inv(information)
        promised = pull @ covariance @ pull
        hopeless = steps_left < _MOST_STEPS - 2 and gain + _OPTIMISM * promised < to_beat
        if not steps_left or promised < _SETTLED or hopeless:
            break
        for _ in range(_MOST_TRIALS):
            step = np.linalg.solve(information + damping * np.diag(np.isfinite(sizes) * 1.0), pull)
            step[FLUX] = 0
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
            trial, trial_gain = scaled(disk._replace(parameters=disk.parameters + step))
            if trial_gain > gain:
                break
            damping = max(10 * damping, promised / max(step @ step, _SHORTEST_STEP**2))
        else:
            break
        disk = trial
        gain = trial_gain
        damping /= 10
    return DiskFit(disk, float(gain), slopes, covariance)
