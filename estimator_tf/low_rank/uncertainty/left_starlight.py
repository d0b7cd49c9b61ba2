"""Where the fit may have left starlight in the sky. The scene learns from the map how much it has."""

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Squares
from estimator_tf.low_rank.numerics.linalg import row_squares
from estimator_tf.low_rank.terms.term import Round
from estimator_tf.record import Cause, KnownStarlight
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import ratio

_DISC_OVER_JITTER = 10.0
"""In variance. A star 13 times as wide as the r.m.s. jitter has it."""


def known_starlight(
    observation: Observation, speckles: np.ndarray, images: np.ndarray, amounts: np.ndarray
) -> KnownStarlight:
    """The history's images, and the fit's (m, N) in (V, m) amounts. Those are in the detector's photons."""
    history = observation.history
    carriers = observation.carriers
    declared = history.starlight.images
    return KnownStarlight.none(carriers.views, history.pixels)._replace(
        images=np.vstack([declared, images / history.response]),
        amounts=np.hstack([carriers.declared[: carriers.views], amounts]),
        declared=np.arange(len(declared) + len(images)) < len(declared),
        speckles=speckles / history.response,
    )


def star_disc(glow: np.ndarray) -> np.ndarray:
    """The most light that the target's disc may add, from the jitter's (N,) mean. Both are made of tilts."""
    return _DISC_OVER_JITTER * glow


def left_starlight(now: Round, light: LightPosterior) -> KnownStarlight:
    observation = now.problem.observation
    carriers = observation.carriers
    speckles = (observation.survey.levels[:, 0] - light.mean[:, 0]) / carriers.flux[0]
    images = _unresolved(now)
    if light.glow is not None:
        images = np.vstack([images, star_disc(light.glow / carriers.flux[0])])
    on_target = carriers.target_star.mean(axis=1)[: carriers.views]
    known = known_starlight(observation, speckles, images, np.outer(on_target, np.ones(len(images))))
    if observation.history.bands == 1:
        return known
    return known._replace(chromatic=_unseen(light) / carriers.flux[0] / observation.history.response)


def _unresolved(now: Round) -> np.ndarray:
    """(2, N) the light of the drift that the smoother cannot resolve, where tr P falls short of it.

    The smoother is exact to first order in tr P over the dither. The next order has the pattern of the drift's
    steps or, through the gain, the dither's. It is at most as bright as tr P. The map cannot tell its mean from
    the sky's level.
    """
    observation = now.problem.observation
    usable = observation.survey.usable
    process = now.drift.process
    step_fields = expand(
        observation.drift_span.fields,
        process.directions * np.sqrt(process.spectra.steps + process.spectra.white),
    )
    patterns = np.array([row_squares(step_fields).sum(axis=1), observation.dither_intensity])
    means = patterns[:, usable].mean(axis=1, keepdims=True)
    return np.asarray(ratio(patterns - means, means) * now.state.spread.intensity[usable].mean())


def _unseen(light: LightPosterior) -> np.ndarray:
    """(N,) the standard deviation of the square of the static field's error, in the first view.

    The field's prior is learned from the colours that the dither shows. But a dig leaves most in those that the
    mirrors reach least, so they can be brighter than that prior says.
    """
    squares = next(each for each in light.kernels(Cause.STATIC_FIELD) if isinstance(each, Squares))
    return np.asarray(np.sqrt(squares.blocks()[:, 0, 0]))
