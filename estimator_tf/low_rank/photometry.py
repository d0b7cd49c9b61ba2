"""From a settled fit to the incoherent light of each view, with its errors.

An error has two parts. A pixel's photon noise is its own. All else is shared between pixels, and is kept as
random draws, so that a search for planets can allow for errors that are as smooth as a planet.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.calibration import Calibrated
from estimator_tf.low_rank.fit import JointFit
from estimator_tf.low_rank.glow import smooth_glow
from estimator_tf.low_rank.missed_light import MissedLight
from estimator_tf.low_rank.static import StaticPosterior
from hcil_sim.io.jacobian import as_complex, expand

_DRAWS, _MOST_VALUES = (64, 256), 2**22
_DRIFT_DRAWS = (2, 8)
_WORTH_DRAWING = 0.04
"""Of the variance. Each draw of the drift's error costs a pass, so more are made only if it matters."""
_NUDGE, _SIGNIFICANT = 0.05, 5.0
_UNSEEN = 0.5
_FEEDBACK = 2.0
"""A draw moves the drift with the pixels held.

Their answer moves the drift again, and about doubles the variance.
"""
_UNEVENNESS = 0.25
"""The relative error granted, in any one pixel, to the starlight that is inferred rather than fitted."""


class Photometry(NamedTuple):
    light: np.ndarray
    """(N, V) incoherent intensity."""
    own: np.ndarray
    """(N, V, V) covariance of the pixel's own noise."""
    shared: np.ndarray
    """(N, V, S) draws of the rest of the error."""
    inferred: np.ndarray
    """(N,) the part of the variance that allows for missed starlight."""
    fitted: np.ndarray
    """(N,) the part that the errors of the fitted field make."""
    uneven: float
    """The r.m.s. light that the Jacobian's strength, where it varies across the image, had left in the
    median pixel.
    """


