"""The joint model, and its passes over one block of frames.

    F(t) = s + B c(t) + ρ ψ(t)
    μ(t) = exposure(t) · (β φ(t) + flux(t) · (|F(t)|² + κ(t) tr P))

s is the static field. B spans the Jacobian, and c holds the commands' and the drift's coefficients in it.
ρ is each pixel's own wander, on slow cosines ψ. β is the incoherent light, on the functions of time φ.
κ P is the covariance that the drift's uncertainty gives F. Fields are (N, 2L, t).
"""

from typing import NamedTuple

import tensorflow as tf

from estimator_tf.compute import tensors as tn
from estimator_tf.low_rank import detectors
from estimator_tf.low_rank.detectors import Camera


class Instrument(NamedTuple):
    """What stays the same throughout a fit."""

    fields: tf.Tensor
    """(N, 2L, K) B."""
    camera: Camera


class Block(NamedTuple):
    """t frames. Padding has no samples, and so no influence."""

    counts: tf.Tensor
    """(N, t) y; NaN where missing."""
    exposure: tf.Tensor
    """(t,)."""
    flux: tf.Tensor
    """(t,)."""
    terms: tf.Tensor
    """(t, J) φ."""
    cosines: tf.Tensor
    """(t, R) ψ."""


class Pixels(NamedTuple):
    static: tf.Tensor
    """(N, 2L) s."""
    wander: tf.Tensor
    """(N, 2L, R) ρ."""
    light: tf.Tensor
    """(N, J) β."""
    covariance: tf.Tensor
    """(N, 2L, 2L) P."""
    trust: tf.Tensor
    """(N,) factor on the pixel's cost: 1, or less where its residuals are too large for the detector's
    noise.
    """


class Frames(NamedTuple):
    coefficients: tf.Tensor
    """(t, K) c."""
    uncertainty: tf.Tensor
    """(t,) κ."""


class Samples(NamedTuple):
    """(N, t) values, with the cost averaged over the field's uncertainty; zero where a sample is missing."""

    mean: tf.Tensor
    """μ."""
    spread: tf.Tensor
    """The variance of μ."""
    cost: tf.Tensor
    score: tf.Tensor
    """The cost's derivative by μ."""
    curvature: tf.Tensor
    """Its second derivative."""
    weight: tf.Tensor
    by_field: tf.Tensor
    """(N, 2L, t) its derivative by F."""


class Sums(NamedTuple):
    """A block's share of the cost and its derivatives. A pixel's p unknowns are β, s, and a gain on F − s."""

    cost: tf.Tensor
    """(t,)."""
    earlier_cost: tf.Tensor
    """(t,) under the earlier P and trust, with which the step to this point was chosen."""
    by_coefficients: tf.Tensor
    """(t, K)."""
    information: tf.Tensor
    """(t,) on the field, summed over pixels."""
    misfit: tf.Tensor
    """(N,) χ² under the pixel's trust, with each sample's share capped."""
    samples: tf.Tensor
    """(N,) how many there are."""
    blurring: tf.Tensor
    """(N,) the cost's derivative by a gain on P's root."""
    by_pixel: tf.Tensor
    """(N, p)."""
    fisher: tf.Tensor
    """(N, p, p)."""
    by_wander: tf.Tensor
    """(N, 2L, R)."""


_LARGEST_SQUARE = 400.0


def _flat(fields: tf.Tensor) -> tf.Tensor:
    return tf.reshape(fields, (-1, fields.shape[-1]))


def _dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.add_n(tf.unstack(a * b, axis=1))


def _apply(matrices: tf.Tensor, field: tf.Tensor) -> tf.Tensor:
    """Written out, since XLA is slow at many small products."""
    return tf.add_n([matrices[:, :, i, None] * field[:, None, i] for i in range(field.shape[1])])


def _floor(camera: Camera, block: Block) -> tf.Tensor:
    """(N, t) in photons."""
    return block.exposure * tf.matmul(camera.floor, block.terms[:, : camera.floor.shape[1]], transpose_b=True)


