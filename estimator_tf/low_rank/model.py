"""The joint model, and its passes over one block of frames.

    F(t) = s + B c(t) + ρ ψ(t)
    μ(t) = exposure(t) · (β φ(t) + flux(t) · (|F(t)|² + κ(t) tr P))

s is the static field. B spans the Jacobian, and c holds the commands' and the drift's coefficients in it.
ρ is each pixel's own wander, on slow cosines ψ. β is the incoherent light, on the functions of time φ.
κ P is the covariance that the drift's uncertainty gives F. Fields are (N, 2L, t).
"""

from typing import NamedTuple

from estimator_tf.compute.arrays import Array, library
from estimator_tf.low_rank.detectors import Camera, Likelihood

_LARGEST_SQUARE, _TINY = 400.0, 1e-30


class Instrument(NamedTuple):
    """What stays the same throughout a fit."""

    fields: Array
    """(N, 2L, K) B."""
    camera: Camera


class Block(NamedTuple):
    """t frames. Padding has no samples, and so no influence."""

    counts: Array
    """(N, t) y; NaN where missing."""
    exposure: Array
    """(t,)."""
    flux: Array
    """(t,)."""
    terms: Array
    """(t, J) φ."""
    cosines: Array
    """(t, R) ψ."""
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
    wander: Array | None
    """(N, 2L, R) ρ, if there is any."""
    beliefs: tuple[Belief, ...]
    """The present one; then the one with which the step to this point was chosen, if it differs."""
    trust: Array
    """(N, 1) factor on the pixel's cost: 1, or less where its residuals are too large for the detector's
    noise.
    """


class Frames(NamedTuple):
    coefficients: Array
    """(t, K) c."""
    uncertainties: tuple[Array, ...]
    """(t,) κ of each belief."""


class PixelSums(NamedTuple):
    """Sums over frames. A pixel's p unknowns are β, s, and a gain on F − s."""

    cost: Array
    """(N,) before the pixel's trust."""
    earlier_cost: Array
    """(N,) the same under the earlier belief."""
    samples: Array
    """(N,) how many there are."""
    misfit: Array
    """(N,) χ², with each sample's share capped. This and the rest include the pixel's trust."""
    blurring: Array
    """(N,) the cost's derivative by a gain on P's root."""
    by_pixel: Array
    """(N, p) its gradient."""
    fisher: Array
    """(N, p, p)."""


class MovingSums(NamedTuple):
    """What a step of the drift needs beside those."""

    by_coefficients: Array
    """(t, K) the cost's gradient."""
    information: Array
    """(t,) on the field, summed over pixels."""
    by_wander: Array
    """(N, 2L, R)."""


Sums = tuple[PixelSums, MovingSums | None]


def _flat(fields: Array) -> Array:
    return library(fields).reshape(fields, (-1, fields.shape[-1]))


def _over_frames(values: Array) -> Array:
    """(n, 1) sums of (n, t) values. Both libraries are faster at a product."""
    xp = library(values)
    return xp.product(values, xp.swap(xp.ones_like(values[:1])))


def _inner(a: Array, b: Array) -> Array:
    """(N, 1) sums of the products of (N, ...) values."""
    xp, pixels = library(a), a.shape[0]
    return (xp.reshape(a, (pixels, 1, -1)) @ xp.reshape(b, (pixels, -1, 1)))[:, 0]


class Expectation(NamedTuple):
    """(N, t) values under one belief."""

    mean: Array
    """μ."""
    spread: Array
    """The variance of μ."""
    step: Array
    """Its root, kept from zero."""
    blurred: Array
    """(N, 2L, t) P F."""


class Samples(NamedTuple):
    """(N, t) values, averaged over the field's uncertainty."""

    costs: Array
    """The sum of the two sides'. Times `Model.half`, it is the sample's cost."""
    score: Array
    """The cost's derivative by μ. This and the rest include the pixel's trust, and are zero where missing."""
    curvature: Array
    """Its second derivative."""
    weight: Array


