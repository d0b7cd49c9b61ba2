"""Finding the disk that fits some values best: a scan of thin rings, and then Gauss-Newton."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from estimator_tf.products.detection.background import Background
from estimator_tf.products.detection.disks import FLUX, Disk, ellipses
from estimator_tf.products.detection.projection import Projection
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import threshold

_AXIS_RATIOS = (0.85, 0.7, 0.55, 0.42, 0.3, 0.18, 0.06)
_ANGLES = 24
_RING_STEP = 0.6
"""Of the PSF's width, between the rings of the scan and between the points of each."""
_FALSE_HINT = 0.01
"""The chance that noise starts a fit of a disk. That costs only time."""
_MOST_STEPS = 30
_LONGEST_STEP = 0.5
"""Of a parameter but the flux. Each is a logarithm or a share."""
_SAME_GAIN = 0.25
_SETTLED = 0.05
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
        self.hint = threshold(_FALSE_HINT, len(self._rings.radii))
        """The score that noise seldom passes."""

    @cached_property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.sum(self.projection.power[self._rings.indices] * self._rings.crowding, axis=1))

    def scores(self, weighted: np.ndarray) -> np.ndarray:
        """Roughly the S/N of each ring, in (N V,) weighted values."""
        return np.asarray(ratio(self.projection.pulls(weighted)[self._rings.indices].sum(axis=1), self._errors))

    def ring(self, index: int) -> Disk:
        return Disk.ring(self.projection, self._rings.radii[index], complex(self._rings.tilts[index]))


class DiskFit(NamedTuple):
    disk: Disk
    gain: float
    """In χ², with the prior."""
    slopes: np.ndarray
    """(7, N V)."""
    covariance: np.ndarray
    """(7, 7) of its parameters."""


def likeliest_disk(
    scan: RingScan, scores: np.ndarray, background: Background, values: np.ndarray, last: DiskFit | None
) -> DiskFit | None:
    """From the best ring of the scan, and from a smooth disk; None if neither has any light.

    The `last` fit serves alone if these values suit it about as well as its own did.
    """
    projection = scan.projection
    again = fit_disk(projection, background, values, last.disk) if last else None
    if last and again and abs(again.gain - last.gain) < _SAME_GAIN * last.gain:
        return again
    ring = scan.ring(int(scores.argmax()))
    starts = [ring, Disk.smooth(projection, ring.tilt / 2)]
    fits = [fit_disk(projection, background, values, start) for start in starts]
    return max(filter(None, [*fits, again]), key=lambda fit: fit.gain, default=None)


def fit_disk(projection: Projection, background: Background, values: np.ndarray, disk: Disk) -> DiskFit | None:
    """With the flux solved at each step; None if that is not positive."""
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
    for steps_left in reversed(range(_MOST_STEPS)):
        slopes = disk.slopes(projection)
        information = background.products(slopes)
        covariance = np.linalg.inv(information + np.diag(sizes**-2.0))
        pull = slopes @ weighted - information[:, FLUX] * disk.parameters[FLUX]
        pull -= (disk.parameters - means) / sizes**2
        step = covariance @ pull
        if not steps_left or step @ pull < _SETTLED:
            break
        step[FLUX] = 0
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        trials = (scaled(disk._replace(parameters=disk.parameters + share * step)) for share in (1, 0.4, 0.1))
        better = next((trial for trial in trials if trial[1] > gain), None)
        if better is None:
            break
        disk, gain = better
    return DiskFit(disk, float(gain), slopes, covariance)
