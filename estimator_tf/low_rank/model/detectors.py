"""A detector enters the fit only here, as each sample's cost and its derivatives by the expected photons."""

import math
from typing import NamedTuple

from estimator_tf.compute.arrays import Array, library

_UNDERFLOW = 8.0
"""Standard deviations past which a normal's tail is lost in single precision."""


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
        xp = library(counts)
        self._xp = xp
        self._camera = camera
        self._counts = counts
        margin = 3 * camera.noise_factor + 2 * xp.sqrt(camera.read_variance)
        self._least_mean = xp.maximum(floor, 0.25 * counts - margin)
        self._poisson_counts = self._as_poisson(counts)
        self._is_poisson = camera.counting_reads is None and camera.saturation is None
        # The logarithm is taken of μ over the count, which keeps a bright sample's cost small and precise.
        self._per_count = 1 / xp.maximum(self._poisson_counts, 1.0)

    def at(self, mean: Array) -> Fit:
        xp = self._xp
        if not xp.may_hold(mean < self._least_mean):
            return self._exact(mean)
        possible = xp.maximum(mean, self._least_mean)
        cost, score, weight = self._exact(possible)
        below = mean - possible
        rise = weight * below
        cost += below * (score + 0.5 * rise)
        score += rise
        return Fit(cost, score, weight)

    def cost(self, mean: Array) -> Array:
        """That of `at`, with less work."""
        if self._is_poisson and not self._xp.may_hold(mean < self._least_mean):
            scaled = self._as_poisson(mean)
            return self._poisson_cost(scaled, scaled - self._poisson_counts)
        return self.at(mean).cost

    def weight(self, mean: Array) -> Array:
        """Likewise."""
        if not self._is_poisson:
            return self.at(mean).weight
        scaled = self._as_poisson(self._xp.maximum(mean, self._least_mean))
        return self._per_photon(self._per_photon(1 / scaled))

    def _exact(self, mean: Array) -> Fit:
        camera = self._camera
        found = self._poisson(mean) if camera.counting_reads is None else self._thresholded(mean)
        if camera.saturation is None:
            return found
        saturated = self._counts >= camera.saturation
        return Fit(*(self._xp.where(saturated, *pair) for pair in zip(self._censored(mean), found)))

    def _as_poisson(self, photons: Array) -> Array:
        """A variance F μ + σ² is Poisson's once σ²/F is added to y and μ, and both are divided by F."""
        factor = self._camera.excess_noise
        return photons if factor is None else self._per_photon(photons + self._camera.read_variance / factor)

    def _per_photon(self, values: Array) -> Array:
        return values if self._camera.excess_noise is None else values * (1 / self._camera.excess_noise)

    def _poisson(self, mean: Array) -> Fit:
        scaled = self._as_poisson(mean)
        inverse = self._per_photon(1 / scaled)
        difference = scaled - self._poisson_counts
        return Fit(self._poisson_cost(scaled, difference), difference * inverse, self._per_photon(inverse))

    def _poisson_cost(self, scaled: Array, difference: Array) -> Array:
        logarithm = self._xp.log(scaled * self._per_count)
        logarithm *= self._poisson_counts
        return difference - logarithm

    def _thresholded(self, mean: Array) -> Fit:
        """Binomial: each read is 1 with probability 1 − exp(−μ/n)."""
        reads = self._camera.counting_reads
        counts = self._counts
        assert reads is not None
        chance = -self._xp.expm1(-mean / reads)
        cost = (reads - counts) * mean / reads - counts * self._xp.log(chance)
        return Fit(cost, 1 - counts / (reads * chance), (1 - chance) / (reads * chance))

    def _censored(self, mean: Array) -> Fit:
        """−log P(y ≥ S), from the normal approximation of the gamma distribution's cube root."""
        camera = self._camera
        xp = self._xp
        # Whole counts reach S from S − ½ on. Analogue ones have no such step.
        half_step = 0.5 * xp.single(camera.read_variance + camera.noise_factor > 1)
        level = self._as_poisson(camera.saturation) + half_step
        scaled = self._as_poisson(mean)
        cube_root = xp.exp(xp.log(scaled / level) / 3)
        sigmas = 3 * xp.sqrt(level) * (cube_root - 1 + 1 / (9 * level))
        sigmas_per_photon = self._per_photon(xp.sqrt(level) * cube_root / scaled)

        within = xp.maximum(sigmas, -_UNDERFLOW)
        tail = 0.5 * xp.erfc(-within / math.sqrt(2))
        hazard = xp.exp(-within * within / 2) / (math.sqrt(2 * math.pi) * tail)
        # Where the tail underflows, its logarithm goes on as a parabola.
        beyond = sigmas - within
        cost = -xp.log(tail) - hazard * beyond + beyond**2 / 2
        hazard = hazard - beyond
        return Fit(cost, -hazard * sigmas_per_photon, hazard * (hazard + sigmas) * sigmas_per_photon**2)
