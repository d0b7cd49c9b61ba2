"""The expected counts in one block of frames.

    F(t) = s + γ (B c(t) + ρ ψ(t))
    μ(t) = exposure(t) · (β φ(t) + flux(t) · (Fᵗ W(t) F + κ(t) tr W(t) P))

s is the static field, and γ each pixel's own gain. B spans the Jacobian, and c holds the commands' and the
drift's coefficients in it. ρ is each pixel's own walk, on slow functions ψ. β is the incoherent light, on the
functions of time φ. κ P is the covariance that the moving unknowns' uncertainty gives F. W holds the filter's
passband, which the dark current in β does not pass through. Fields are (N, 2L, t).
"""

from typing import NamedTuple

from estimator_tf.compute.arrays import Array, flat, inner, library
from estimator_tf.low_rank.model.detectors import Camera, Likelihood


class Instrument(NamedTuple):
    """What stays the same throughout a fit."""

    fields: Array
    """(N, 2L, K) B."""
    camera: Camera
    dark: Array
    """(N, 1) the dark current."""


class Block(NamedTuple):
    """t frames. Padding has no samples, and so no influence."""

    counts: Array
    """(N, t) y; NaN where missing."""
    exposure: Array
    """(t,)."""
    flux: Array
    """(t,)."""
    carriers: Array
    """(t, J) φ."""
    slow: Array
    """(t, R) ψ."""
    passband: Array | None = None
    """(2L, t) W, if any frame has a filter."""
    reference: Array | None = None
    """(t,) 1 in the frames of the reference star, if there are any."""
    expanded: Array | None = None
    """(N, 2L, t) B c, if it is at hand."""


class Belief(NamedTuple):
    """What depends on the drift's uncertainty."""

    light: Array
    """(N, J) β."""
    covariance: Array
    """(N, 2L, 2L) P."""


class Pixels(NamedTuple):
    static: Array
    """(N, 2L) s."""
    local: Array | None
    """(N, 2L, R) ρ, if there is any."""
    beliefs: tuple[Belief, ...]
    """The present one; then the one with which the step to this point was chosen, if it differs."""
    weight: Array
    """(N, 1) factor on the pixel's cost: 1, or less where its residuals are too large for the detector's
    noise.
    """
    gain: Array | None = None
    """(N, 1) γ, if it is not 1."""


class Frames(NamedTuple):
    coefficients: Array
    """(t, K) c."""
    uncertainties: tuple[Array, ...]
    """(t,) κ of each belief."""
    functions: Array | None = None
    """(t, r) that further fields may follow, by which derivatives are wanted."""


class Expectation(NamedTuple):
    """(N, t) values under one belief."""

    mean: Array
    """μ."""
    spread: Array
    """The variance of μ."""
    step: Array
    """Its root, kept from zero."""
    covaried: Array
    """(N, 2L, t) W P W F."""
    quartic: tuple[Array, Array]
    """(N, k) and (k, t) factors of the part of the variance that goes as P²."""


class Samples(NamedTuple):
    """(N, t) values, averaged over the field's uncertainty."""

    costs: Array
    """The sum of the two sides'. Times `Model.half`, it is the sample's cost."""
    score: Array
    """The cost's derivative by μ. This and the rest include the pixel's weight, and are zero where missing."""
    curvature: Array
    """Its second derivative."""
    weight: Array


class Model:
    """Some pixels in one block."""

    def __init__(self, instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> None:
        self._pixels, self._frames, self._xp = pixels, frames, (xp := library(block.counts))
        self.star = block.exposure * block.flux
        self.carriers = xp.swap(block.exposure[:, None] * block.carriers)
        if block.expanded is None:
            moving = xp.product(flat(instrument.fields), xp.swap(frames.coefficients))
        else:
            moving = flat(block.expanded)
        if pixels.local is not None:
            moving = moving + xp.product(flat(pixels.local), xp.swap(block.slow))
        self.moving = xp.reshape(moving, (*pixels.static.shape, -1))
        if pixels.gain is not None:
            self.moving = self.moving * pixels.gain[..., None]
        """F − s."""
        self.field = pixels.static[..., None] + self.moving
        self._passband, self.passed = block.passband, self.filtered(self.field, block.passband)
        """W F."""
        self.intensity = xp.dot(self.field, self.passed)
        self.floor = xp.product(instrument.camera.floor, self.carriers[: instrument.camera.floor.shape[1]])
        self._starlight, self._least_spread = self.star * self.intensity, (0.03 * self.floor) ** 2
        if block.passband is not None:
            blocked = xp.product(xp.ones_like(xp.swap(block.passband[:, :1])), 1 - block.passband)
            self._starlight += instrument.dark * (block.exposure * blocked / block.passband.shape[0])
        seen = block.counts == block.counts
        self.counts, self.half = xp.where(seen, block.counts, 0.0), 0.5 * xp.single(seen)
        self.likelihood = Likelihood(instrument.camera, self.counts, self.floor)

    def expect(self, belief: int) -> Expectation:
        (light, covariance), xp, passband = self._pixels.beliefs[belief], self._xp, self._passband
        scale = (self.star * self._frames.uncertainties[belief])[None]
        diagonal = [covariance[:, i, i : i + 1] for i in range(covariance.shape[1])]
        if passband is None:
            unsure, carried, quartic = [sum(diagonal)], scale, (inner(covariance, covariance), 2 * scale**2)
        else:
            unsure, carried = diagonal, scale * passband
            quartic = xp.reshape(covariance**2, (light.shape[0], -1)), 2 * flat(carried[:, None] * carried)
        mean = xp.product(xp.concatenate([light, *unsure], 1), xp.concatenate([self.carriers, carried], 0))
        mean += self._starlight
        covaried = self.filtered(xp.apply(covariance, self.passed), passband)
        spread = xp.dot(self.field, covaried)
        spread *= 4 * self.star * scale
        spread += xp.product(*quartic)
        return Expectation(mean, spread, xp.sqrt(abs(spread) + self._least_spread), covaried, quartic)

    @staticmethod
    def filtered(fields: Array, passband: Array | None) -> Array:
        return fields if passband is None else fields * passband

    def costs(self, expected: Expectation) -> Array:
        """Those of `evaluate`, with less work."""
        low, high = map(self.likelihood.cost, _sides(expected))
        return low + high

    def evaluate(self, expected: Expectation) -> Samples:
        low, high = (self.likelihood.at(mean) for mean in _sides(expected))
        half = self.half * self._pixels.weight
        return Samples(
            costs=high.cost + low.cost,
            score=half * (high.score + low.score),
            curvature=half * (high.score - low.score) / expected.step,
            weight=2 * half * self.likelihood.weight(expected.mean),
        )


def _sides(expected: Expectation) -> tuple[Array, Array]:
    """A sample's cost is averaged over two values of μ, one standard deviation to either side."""
    return expected.mean - expected.step, expected.mean + expected.step
