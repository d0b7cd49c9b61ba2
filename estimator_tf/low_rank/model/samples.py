"""How each sample of a block sits against the fit."""

from typing import NamedTuple

from estimator_tf.compute.arrays import Array, flat, library, reciprocal
from estimator_tf.low_rank.model.counts import Block, Frames, Instrument, Model, Pixels


class SampleResiduals(NamedTuple):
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
    followed: Array
    """The share of the sample's noise that the fit has absorbed."""


class Doubts(NamedTuple):
    shape: Array
    """(N, 2L, 2L) the covariance, of unit trace, that unmodelled starlight is taken to have."""
    light_covariance: Array
    """(N, J, J) β's."""
    leverage: Array
    """() the share of each sample that the static field absorbed."""


def sample_residuals(
    instrument: Instrument, block: Block, pixels: Pixels, frames: Frames, doubts: Doubts
) -> SampleResiduals:
    model, xp, camera = Model(instrument, block, pixels, frames), library(block.counts), instrument.camera
    expected, share = model.expect(0), pixels.weight
    costs, score, _, weight = model.evaluate(expected)
    cost, clear = share * model.half * costs, weight > 0
    inverse = reciprocal(weight)
    # What the fit would have predicted without this sample, and how surely.
    pairs = flat(model.carriers[:, None] * model.carriers)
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
    beat = 4 * model.star**2 * xp.dot(model.passed, xp.apply(doubts.shape, model.passed))
    square = score**2 * inverse
    if camera.saturation is not None:
        # A censored sample's weight vanishes faster than its averaged score.
        square = xp.where(block.counts >= camera.saturation, 2 * cost, square)
        clear &= predicted + 4 * xp.sqrt(variance) < camera.saturation
    telling = clear & (camera.counting_reads is None)
    excess, beat = (xp.where(telling, values / variance, 0.0) for values in (excess, beat))
    surprise = xp.where(clear, share * model.likelihood.at(predicted).score, 0.0)
    return SampleResiduals(
        expected.mean, cost, score, weight, square, excess, beat, predicted, surprise, followed
    )
