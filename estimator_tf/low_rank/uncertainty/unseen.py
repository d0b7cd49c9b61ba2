"""The static field that the dither does not beat with, in a band, measured by the speckles that it leaves.

The field's prior is learned from the colours that the dither shows. But a dig leaves most in those that the
mirrors reach least, so the rest can be brighter than that prior says. The map is the only witness. One factor
on the covariance of the field's error is matched to the spread of the map's darker pixels, which sources leave
alone.
"""

import numpy as np

from estimator_tf.low_rank.numerics.kernels import Linear, Squares
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.record import Cause
from hcil_sim.core.scales import floored

_DARKER = (0.1, 0.6)
"""The quantiles between which the spread is taken."""
_SCATTER = 1.3
"""The relative error of that spread among n normals, times √n."""
_FACTORS = np.geomspace(1, 30, 50)
_DRAWS, _SAMPLED = 20_000, 64


def with_unseen(now: Round, light: Light) -> Light:
    observation, usable = now.problem.observation, now.problem.observation.survey.usable
    if observation.history.bands == 1:
        return light
    beat, squares = (kernel for cause, kernel in light.shared if cause == Cause.STATIC_FIELD)
    assert isinstance(beat, Linear) and isinstance(squares, Squares)
    others = tuple(each for each in light.shared if each[0] != Cause.STATIC_FIELD)
    rest, means = light.own + sum(kernel.blocks() for _, kernel in others), squares.means()
    variances = np.array([blocks[usable, 0, 0] for blocks in (rest, beat.blocks(), squares.blocks())])
    chosen = np.linspace(0, len(usable) - 1, _SAMPLED).astype(int)
    nearness = observation.smooth_light(np.ones(len(usable)), np.ones(1)).columns(chosen, 0 * chosen)
    sky = (light.mean[:, 0] - observation.history.dark_current)[usable]
    factor = matching_factor(sky, means[usable, 0], variances, len(sky) * _SAMPLED / np.sum(nearness**2))
    size = np.float32(np.sqrt(factor))
    return light._replace(mean=light.mean - (factor - 1) * means, shared=others).plus(
        Cause.STATIC_FIELD, Linear(size * beat.root), squares._replace(root=size * squares.root)
    )


def matching_factor(sky: np.ndarray, means: np.ndarray, variances: np.ndarray, speckles: float) -> float:
    """The factor, at least 1, that explains the spread of an (n,) map of so many independent speckles.

    The (n,) means of the error's square are off the map already. The (3, n) variances are those of all other
    errors, of the error's beat, and of its square, which has a gamma distribution.
    """
    generator, pixels = np.random.default_rng(0), np.arange(_DRAWS) % len(sky)
    errors, shapes = np.sqrt(variances.sum(axis=0)), floored(means**2 / floored(variances[2]))[pixels]
    normals, gammas = generator.standard_normal(_DRAWS), generator.gamma(shapes, 1 / shapes)

    def spread(values: np.ndarray, units: np.ndarray) -> float:
        return float(np.ptp(np.quantile((values - np.median(values)) / units, _DARKER)))

    def expected(factor: float) -> float:
        noise = np.sqrt(variances[0] + factor * variances[1])[pixels] * normals
        return spread(noise + means[pixels] * (factor * gammas - 1), errors[pixels])

    spreads = np.maximum.accumulate([expected(factor) for factor in _FACTORS])
    excess, limit = spread(sky, errors) / spreads[0] - 1, _SCATTER / np.sqrt(speckles)
    # An excess within its own error is not worth the noise that it would add.
    excess = excess - limit**2 / excess if excess > limit else 0
    return float(np.interp((1 + excess) * spreads[0], spreads, _FACTORS)) if excess else 1.0
