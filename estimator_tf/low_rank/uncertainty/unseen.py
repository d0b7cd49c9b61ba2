"""The static field that the dither does not beat with, in a band, measured by the speckles that it leaves.

The field's prior is learned from the colours that the dither shows. But a dig leaves most in those that the
mirrors reach least, so the rest can be brighter than that prior says. The map is the only witness. One factor
on the covariance of the field's error is matched to the spread of the map's darker pixels, which sources leave
alone.
"""

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Squares
from estimator_tf.record import Cause
from hcil_sim.core.scales import floored

_DARKER = (0.1, 0.6)
"""The quantiles between which the spread is taken."""
_SCATTER = 1.3
"""The relative error of that spread among n normals, times √n."""
_FACTORS = np.geomspace(1, 30, 50)
_DRAWS = 20_000
_SAMPLED = 64
"""Pixels, by whose neighbourhoods the speckles are counted."""


def with_unseen(observation: Observation, light: LightPosterior) -> LightPosterior:
    if observation.history.bands == 1:
        return light
    usable = observation.survey.usable
    beat, squares = light.kernels(Cause.STATIC_FIELD)
    assert isinstance(squares, Squares)
    others = tuple((cause, kernel) for cause, kernel in light.shared if cause != Cause.STATIC_FIELD)
    rest = light.own[:, 0, 0] + sum(kernel.blocks()[:, 0, 0] for _, kernel in others)
    variances = np.array([rest, beat.blocks()[:, 0, 0], squares.blocks()[:, 0, 0]])[:, usable]
    means = squares.means()

    sky = (light.mean[:, 0] - observation.history.dark_current)[usable]
    nearness = observation.nearness(np.linspace(0, len(usable) - 1, _SAMPLED).astype(int))
    pixels_per_speckle = np.sum(nearness**2) / _SAMPLED
    factor = matching_factor(sky, means[usable, 0], variances, len(sky) / pixels_per_speckle)
    if factor == 1:
        return light
    factors = np.full(len(usable), factor)
    mean = light.mean.copy()
    mean[:, : means.shape[1]] -= (factor - 1) * means
    light = light._replace(mean=mean, shared=others)
    return light.plus(Cause.STATIC_FIELD, beat.scaled(np.sqrt(factors)), squares.scaled(factors))


def matching_factor(sky: np.ndarray, means: np.ndarray, variances: np.ndarray, speckles: float) -> float:
    """The factor, at least 1, that explains the spread of an (n,) map of so many independent speckles.

    The (n,) means of the error's square are off the map already. The (3, n) variances are those of all other
    errors, of the error's beat, and of its square, which has a gamma distribution.
    """
    of_others, of_beat, of_square = variances
    errors = np.sqrt(variances.sum(axis=0))
    generator = np.random.default_rng(0)
    pixels = np.arange(_DRAWS) % len(sky)
    shapes = floored(means**2 / floored(of_square))[pixels]
    normals = generator.standard_normal(_DRAWS)
    gammas = generator.gamma(shapes, 1 / shapes)

    def spread(values: np.ndarray, units: np.ndarray) -> float:
        return float(np.ptp(np.quantile((values - np.median(values)) / units, _DARKER)))

    def expected(factor: float) -> float:
        noise = np.sqrt(of_others + factor * of_beat)[pixels] * normals
        return spread(noise + means[pixels] * (factor * gammas - 1), errors[pixels])

    spreads = np.maximum.accumulate([expected(factor) for factor in _FACTORS])
    excess = spread(sky, errors) / spreads[0] - 1
    limit = _SCATTER / np.sqrt(speckles)
    if not excess > limit:  # An excess within its own error is not worth the noise that it would add.
        return 1.0
    excess -= limit**2 / excess
    return float(np.interp((1 + excess) * spreads[0], spreads, _FACTORS))