def measure_light(
    fit: JointFit, posterior: StaticPosterior, missed: MissedLight, calibrated: Calibrated
) -> Photometry:
    observation, terms, generator = fit.observation, fit.observation.terms, np.random.default_rng(0)
    views, pixels = terms.views, observation.history.pixels
    count = int(np.clip(_MOST_VALUES // (pixels * views), *_DRAWS))
    static, shared = posterior.errors(count, generator)
    # The counts fix β + |s|², so the static field's uncertainty comes off β on average, and adds to its error.
    squares = np.einsum("nls,nls->ns", static, static)
    starlight = squares.mean(axis=1) + missed.intensity * missed.shape
    errors = squares.mean(axis=1, keepdims=True) - squares
    fitted = np.mean((shared[:, :views].mean(axis=1) + terms.flux[0] * errors) ** 2, axis=1)
    errors += np.outer(missed.shape, missed.error * generator.standard_normal(count))
    if any(fit.progress.extent):
        errors += _calibration_errors(
            fit, calibrated.root @ generator.standard_normal((len(calibrated.root), count))
        )
    unresolved = np.trace(fit.progress.uncertainty.covariance, axis1=1, axis2=2)
    inferred = _UNEVENNESS * missed.intensity * missed.shape
    errors += np.hypot(inferred, _UNEVENNESS * unresolved)[:, None] * generator.standard_normal(errors.shape)
    # Light that only the span's prior vouches for is uncertain by half, and is as smooth as a speckle.
    speckles = np.roll(squares - squares.mean(axis=1, keepdims=True), 1, axis=1)
    errors += (_UNSEEN * posterior.unseen(fit.progress.state.static) / (speckles.std(axis=1) + 1e-30))[
        :, None
    ] * speckles
    flux = terms.flux.astype(np.float32)
    shared += flux[:, None] * errors[:, None].astype(np.float32)
    correction, doubt, uneven = _uneven_gain(fit, fit.posterior)
    shared += (doubt[..., None] * generator.standard_normal((pixels, 1, count))).astype(np.float32)
    light, own = fit.light + correction - np.outer(starlight, flux), posterior.light_covariance
    shared += (drifting := _drift_errors(fit, fit.posterior, own[:, 0, 0] + fitted, count, generator))
    fitted += np.mean(drifting[:, :views].mean(axis=1) ** 2, axis=1)
    found = Photometry(
        light[:, :views],
        own[:, :views, :views],
        shared[:, :views],
        (flux[0] * inferred) ** 2 + doubt[:, 0] ** 2,
        fitted,
        uneven,
    )
    if terms.jitter.size:
        found = _without_glow(fit, found, light, own, generator)
    return found


def _uneven_gain(fit: JointFit, posterior: StaticPosterior) -> tuple[np.ndarray, np.ndarray, float]:
    """The (N, J) change of β and its error, if the pixels ask for gains of their own, as under a poor
    flat field.
    """
    usable, dispersion = fit.observation.usable, fit.dispersion
    gradient = fit.sums.by_pixel / dispersion
    gradient[:, -1] += fit.progress.uncertainty.walking * fit.sums.blurring / dispersion
    evidence, information, slope = posterior.own_gains(fit.progress.state.static, gradient)
    # Weighing by rank keeps a few bright pixels from deciding for all.
    weights = usable / (information + np.median(information[usable]) + 1e-30) ** 2
    excess = weights @ (evidence**2 - information)
    if not excess > _SIGNIFICANT * np.sqrt(2 * np.sum((weights * information) ** 2)):
        return 0 * slope, 0 * slope, 0.0
    variance = excess / (weights @ information**2)
    left = 1 / (information + 1 / variance)
    gains = left * evidence
    errors = np.sqrt(left + (_UNEVENNESS * gains) ** 2)
    return (
        slope * gains[:, None],
        slope * errors[:, None],
        float(np.sqrt(variance) * np.median(np.abs(slope[usable, 0]))),
    )


def _drift_errors(
    fit: JointFit, posterior: StaticPosterior, variance: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """(N, J, count) how β would follow, were the drift off by a draw of its error."""
    now, usable = fit.progress, fit.observation.usable
    draws: list[np.ndarray] = []
    while len(draws) < _DRIFT_DRAWS[1]:
        coefficients = now.state.coefficients.copy()
        coefficients[:, : now.state.drift.shape[1]] += _NUDGE * fit.drift_fit.error(
            len(coefficients), generator
        )
        state = now.state._replace(coefficients=coefficients)
        sums, _ = fit.passes.measure(state, now.uncertainty, now.uncertainty, moving=False)
        change = (sums.by_pixel - fit.sums.by_pixel) / fit.dispersion
        draws.append(posterior.step(0 * now.state.static, change).light / _NUDGE)
        share = np.mean(np.square(draws)[:, usable, 0] / variance[usable])
        if len(draws) >= _DRIFT_DRAWS[0] and share < _WORTH_DRAWING * len(draws) / _DRIFT_DRAWS[0]:
            break
    mixing = generator.standard_normal((len(draws), count)) * np.sqrt(_FEEDBACK / len(draws))
    return (np.stack(draws, axis=-1) @ mixing).astype(np.float32)


def _calibration_errors(fit: JointFit, draws: np.ndarray) -> np.ndarray:
    """(N, S) change of the dither's mean intensity for (A + m, S) errors, of which the gains' matter."""
    observation, calibration, state = fit.observation, fit.calibration, fit.progress.state
    response = np.float32(state.gain) * calibration.response(state.calibration)
    covariance = response @ calibration.scatter / np.float32(observation.history.frames)
    gains = draws[: calibration.actuators].astype(np.float32)
    parts = np.array_split(observation.span.fields, -(-observation.history.pixels // 256))
    return 2 * np.concatenate(
        [np.sum(expand(p, response) * expand(p, covariance), axis=1) @ gains for p in parts]
    )


def _without_glow(
    fit: JointFit, found: Photometry, light: np.ndarray, own: np.ndarray, generator: np.random.Generator
) -> Photometry:
    """Take each view's mean jitter, times the slope that the jitter's variation shows, off its light."""
    terms, span = fit.observation.terms, fit.observation.span
    views, channels = terms.views, terms.jitter.shape[1]
    to_slopes, means = np.linalg.inv(terms.jitter[-channels:]), terms.jitter[:views]
    slopes = light[:, -channels:] @ to_slopes.T
    covariance = to_slopes @ own[:, -channels:, -channels:] @ to_slopes.T
    fields = as_complex(span.fields[..., ::2])
    responses = fields[len(fields) // 2] * np.minimum(span.sizes[::2] / 0.03, 1)
    result, shared = found.light.copy(), found.shared.copy()
    for channel in range(channels):
        # One channel after another, each given those before it, since telemetry is often correlated.
        variance = covariance[:, channel, channel]
        normals = generator.standard_normal(shared[:, 0].shape)
        mean, errors = smooth_glow(slopes[:, channel], variance, responses, normals)
        lever = covariance[:, :, channel] / variance[:, None]
        slopes = slopes + lever * (mean - slopes[:, channel])[:, None]
        shared -= ((lever @ means.T)[..., None] * errors[:, None]).astype(np.float32)
        covariance = covariance - lever[:, :, None] * covariance[:, None, channel]
    return found._replace(light=result - slopes @ means.T, shared=shared)
