"""The data's cost in one block of frames, and its derivatives by the light and the field.

`counts` gives μ and `detectors` gives p. The steps turn the derivatives by the field into their own.
"""

from typing import NamedTuple

from estimator_tf.compute.arrays import Array, flat, inner, library, over_frames
from estimator_tf.low_rank.model.counts import Block, Expectation, Frames, Instrument, Model, Pixels, Samples

_LARGEST_SQUARE = 400.0
_LARGEST_IN_A_FRAME = 25.0
"""Noise hardly reaches it, and a few wild samples then cannot make their whole frame look bad."""
_SMALLEST = 1e-30
"""Of a weight that counts. That of a sample far past saturation underflows."""


class PixelSums(NamedTuple):
    """Sums over frames. A pixel's p unknowns are those of the `Layout`."""

    cost: Array
    """(N,) before the pixel's weight."""
    earlier_cost: Array
    """(N,) the same under the earlier belief."""
    samples: Array
    """(N,) how many there are."""
    misfit: Array
    """(N,) χ², with each sample's share capped. This and the rest include the pixel's weight."""
    by_spread: Array
    """(N,) the cost's derivative by a gain on P's root."""
    gradient: Array
    """(N, p)."""


class Tile(NamedTuple):
    """What some pixels give in one block. Parts that were not asked for are None."""

    sums: PixelSums
    frame_misfit: Array
    """(t,) χ²."""
    fisher: Array | None
    """(N, p, p)."""
    by_field: Array | None
    """(N, 2L, t) the cost's gradient by B c."""
    information: Array | None
    """(t,) on the field, summed over the pixels."""


def measure(
    instrument: Instrument, block: Block, pixels: Pixels, frames: Frames, fisher: bool, moving: bool
) -> Tile:
    """With the Fisher matrix, and what a step of the `moving` field needs, only on demand."""
    xp = library(block.counts)
    model = Model(instrument, block, pixels, frames)
    expected = model.expect(0)
    samples = model.evaluate(expected)
    cost = over_frames(samples.cost)[:, 0]
    earlier_cost = cost
    if len(pixels.beliefs) > 1:
        earlier_cost = over_frames(model.cost(model.expect(1)))[:, 0]

    by_field = (2 * model.star * samples.score)[:, None] * model.passed
    by_field += (4 * model.star**2 * frames.uncertainties[0] * samples.curvature)[:, None] * expected.covaried
    functions = _field_functions(block, frames)
    gradient = [
        xp.reshape(over_frames(flat(by_field)), pixels.static.shape),
        inner(by_field, model.moving),
        *(xp.reshape(xp.product(flat(by_field), each[:, None]), pixels.static.shape) for each in functions),
        xp.product(samples.score, xp.swap(model.carriers)),
    ]
    informative = xp.single(samples.weight > _SMALLEST)
    squares = samples.score**2 / xp.maximum(samples.weight, _SMALLEST)
    squares *= informative
    squares = xp.minimum(squares, _LARGEST_SQUARE / pixels.weight)
    sums = PixelSums(
        cost=cost,
        earlier_cost=earlier_cost,
        samples=over_frames(informative)[:, 0],
        misfit=(pixels.weight * over_frames(squares))[:, 0],
        by_spread=(pixels.weight * _by_spread(expected, samples))[:, 0],
        gradient=pixels.weight * xp.concatenate(gradient, 1),
    )

    def over_pixels(values: Array) -> Array:
        return xp.product(xp.swap(pixels.weight), values)[0]

    tile = Tile(sums, over_pixels(xp.minimum(squares, _LARGEST_IN_A_FRAME)), None, None, None)
    if fisher:
        tile = tile._replace(fisher=pixels.weight[..., None] * _fisher(model, samples, functions))
    if not moving:
        return tile
    by_field *= (pixels.weight * pixels.gain)[..., None]
    power = model.intensity if block.passband is None else xp.dot(model.passed, model.passed)
    return tile._replace(by_field=by_field, information=4 * model.star**2 * over_pixels(samples.weight * power))


def _field_functions(block: Block, frames: Frames) -> list[Array]:
    """The (t,) functions that the slow fields and the offset follow."""
    functions = []
    if frames.functions is not None:
        functions += [frames.functions[:, index] for index in range(frames.functions.shape[1])]
    if block.reference is not None:
        functions.append(block.reference)
    return functions


def _by_spread(expected: Expectation, samples: Samples) -> Array:
    """The variance of μ goes as the gain's square, but for its quartic part."""
    xp = library(samples.curvature)
    by_pixel, by_frame = expected.quartic
    quartic = inner(xp.product(samples.curvature, xp.swap(by_frame)), by_pixel)
    return inner(samples.curvature, expected.variance) + quartic


def _fisher(model: Model, samples: Samples, functions: list[Array]) -> Array:
    """Σ weight (∂μ)(∂μ)ᵗ."""
    xp = library(samples.weight)
    root = xp.sqrt(samples.weight)[:, None]
    by_static = (2 * model.star * root) * model.passed
    by_gain = xp.dot(by_static, model.moving)[:, None]
    slopes = xp.concatenate(
        [by_static, by_gain, *(by_static * each for each in functions), model.carriers * root], 1
    )
    return slopes @ xp.swap(slopes)


def adjoint(fields: Array, by_field: Array, slow: Array) -> tuple[Array, Array]:
    """From the gradient by B c to the (t, K) one by c, and the (N, 2L, R) one by ρ."""
    xp = library(by_field)
    by_coefficients = xp.product(xp.swap(flat(by_field)), fields)
    return by_coefficients, xp.reshape(xp.product(flat(by_field), slow), (*by_field.shape[:2], -1))


def slow_forces(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> Array:
    """(N, 2L, J r) the cost's second derivative by β and by a field along each of r functions of time."""
    assert frames.functions is not None
    xp = library(block.counts)
    model = Model(instrument, block, pixels, frames)
    weight = pixels.weight * model.weight(model.expect(0))
    products = xp.swap(model.carriers)[:, :, None] * frames.functions[:, None]
    by_field = (2 * model.star * weight)[:, None] * model.passed
    forces = xp.product(flat(by_field), xp.reshape(products, (weight.shape[1], -1)))
    return xp.reshape(forces, (*pixels.static.shape, -1))
