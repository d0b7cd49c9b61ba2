"""The ghost: incoherent light that follows the star and stays with the instrument.

The reference star's view holds the ghost and the errors, and nothing else. The less ghost there is, the more
that view says of the errors that the target shares. So the ghost has a learned prior: a free level, light as
smooth as a planet with one variance, and no bound at all around a place where it stands out.

It is linear in the views, so it is fitted to their posterior, after the other terms.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.covariance import Precision, likeliest_variance
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.numerics.kernels import low_rank_root
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import threshold

_FALSE_GHOSTS = 0.01
"""The chance that noise frees a place, which there loses what the reference star could have told."""
_WINGS = 0.005
"""Of a ghost's peak. Pixels that it lights more than this are freed with it."""
_MOST_SEARCHES = 4
_LEVEL_RANGE = 100.0
"""The level's prior, over a pixel's error."""


class GhostPrior(NamedTuple):
    free: np.ndarray
    """(N,) bool."""
    root: np.ndarray
    """(N, k) of the covariance elsewhere."""


def learn_ghost(observation: Observation, light: np.ndarray, own: np.ndarray, shared: np.ndarray) -> GhostPrior:
    """From the (N,) ghost that the reference star shows, its own variance, and the (N, k) root of the rest."""
    ones, free = np.ones(len(light)), observation.survey.exposures[:, -1] == 0
    shapes = low_rank_root([observation.smooth_light(ones, np.ones(1))], ones[:, None])[0][:, 0].astype(float)
    level = _LEVEL_RANGE * np.sqrt(np.median(own + np.sum(shared**2, axis=1))) * ones[:, None]
    limit = threshold(_FALSE_GHOSTS, 3 * len(light))
    for searches_left in reversed(range(_MOST_SEARCHES)):
        precision = Precision((~free / own)[:, None, None], np.hstack([shared, level]))
        pull, information = precision.weigh(light), precision.weigh(shapes.T) @ shapes
        scores = ratio(shapes @ (pull @ shapes), np.sqrt(np.abs(np.sum(shapes @ information * shapes, axis=1))))
        bright = np.flatnonzero(~free & (scores > max(limit, scores.max() / 2)))
        alone = ~free & (np.abs(pull) > limit * np.sqrt(precision.diagonal))
        if not (searches_left and (len(bright) or alone.any())):
            break
        free = free | alone | np.any(shapes @ shapes[bright].T > _WINGS, axis=1)
    _, variance = likeliest_variance(information, pull @ shapes)
    return GhostPrior(
        free, np.hstack([level, np.sqrt(variance) * shapes[:, : shapes.shape[1] * bool(variance)]])
    )


def given_ghost(
    prior: GhostPrior,
    light: np.ndarray,
    own: np.ndarray,
    shared: np.ndarray,
    cross: np.ndarray,
    other: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What the reference star's view takes off another (N,) estimate, and off its variance.

    `cross` is the (N,) covariance of their own errors, and `other` the (N, k) root of that estimate's shared
    ones.
    """
    precision = Precision((~prior.free / own)[:, None, None], np.hstack([shared, prior.root]))
    pull, weighed = precision.weigh(light), precision.weigh(shared.T).T
    explained = cross**2 * precision.diagonal + np.sum(
        (2 * cross[:, None] * weighed + other @ (shared.T @ weighed)) * other, axis=1
    )
    return cross * pull + other @ (pull @ shared), explained
