"""The ghost: incoherent light that follows the star and stays with the instrument.

The reference star's view holds the ghost and the errors, and nothing else. The less ghost there is, the more
that view says of the errors that the target shares. So the ghost has a learned prior: a free level, light as
smooth as a planet with one variance, and no bound at all around a place where it stands out.

It is linear in the views, so it is fitted to their posterior.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.covariance import Precision, likeliest_variance
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.numerics.linalg import row_squares
from estimator_tf.low_rank.numerics.pivoting import low_rank_root
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import threshold

_FALSE_GHOSTS = 0.01
"""The chance that noise frees a place, which there loses what the reference star could have told."""
_WINGS = 0.005
"""Of a ghost's peak. Pixels that it lights more than this are freed with it."""
_MOST_SEARCHES = 4
_PIXELS_AT_ONCE = 512
_LEVEL_RANGE = 100.0
"""The level's prior, over a pixel's error."""


class Image(NamedTuple):
    """The ghost as the reference star shows it."""

    mean: np.ndarray
    """(N,)."""
    own_variance: np.ndarray
    """(N,)."""
    root: np.ndarray
    """(N, k) of the covariance that pixels share."""

    def precision(self, free: np.ndarray, prior_root: np.ndarray) -> Precision:
        """With a ghost that is unbounded in the (N,) `free` pixels, and has that prior elsewhere."""
        weights = np.where(free, 0, 1 / self.own_variance)
        return Precision(weights[:, None, None], np.hstack([self.root, prior_root]))


class GhostPrior(NamedTuple):
    free: np.ndarray
    """(N,) bool."""
    root: np.ndarray
    """(N, k) of the covariance elsewhere."""


def learn_ghost(observation: Observation, image: Image) -> GhostPrior:
    ones = np.ones(len(image.mean))
    smooth_root, _ = low_rank_root([observation.smooth_light(ones, np.ones(1))], ones[:, None])
    shapes = smooth_root[:, 0].astype(float)
    usual_error = np.sqrt(np.median(image.own_variance + row_squares(image.root)))
    level = _LEVEL_RANGE * usual_error * ones[:, None]
    limit = threshold(_FALSE_GHOSTS, 3 * len(ones))

    free = observation.survey.exposures[:, -1] == 0
    for searches_left in reversed(range(_MOST_SEARCHES)):
        precision = image.precision(free, level)
        pull = precision.weigh(image.mean)
        information = precision.weigh(shapes.T) @ shapes
        smooth_errors = np.sqrt(np.abs(np.sum(shapes @ information * shapes, axis=1)))
        scores = ratio(shapes @ (pull @ shapes), smooth_errors)
        bright = np.flatnonzero(~free & (scores > max(limit, scores.max() / 2)))
        lone = ~free & (np.abs(pull) > limit * np.sqrt(precision.diagonal))
        if not (searches_left and (len(bright) or lone.any())):
            break
        free = free | lone | np.any(shapes @ shapes[bright].T > _WINGS, axis=1)
    _, variance = likeliest_variance(information, pull @ shapes)
    return GhostPrior(free, np.hstack([level, np.sqrt(variance) * shapes]) if variance else level)


def given_ghost(
    prior: GhostPrior, image: Image, own_cross: np.ndarray, other_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the reference star's view takes off another (N,) estimate, and off its variance.

    Takes the (N,) covariance of their own errors, and the (N, k) root of that estimate's shared ones.
    """
    precision = image.precision(prior.free, prior.root)
    pull = precision.weigh(image.mean)
    change = own_cross * pull + other_root @ (pull @ image.root)

    explained = []
    for pixels in np.array_split(np.arange(len(pull)), -(-len(pull) // _PIXELS_AT_ONCE)):
        cross = (other_root[pixels] @ image.root.T).astype(float)
        cross[np.arange(len(pixels)), pixels] += own_cross[pixels]
        explained.append(precision.dense_power(cross))
    return change, np.concatenate(explained)
