"""What the fit minimises, and its derivatives in one block of frames.

    J = Σ_pixels w Σ_frames ⟨−log p(y | μ)⟩ / χ²  +  Σ_terms −log prior

`counts` gives μ and `detectors` gives p. ⟨⟩ averages over the field's uncertainty P. A pixel's weight w, and
the dispersion χ², are 1 unless the residuals are too large for the detector's noise. This file holds the first
sum. Each term's file holds its prior, and turns the derivatives by the field into its own.
"""

from typing import NamedTuple

from estimator_tf.compute.arrays import Array, flat, inner, library, over_frames, reciprocal
from estimator_tf.low_rank.model.counts import Block, Frames, Instrument, Model, Pixels

_LARGEST_SQUARE = 400.0


class PixelSums(NamedTuple):
    """Sums over frames. A pixel's p unknowns are β, s, a gain on F − s, a field for each of the frames'
    `functions` and, if there is a reference star, an offset of its field.
    """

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
    by_local: Array
    """(N, 2L, R)."""


Sums = tuple[PixelSums, MovingSums | None]


def measure(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames, moving: bool) -> Sums:
    """The `moving` sums take a third of the time, and so are made only on demand."""
    model, xp = Model(instrument, block, pixels, frames), library(block.counts)
    earlier_costs = [
        inner(model.costs(model.expect(i)), model.half)[:, 0] for i in range(1, len(pixels.beliefs))
    ]
    expected, star, field = model.expect(0), model.star, model.passed
    costs, score, curvature, weight = model.evaluate(expected)
    cost = inner(costs, model.half)[:, 0]
    by_field = (2 * star * score)[:, None] * field
    by_field += (4 * star**2 * frames.uncertainties[0] * curvature)[:, None] * expected.covaried
    root = xp.sqrt(weight)[:, None]
    lit = 2 * star * root
    slopes = [model.carriers * root, lit * field, lit * xp.dot(field, model.moving)[:, None]]
    by_pixel = [
        xp.product(score, xp.swap(model.carriers)),
        xp.reshape(over_frames(flat(by_field)), pixels.static.shape),
        inner(by_field, model.moving),
    ]
    functions = (
        [] if frames.functions is None else [frames.functions[:, j] for j in range(frames.functions.shape[1])]
    )
    for function in functions + [block.reference] * (block.reference is not None):
        slopes.append(slopes[1] * function)
        by_pixel.append(xp.reshape(xp.product(flat(by_field), function[:, None]), pixels.static.shape))
    design = xp.concatenate(slopes, 1)
    informative = xp.single(weight > 0)
    sums = PixelSums(
        cost=cost,
        earlier_cost=earlier_costs[0] if earlier_costs else cost,
        samples=over_frames(informative)[:, 0],
        misfit=inner(xp.minimum(score**2 * reciprocal(weight), _LARGEST_SQUARE), informative)[:, 0],
        by_spread=(
            inner(curvature, expected.spread)
            + inner(xp.product(curvature, xp.swap(expected.quartic[1])), expected.quartic[0])
        )[:, 0],
        by_pixel=xp.concatenate(by_pixel, 1),
        fisher=design @ xp.swap(design),
    )
    if not moving:
        return sums, None
    by_field = by_field if pixels.gain is None else by_field * pixels.gain[..., None]
    return sums, MovingSums(
        xp.product(xp.swap(flat(by_field)), flat(instrument.fields)),
        4
        * star**2
        * xp.product(
            xp.ones_like(xp.swap(pixels.weight)),
            weight * (model.intensity if block.passband is None else xp.dot(field, field)),
        )[0],
        xp.reshape(xp.product(flat(by_field), block.slow), (*pixels.static.shape, -1)),
    )


def slow_forces(instrument: Instrument, block: Block, pixels: Pixels, frames: Frames) -> Array:
    """(N, 2L, J r) the cost's second derivative by β and by a field along each of r functions of time."""
    model, xp = Model(instrument, block, pixels, frames), library(block.counts)
    weight = 2 * model.half * pixels.weight * model.likelihood.weight(model.expect(0).mean)
    assert frames.functions is not None
    carried = xp.reshape(xp.swap(model.carriers)[:, :, None] * frames.functions[:, None], (weight.shape[1], -1))
    return xp.reshape(
        xp.product(flat((2 * model.star * weight)[:, None] * model.passed), carried), (*pixels.static.shape, -1)
    )