class Model:
    """Some pixels in one block."""

    def __init__(self, instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> None:
        self._pixels, self._frames, self._xp = pixels, frames, (xp := library(block.counts))
        self.star, self.terms = block.exposure * block.flux, xp.swap(block.exposure[:, None] * block.terms)
        if block.expanded is None:
            moving = xp.product(_flat(instrument.fields), xp.swap(frames.coefficients))
        else:
            moving = _flat(block.expanded)
        if pixels.wander is not None:
            moving = moving + xp.product(_flat(pixels.wander), xp.swap(block.cosines))
        self.moving = xp.reshape(moving, (*pixels.static.shape, -1))
        """F − s."""
        self.field = pixels.static[..., None] + self.moving
        self.intensity = xp.dot(self.field, self.field)
        self.floor = xp.product(instrument.camera.floor, self.terms[: instrument.camera.floor.shape[1]])
        self._starlight, self._least_spread = self.star * self.intensity, (0.03 * self.floor) ** 2
        seen = block.counts == block.counts
        self.counts, self.half = xp.where(seen, block.counts, 0.0), 0.5 * xp.single(seen)
        self.likelihood = Likelihood(instrument.camera, self.counts, self.floor)

    def expect(self, belief: int) -> Expectation:
        (light, covariance), xp = self._pixels.beliefs[belief], self._xp
        blur = (self.star * self._frames.uncertainties[belief])[None]
        trace = sum(covariance[:, i, i : i + 1] for i in range(covariance.shape[1]))
        mean = xp.product(xp.concatenate([light, trace], 1), xp.concatenate([self.terms, blur], 0))
        mean += self._starlight
        blurred = xp.apply(covariance, self.field)
        spread = xp.dot(self.field, blurred)
        spread *= 4 * self.star * blur
        spread += xp.product(_inner(covariance, covariance), 2 * blur**2)
        return Expectation(mean, spread, xp.sqrt(abs(spread) + self._least_spread), blurred)

    def costs(self, expected: Expectation) -> Array:
        """Those of `evaluate`, with less work."""
        low, high = map(self.likelihood.cost, _sides(expected))
        return low + high

    def evaluate(self, expected: Expectation) -> Samples:
        low, high = (self.likelihood.at(mean) for mean in _sides(expected))
        half = self.half * self._pixels.trust
        return Samples(
            costs=high.cost + low.cost,
            score=half * (high.score + low.score),
            curvature=half * (high.score - low.score) / expected.step,
            weight=2 * half * self.likelihood.weight(expected.mean),
        )


def _sides(expected: Expectation) -> tuple[Array, Array]:
    """A sample's cost is averaged over two values of μ, one standard deviation to either side."""
    return expected.mean - expected.step, expected.mean + expected.step


def measure(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames, moving: bool) -> Sums:
    """The `moving` sums take a third of the time, and so are made only on demand."""
    model, xp = Model(instrument, block, pixels, frames), library(block.counts)
    earlier_costs = [
        _inner(model.costs(model.expect(i)), model.half)[:, 0] for i in range(1, len(pixels.beliefs))
    ]
    expected, star, field = model.expect(0), model.star, model.field
    costs, score, curvature, weight = model.evaluate(expected)
    cost = _inner(costs, model.half)[:, 0]
    by_field = (2 * star * score)[:, None] * field
    by_field += (4 * star**2 * frames.uncertainties[0] * curvature)[:, None] * expected.blurred
    root = xp.sqrt(weight)[:, None]
    lit = 2 * star * root
    slopes = xp.concatenate([model.terms * root, lit * field, lit * xp.dot(field, model.moving)[:, None]], 1)
    by_pixel = [
        xp.product(score, xp.swap(model.terms)),
        xp.reshape(_over_frames(_flat(by_field)), pixels.static.shape),
        _inner(by_field, model.moving),
    ]
    informative = xp.single(weight > 0)
    sums = PixelSums(
        cost=cost,
        earlier_cost=earlier_costs[0] if earlier_costs else cost,
        samples=_over_frames(informative)[:, 0],
        misfit=_inner(xp.minimum(score**2 / (weight + _TINY), _LARGEST_SQUARE), informative)[:, 0],
        blurring=_inner(curvature, expected.spread)[:, 0],
        by_pixel=xp.concatenate(by_pixel, 1),
        fisher=slopes @ xp.swap(slopes),
    )
    if not moving:
        return sums, None
    return sums, MovingSums(
        xp.product(xp.swap(_flat(by_field)), _flat(instrument.fields)),
        4 * star**2 * xp.product(xp.ones_like(xp.swap(pixels.trust)), weight * model.intensity)[0],
        xp.reshape(xp.product(_flat(by_field), block.cosines), (*pixels.static.shape, -1)),
    )


class Residuals(NamedTuple):
    """(N, t) values; the weight is zero where a sample is missing."""

    mean: Array
    cost: Array
    score: Array
    weight: Array
    square: Array
    """The sample's share of its frame's χ²."""
    excess: Array
    """The sample's squared error less its expected variance, over that variance."""
    beat: Array
    """What one photon of unmodelled starlight adds to `excess`; zero where the detector hides it."""
    predicted: Array
    """μ from the other samples alone. The fitted μ is high where the count is, so it cannot sort residuals."""
    surprise: Array
    """The score there; zero near saturation, which hides the errors to one side."""


class Doubts(NamedTuple):
    shape: Array
    """(N, 2L, 2L) the covariance, of unit trace, that unmodelled starlight is taken to have."""
    light_covariance: Array
    """(N, J, J) β's."""
    leverage: Array
    """() the share of each sample that the static field absorbed."""


def residuals(
    instrument: Instrument, block: Block, pixels: Pixels, frames: Frames, doubts: Doubts
) -> Residuals:
    model, xp, camera = Model(instrument, block, pixels, frames), library(block.counts), instrument.camera
    expected, trust = model.expect(0), pixels.trust
    costs, score, _, weight = model.evaluate(expected)
    cost, clear = trust * model.half * costs, weight > 0
    inverse = xp.single(clear) / (weight + _TINY)
    # What the fit would have predicted without this sample, and how surely.
    pairs = _flat(model.terms[:, None] * model.terms)
    light_spread = xp.product(xp.reshape(doubts.light_covariance, (weight.shape[0], -1)), pairs)
    followed = xp.minimum(xp.maximum(weight * (expected.spread + light_spread) + doubts.leverage, 0.0), 0.9)
    doubt = followed / (1 - followed) * inverse
    predicted = expected.mean + doubt * score
    error, factor = model.counts - predicted, camera.noise_factor
    photons = factor * xp.maximum(predicted, 4 * model.floor)
    variance = photons + camera.read_variance + doubt
    # A high count has a large square too. Taking off what the skew explains frees the excess of the fit.
    skew = (2 * factor - 1) * photons / (photons + camera.read_variance)
    excess = error**2 - skew * error - factor * predicted - camera.read_variance - doubt
    beat = 4 * model.star**2 * xp.dot(model.field, xp.apply(doubts.shape, model.field))
    square = score**2 * inverse
    if camera.saturation is not None:
        # A censored sample's weight vanishes faster than its averaged score.
        square = xp.where(block.counts >= camera.saturation, 2 * cost, square)
        clear &= predicted + 4 * xp.sqrt(variance) < camera.saturation
    telling = clear & (camera.counting_reads is None)
    excess, beat = (xp.where(telling, values / variance, 0.0) for values in (excess, beat))
    surprise = xp.where(clear, trust * model.likelihood.at(predicted).score, 0.0)
    return Residuals(expected.mean, cost, score, weight, square, excess, beat, predicted, surprise)
