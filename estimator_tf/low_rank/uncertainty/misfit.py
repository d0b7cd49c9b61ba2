"""What a misfit that no term explains does to the sky, measured from the residuals.

Its part that is steady in time has gone into β, and left no residual. But a misfit has no reason to be smaller
there than in its slowest changes, which do show. So their excess is granted to β too, as smooth as a planet.
"""

import numpy as np
from scipy.fft import dct

from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.record import Cause
from hcil_sim.core.significance import TO_EXTEND, threshold

_SLOWEST = 2
_MEDIAN_SCATTER = 2.33
"""The relative error of the median of n squared normals, times √n."""


def with_misfit(now: Round, light: Light, residuals: Residuals) -> Light:
    observation = now.problem.observation
    table = residuals.stretches[:, observation.survey.usable]
    if len(table) < 4 * _SLOWEST:
        return light
    squares = dct(table, axis=0, norm="ortho") ** 2
    # By medians, so that a few flickering pixels do not decide for all. The faster changes give the noise.
    excess = np.median(squares[1 : 1 + _SLOWEST]) / np.median(squares[len(squares) // 2 :]) - 1
    if not excess > (limit := threshold(TO_EXTEND) * _MEDIAN_SCATTER / np.sqrt(squares[:_SLOWEST].size)):
        return light
    excess -= limit**2 / excess  # So that σ does not jump where the excess becomes significant.
    flux = observation.carriers.flux
    sizes = np.sqrt(excess * now.pixels.free_covariance[:, 0, 0]) / flux[0]
    return light._replace(inferred=light.inferred + (flux[0] * sizes) ** 2).plus(
        Cause.INSTRUMENT, observation.smooth_light(sizes, flux)
    )
