"""A detector enters the fit only here, as each sample's cost and its two derivatives by the expected
photons.
"""

import math
from typing import NamedTuple

from estimator_tf.compute.arrays import Array, library


class Camera(NamedTuple):
    """Arrays over pixels are (N, 1) unless stated. Those that are None cost no work."""

    floor: Array
    """(N, V) by view, the least intensity whose noise a sample is granted, so that no weight is infinite."""
    read_variance: Array
    excess_noise: Array | None
    """None for a camera with only Poisson's noise."""
    counting_reads: Array | None
    saturation: Array | None

    @property
    def noise_factor(self) -> Array:
        return 1.0 if self.excess_noise is None else self.excess_noise


class Fit(NamedTuple):
    """(N, t) of samples whose expected photons are μ."""

    cost: Array
    """−log p(y | μ), less a constant."""
    score: Array
    """Its derivative by μ."""
    weight: Array
    """The second derivative that the score's variance implies: the Fisher information."""


class Likelihood:
    """Of (N, t) counts, none missing, for any μ.

    Where μ is under the `floor`, in photons, or cannot have made the count, the cost goes on as a parabola.
    So μ may pass through zero, and a count far above it does not throw the fit.
    """

    def __init__(self, camera: Camera, counts: Array, floor: Array) -> None:
        self._camera, self._counts, self._xp = camera, counts, (xp := library(counts))
        margin = 3 * camera.noise_factor + 2 * xp.sqrt(camera.read_variance)
        self._least = xp.maximum(floor, 0.25 * counts - margin)
        self._poisson_counts = self._as_poisson(counts)
        self._plain = camera.counting_reads is None and camera.saturation is None
        self._unit = 1 / xp.maximum(self._poisson_counts, 1.0)

    def at(self, mean: Array) -> Fit:
        camera, xp = self._camera, self._xp
        parabolic = xp.may_hold(mean < self._least)
        safe = xp.maximum(mean, self._least) if parabolic else mean
        found = self._poisson(safe) if camera.counting_reads is None else self._thresholded(safe)
        if camera.saturation is not None:
            full = self._counts >= camera.saturation
            found = Fit(*(xp.where(full, *pair) for pair in zip(self._censored(safe), found)))
        if not parabolic:
            return found
        cost, score, weight = found
        below = mean - safe
        rise = weight * below
        cost += below * (score + 0.5 * rise)
        score += rise
        return Fit(cost, score, weight)

    def cost(self, mean: Array) -> Array:
        """That of `at`, with less work."""
        if self._plain and not self._xp.may_hold(mean < self._least):
            return self._poisson_cost(self._as_poisson(mean))
        return self.at(mean).cost

    def weight(self, mean: Array) -> Array:
        """Likewise."""
        if self._plain:
            return self._per_photon(self._per_photon(1 / self._as_poisson(self._xp.maximum(mean, self._least))))
        return self.at(mean).weight

    def _as_poisson(self, photons: Array) -> Array:
        """A variance F μ + σ² is Poisson's once σ²/F is added to y and μ, and both are divided by F."""
        factor = self._camera.excess_noise
        return photons if factor is None else self._per_photon(photons + self._camera.read_variance / factor)

    def _per_photon(self, values: Array) -> Array:
        return values if self._camera.excess_noise is None else values * (1 / self._camera.excess_noise)

    def _poisson(self, mean: Array) -> Fit:
        scaled = self._as_poisson(mean)
        inverse = self._per_photon(1 / scaled)
        return Fit(
            self._poisson_cost(scaled), (scaled - self._poisson_counts) * inverse, self._per_photon(inverse)
        )

    def _poisson_cost(self, scaled: Array) -> Array:
        cost = scaled - self._poisson_counts
        cost -= self._poisson_counts * self._xp.log(scaled * self._unit)
        return cost

    def _thresholded(self, mean: Array) -> Fit:
        """Binomial: each read is 1 with probability p = 1 − exp(−μ/n)."""
        reads, counts, xp = self._camera.counting_reads, self._counts, self._xp
        assert reads is not None
        hit = -xp.expm1(-mean / reads)
        cost = (reads - counts) * mean / reads - counts * xp.log(hit)
        return Fit(cost, 1 - counts / (reads * hit), (1 - hit) / (reads * hit))

    def _censored(self, mean: Array) -> Fit:
        """−log P(y ≥ S), from the normal approximation of the gamma distribution's cube root."""
        camera, xp = self._camera, self._xp
        # Whole counts reach S from S − ½ on. Analogue ones have no such step.
        analogue = 0.5 * xp.single(camera.read_variance + camera.noise_factor > 1)
        level, scaled = self._as_poisson(camera.saturation) + analogue, self._as_poisson(mean)
        root = xp.exp(xp.log(scaled / level) / 3)
        z = 3 * xp.sqrt(level) * (root - 1 + 1 / (9 * level))
        slope = self._per_photon(xp.sqrt(level) * root / scaled)
        near, far = xp.maximum(z, -8.0), xp.minimum(z, -8.0)
        tail = 0.5 * xp.erfc(-near / math.sqrt(2))
        ratio = xp.exp(-near * near / 2) / (math.sqrt(2 * math.pi) * tail)
        # Past 8σ the tail underflows, and its logarithm goes on as a parabola.
        cost, ratio = -xp.log(tail) - ratio * (far + 8) + (far + 8) ** 2 / 2, ratio - (far + 8)
        return Fit(cost, -ratio * slope, ratio * (ratio + z) * slope**2)
