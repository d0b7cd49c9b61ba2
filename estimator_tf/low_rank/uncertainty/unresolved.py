"""The light of the drift that the smoother cannot resolve, where tr P falls short of it.

The smoother is exact to first order in tr P over the dither. The next order leaves light in β in two patterns:
that of the drift's steps, and the dither's, through the gain. Under a weak dither they outweigh a planet's
photon noise. Their variance is the likeliest under the map, and at most that of a light as bright as tr P.
"""

import numpy as np

from estimator_tf.covariance import Precision, likeliest_variance
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import quadratic_forms, row_squares
from estimator_tf.low_rank.terms.term import Round
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import ratio

_CLIP = 4.0
"""Standard errors from the median, past which a pixel holds a source."""
_LEVEL_RANGE = 100.0
"""The prior of the sky's level, over a pixel's error."""


def with_unresolved(now: Round, light: LightPosterior) -> LightPosterior:
    observation = now.problem.observation
    usable = observation.survey.usable
    views = slice(observation.carriers.views)
    flux = observation.carriers.target_star.mean(axis=1)
    patterns = _patterns(now)

    exposures = np.where(flux[views] > 0, observation.survey.exposures, 0)
    shares = ratio(exposures, (exposures @ flux[views])[:, None])
    variance = quadratic_forms(light.own[:, views, views], shares)
    errors = np.sqrt(variance)
    sky = np.sum(shares * (light.mean[:, views] - observation.history.dark_current[:, None]), axis=1)
    sky = np.clip(sky - np.median(sky[usable]), -_CLIP * errors, _CLIP * errors)

    level = np.full((len(sky), 1), _LEVEL_RANGE * np.median(errors[usable]))
    weighed = Precision(ratio(usable, variance)[:, None, None], level).weigh(patterns.T)
    _, likeliest = likeliest_variance(weighed @ patterns, weighed @ sky)
    root = np.sqrt(min(likeliest, 1)) * patterns[:, None] * flux[:, None]
    return light.plus(Cause.DRIFT, Linear(root.astype(np.float32)))


def _patterns(now: Round) -> np.ndarray:
    """(N, 2) each as bright as tr P, less its mean. The map cannot tell that from the sky's level."""
    observation = now.problem.observation
    usable = observation.survey.usable
    process = now.drift.process
    step_fields = expand(observation.drift_span.fields, process.directions * np.sqrt(process.steps))
    patterns = np.c_[row_squares(step_fields).sum(axis=1), observation.dither_intensity]
    means = patterns[usable].mean(axis=0)
    return np.asarray(ratio(patterns - means, means) * now.state.spread.intensity[usable].mean())
