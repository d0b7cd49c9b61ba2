"""What a misfit that no term explains does to the sky, measured from the residuals.

Its part that is steady in time has gone into β, and left no residual. But a misfit has no reason to be smaller
there than in its slowest changes, which do show. So their excess is granted to β too, as smooth as a planet.
"""

import numpy as np
from scipy.fft import dct

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.record import Cause
from hcil_sim.core.significance import TO_EXTEND, threshold

_SLOWEST = 2
_MEDIAN_SCATTER = 2.33
"""The relative error of the median of n squared normals, times √n."""


def with_misfit(observation: Observation, light: LightPosterior, residuals: Residuals) -> LightPosterior:
    stretches = residuals.stretches[:, observation.survey.usable]
    if len(stretches) < 4 * _SLOWEST:
        return light
    squares = dct(stretches, axis=0, norm="ortho") ** 2
    slowest = squares[1 : 1 + _SLOWEST]
    fastest = squares[len(squares) // 2 :]
    # By medians, so that a few flickering pixels do not decide for all. The faster changes give the noise.
    excess = np.median(slowest) / np.median(fastest) - 1
    limit = threshold(TO_EXTEND) * _MEDIAN_SCATTER / np.sqrt(slowest.size)
    if not excess > limit:
        return light
    excess -= limit**2 / excess  # So that σ does not jump where the excess becomes significant.
    flux = observation.carriers.flux
    variances = excess * light.photons[:, 0, 0]
    light = light._replace(inferred=light.inferred + variances)
    return light.plus(Cause.INSTRUMENT, observation.smooth_light(np.sqrt(variances) / flux[0], flux))