def moving_field(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> tf.Tensor:
    """F − s."""
    spanned = tf.matmul(_flat(instrument.fields), frames.coefficients, transpose_b=True)
    wandering = tf.matmul(_flat(pixels.wander), block.cosines, transpose_b=True)
    return tf.reshape(spanned + wandering, (*pixels.static.shape, -1))


def expected_photons(block: Block, pixels: Pixels, frames: Frames, field: tf.Tensor) -> tf.Tensor:
    """(N, t) μ."""
    starlight = _dot(field, field) + frames.uncertainty * tf.linalg.trace(pixels.covariance)[:, None]
    return block.exposure * (tf.matmul(pixels.light, block.terms, transpose_b=True) + block.flux * starlight)


def evaluate(camera: Camera, block: Block, pixels: Pixels, frames: Frames, field: tf.Tensor) -> Samples:
    """Average each sample's cost over two values of μ, one standard deviation to either side."""
    star, mean = block.exposure * block.flux, expected_photons(block, pixels, frames, field)
    pull = star**2 * frames.uncertainty * _apply(pixels.covariance, field)
    quartic = tf.reduce_sum(pixels.covariance**2, axis=(1, 2))[:, None]
    spread = 4 * _dot(field, pull) + 2 * (star * frames.uncertainty) ** 2 * quartic
    step = tf.sqrt(tf.maximum(spread, 0.0) + (0.03 * _floor(camera, block)) ** 2)
    seen = ~tf.math.is_nan(block.counts)
    low, middle, high = (
        detectors.fit(camera, block.counts, mean + side * step, _floor(camera, block))
        for side in (-1.0, 0.0, 1.0)
    )
    cost, score, curvature, weight = (
        tf.where(seen, pixels.trust[:, None] * values, 0.0)
        for values in (
            (high.cost + low.cost) / 2,
            (high.score + low.score) / 2,
            (high.score - low.score) / (2 * step),
            middle.weight,
        )
    )
    by_field = (2 * star * score)[:, None] * field + 4 * curvature[:, None] * pull
    return Samples(mean, spread, cost, score, curvature, weight, by_field)


@tn.compiled
def measure(
    instrument: Instrument, block: Block, now: tuple[Pixels, Frames], earlier: tuple[Pixels, Frames]
) -> Sums:
    """`earlier` has the same field as `now`, and the earlier uncertainty."""
    moving = moving_field(instrument, block, *now)
    field, star = now[0].static[..., None] + moving, block.exposure * block.flux
    samples = evaluate(instrument.camera, block, *now, field)
    terms = tf.broadcast_to(
        block.exposure * tf.transpose(block.terms), (field.shape[0], *block.terms.shape[::-1])
    )
    slopes = tf.concat([terms, 2 * star * field, 2 * star * _dot(field, moving)[:, None]], axis=1)
    rooted = slopes * tf.sqrt(samples.weight)[:, None]
    by_pixel = [
        tf.matmul(samples.score * block.exposure, block.terms),
        tf.reduce_sum(samples.by_field, axis=-1),
        tf.reduce_sum(_dot(samples.by_field, moving), axis=-1, keepdims=True),
    ]
    squares = tf.math.divide_no_nan(samples.score**2, samples.weight)
    return Sums(
        cost=tn.total(samples.cost),
        earlier_cost=tn.total(evaluate(instrument.camera, block, *earlier, field).cost),
        by_coefficients=tf.matmul(_flat(samples.by_field), _flat(instrument.fields), transpose_a=True),
        information=4 * star**2 * tn.total(samples.weight * _dot(field, field)),
        misfit=tf.reduce_sum(tf.minimum(squares, _LARGEST_SQUARE), axis=-1),
        samples=tf.reduce_sum(tf.sign(samples.weight), axis=-1),
        blurring=tf.reduce_sum(samples.curvature * samples.spread, axis=-1),
        by_pixel=tf.concat(by_pixel, axis=1),
        fisher=tf.matmul(rooted, rooted, transpose_b=True),
        by_wander=tf.reshape(tf.matmul(_flat(samples.by_field), block.cosines), now[0].wander.shape),
    )


class Residuals(NamedTuple):
    """(N, t) values; the weight is zero where a sample is missing."""

    mean: tf.Tensor
    cost: tf.Tensor
    score: tf.Tensor
    weight: tf.Tensor
    square: tf.Tensor
    """The sample's share of its frame's χ²."""
    excess: tf.Tensor
    """The sample's squared error less its expected variance, over that variance."""
    beat: tf.Tensor
    """What one photon of unmodelled starlight adds to `excess`; zero where the detector hides it."""
    predicted: tf.Tensor
    """μ from the other samples alone. The fitted μ is high where the count is, so it cannot sort residuals."""
    surprise: tf.Tensor
    """The score there; zero near saturation, which hides the errors to one side."""


@tn.compiled
def residuals(
    instrument: Instrument,
    block: Block,
    now: tuple[Pixels, Frames],
    shape: tf.Tensor,
    light_covariance: tf.Tensor,
    leverage: tf.Tensor,
) -> Residuals:
    """`shape` is the (N, 2L, 2L) covariance, of unit trace, that unmodelled starlight is taken to have.

    `light_covariance` is β's, (N, J, J). `leverage` is the share of each sample that the static field absorbed.
    """
    camera, field = instrument.camera, now[0].static[..., None] + moving_field(instrument, block, *now)
    samples = evaluate(camera, block, *now, field)
    # What the fit would have predicted without this sample, and how surely.
    terms = block.exposure[:, None] * block.terms
    pairs = tf.reshape(terms[:, :, None] * terms[:, None], (terms.shape[0], -1))
    light_spread = tf.matmul(tf.reshape(light_covariance, (field.shape[0], -1)), pairs, transpose_b=True)
    followed = tf.clip_by_value(samples.weight * (samples.spread + light_spread) + leverage, 0.0, 0.9)
    doubt = tf.math.divide_no_nan(followed / (1 - followed), samples.weight)
    predicted = samples.mean + doubt * samples.score
    error, factor = block.counts - predicted, camera.excess_noise
    photons = factor * tf.maximum(predicted, 4 * _floor(camera, block))
    variance = photons + camera.read_variance + doubt
    # A high count has a large square too. Taking off what the skew explains frees the excess of the fit.
    skew = (2 * factor - 1) * photons / (photons + camera.read_variance)
    excess = error**2 - skew * error - factor * predicted - camera.read_variance - doubt
    beat = 4 * (block.exposure * block.flux) ** 2 * _dot(field, _apply(shape, field))
    clear, square = samples.weight > 0, tf.math.divide_no_nan(samples.score**2, samples.weight)
    if camera.saturation is not None:
        # A censored sample's weight vanishes faster than its averaged score.
        square = tf.where(block.counts >= camera.saturation, 2 * samples.cost, square)
        clear &= predicted + 4 * tf.sqrt(variance) < camera.saturation
    telling = clear & (camera.counting_reads is None)
    excess, beat = (tf.where(telling, values / variance, 0.0) for values in (excess, beat))
    surprise = detectors.fit(camera, block.counts, predicted, _floor(camera, block)).score
    surprise = tf.where(clear, now[0].trust[:, None] * surprise, 0.0)
    return Residuals(
        samples.mean, samples.cost, samples.score, samples.weight, square, excess, beat, predicted, surprise
    )
