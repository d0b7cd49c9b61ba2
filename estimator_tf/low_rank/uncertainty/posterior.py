"""From a settled fit to the incoherent light, with its errors.

An error has two parts. A pixel's photon noise is its own. All else is shared between pixels, and is kept as
random draws, so that a search for planets can allow for errors that are as smooth as a planet.
"""

import numpy as np

from estimator_tf.low_rank.numerics.schur import Schur
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.low_rank.uncertainty.allowances import FEEDBACK, UNEVENNESS, UNSEEN
from estimator_tf.low_rank.uncertainty.missed_light import MissedLight
from hcil_sim.core.scales import ratio

_DRAWS, _MOST_VALUES = (64, 256), 2**22
_DRIFT_DRAWS = (2, 8)
_WORTH_DRAWING = 0.04
"""Of the variance. Each draw of the drift's error costs a pass, so more are made only if it matters."""
_NUDGE = 0.05


def light_posterior(now: Round, posterior: Schur, missed: MissedLight, generator: np.random.Generator) -> Light:
    """With the errors of the fitted field. `posterior` is the pixels', from the dither alone."""
    state, carriers = now.state, now.problem.observation.carriers
    (pixels, depth), views = state.values["static"].shape, carriers.views
    count = int(np.clip(_MOST_VALUES // (pixels * views), *_DRAWS))
    static, shared = posterior.draws(count, generator)
    # The counts fix β + |s|², so the static field's uncertainty comes off β on average, and adds to its error.
    squares = np.einsum("nls,nls->ns", static[:, :depth], static[:, :depth])
    starlight = squares.mean(axis=1) + missed.intensity * missed.shape
    errors = squares.mean(axis=1, keepdims=True) - squares
    fitted = np.mean((shared[:, :views].mean(axis=1) + carriers.flux[0] * errors) ** 2, axis=1)
    # Light that only the span's prior vouches for is as smooth as a speckle.
    speckles = -np.roll(errors, 1, axis=1)
    errors += (
        ratio(UNSEEN * _unseen(posterior, state.values["static"]), speckles.std(axis=1))[:, None] * speckles
    )
    errors += np.outer(missed.shape, missed.error * generator.standard_normal(count))
    inferred = UNEVENNESS * missed.intensity * missed.shape
    errors += np.hypot(inferred, UNEVENNESS * state.spread.intensity)[:, None] * generator.standard_normal(
        errors.shape
    )
    flux, own = carriers.flux.astype(np.float32), posterior.free_covariance
    shared += flux[:, None] * errors[:, None].astype(np.float32)
    shared += (drifting := _drift_errors(now, own[:, 0, 0] + fitted, count, generator))
    fitted += np.mean(drifting[:, :views].mean(axis=1) ** 2, axis=1)
    mean = now.problem.passes.light(state) - np.outer(starlight, flux)
    return Light(mean, own, shared, (flux[0] * inferred) ** 2, fitted, missed.intensity)


def _unseen(posterior: Schur, static: np.ndarray) -> np.ndarray:
    """(N,) intensity of the (N, 2L) s that the pixel's own counts could not have found."""
    information, axes = np.linalg.eigh(posterior.reduced[:, : static.shape[1], : static.shape[1]])
    squares = np.einsum("nlk,nl->nk", axes, static) ** 2
    return np.sum(squares / (1 + np.maximum(information, 0) * squares.mean(axis=0)), axis=1)


def _drift_errors(now: Round, variance: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """(N, J, count) how β would follow, were the drift off by a draw of its error."""
    (observation, passes, _), (state, sums, _) = now.problem, now.at
    draws: list[np.ndarray] = []
    while len(draws) < _DRIFT_DRAWS[1]:
        error = observation.widened(_NUDGE * now.walks.error(observation.history.frames, generator))
        nudged = state._replace(values={**state.values, "coefficients": state.values["coefficients"] + error})
        change = (passes.measure(nudged, moving=False).sums.by_pixel - sums.by_pixel) / now.at.dispersion
        draws.append(now.pixels.solve(np.zeros(now.pixels.reduced.shape[:2]), change).free / _NUDGE)
        share = np.mean((np.square(draws)[..., 0] / variance)[:, observation.survey.usable])
        if len(draws) >= _DRIFT_DRAWS[0] and share < _WORTH_DRAWING * len(draws) / _DRIFT_DRAWS[0]:
            break
    mixing = generator.standard_normal((len(draws), count)) * np.sqrt(FEEDBACK / len(draws))
    return (np.stack(draws, axis=-1) @ mixing).astype(np.float32)
