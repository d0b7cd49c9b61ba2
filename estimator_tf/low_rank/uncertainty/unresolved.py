"""The light of the drift that the smoother cannot resolve, where tr P falls short of it.

The smoother is exact to first order in tr P over the dither. The next order leaves light in β in two patterns:
that of the drift's steps, and the dither's, through the gain. Under a weak dither they outweigh a planet's
photon noise. Their variance is the likeliest under the map, and at most that of a light as bright as tr P.
"""

import numpy as np

from estimator_tf.covariance import Precision, likeliest_variance
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import ratio

_CLIP = 4.0
"""Standard errors from the median, past which a pixel holds a source."""


def with_unresolved(now: Round, light: Light) -> Light:
    observation, walks = now.problem.observation, now.walks
    carriers, usable = observation.carriers, observation.survey.usable
    flux = carriers.flux * ~carriers.of_reference
    steps = np.sum(
        expand(observation.drift_span.fields, walks.directions * np.sqrt(walks.steps)) ** 2, axis=(1, 2)
    )
    patterns = np.c_[steps, np.trace(observation.dither, axis1=1, axis2=2)]
    means = patterns[usable].mean(axis=0)  # The map cannot tell that part from the sky's level.
    patterns = ratio(patterns - means, means) * now.state.spread.intensity[usable].mean()
    shares = observation.survey.exposures * (flux[: carriers.views] > 0)
    shares = ratio(shares, (shares @ flux[: carriers.views])[:, None])
    variance = np.einsum("nv,nvw,nw->n", shares, light.own[:, : carriers.views, : carriers.views], shares)
    sky = np.sum(shares * (light.mean[:, : carriers.views] - observation.history.dark_current[:, None]), axis=1)
    weights, errors = ratio(usable, variance), np.sqrt(variance)
    sky = np.clip(sky - np.median(sky[usable]), -_CLIP * errors, _CLIP * errors)
    level = np.full((len(sky), 1), 100 * np.median(errors[usable]))
    weighed = Precision(weights[:, None, None], level).weigh(patterns.T)
    size = np.sqrt(min(likeliest_variance(weighed @ patterns, weighed @ sky)[1], 1))
    return light.plus(Cause.DRIFT, Linear((size * patterns[:, None] * flux[:, None]).astype(np.float32)))
