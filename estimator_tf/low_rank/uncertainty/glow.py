"""The jitter's glow: light that follows the telemetry. Its mean is taken off each view at the end.

Only the glow's variation is seen, so its mean is an extrapolation, and noisy pixel by pixel. But the glow is
the intensity of a field that the optics pass, and so as smooth as the dither's. That is its prior here.
"""

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.numerics.linalg import square_root
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import as_complex

_PIXELS_AT_ONCE = 700
_ROUNDS = 3
_ROUGH = np.geomspace(1e-3, 0.3, 6)
"""Shares of the prior's variance that each pixel may have alone. The likeliest is taken."""


def less_glow(observation: Observation, light: LightPosterior) -> LightPosterior:
    """Take each view's mean jitter, times the slope that the jitter's variation shows, off its light."""
    jitter = observation.carriers.jitter
    channels = jitter.shape[1]
    if not channels:
        return light
    to_slopes = np.linalg.inv(jitter[-channels:])
    slopes = light.mean[:, -channels:] @ to_slopes.T
    covariance = to_slopes @ light.own[:, -channels:, -channels:] @ to_slopes.T
    responses = as_complex(observation.coherence[..., ::2])[0]
    for channel in range(channels):
        # One channel after another, each given those before it, since telemetry is often correlated.
        variance = covariance[:, channel, channel]
        mean, root = smooth_glow(slopes[:, channel], variance, responses)
        lever = covariance[:, :, channel] / variance[:, None]
        slopes = slopes + lever * (mean - slopes[:, channel])[:, None]
        on_light = (lever @ jitter.T).astype(np.float32)
        light = light.plus(Cause.INSTRUMENT, Linear(on_light[..., None] * root[:, None]))
        covariance = covariance - lever[:, :, None] * covariance[:, None, channel]
    return light._replace(mean=light.mean - slopes @ jitter.T, glow=slopes @ jitter[0])


def smooth_glow(
    slopes: np.ndarray, variances: np.ndarray, responses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's (N,) mean and the (N, k) root of its covariance, for slopes with (N,) variances.

    `responses` is each pixel's (N, k) complex row of the Jacobian, of unit length.
    """
    means = []
    roots = []
    for part in np.array_split(np.arange(len(slopes)), -(-len(slopes) // _PIXELS_AT_ONCE)):
        mean, covariance = _smooth_part(slopes[part], variances[part], responses[part])
        means.append(mean)
        roots.append(square_root(covariance).astype(np.float32))
    return np.concatenate(means), block_diag(*roots)


def _smooth_part(
    slopes: np.ndarray, variances: np.ndarray, responses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance. The prior's size follows the glow's own power nearby."""
    coherence = np.abs(responses.astype(complex) @ responses.conj().T) ** 2
    nearby = coherence @ coherence + 1e-12 * np.eye(len(slopes))
    nearby /= nearby.sum(axis=1, keepdims=True)
    # A speckle pattern has equal power in its mean and its structure.
    correlation = (1 + coherence) / 2
    noise = np.diag(variances)
    power = slopes**2 + np.minimum(variances, np.quantile(variances, 0.95))
    for rounds_left in reversed(range(_ROUNDS)):
        scale = np.sqrt(nearby @ power)
        smooth = correlation * np.outer(scale, scale)
        priors = (smooth + np.diag(share * scale**2) for share in (_ROUGH[:1] if rounds_left else _ROUGH))
        prior = min(priors, key=lambda each: _deviance(slopes, each + noise))
        gain = cho_solve(cho_factor(prior + noise), prior).T
        mean = gain @ slopes
        covariance = prior - gain @ prior
        power = mean**2 + np.diag(covariance)
    return mean, covariance


def _deviance(values: np.ndarray, covariance: np.ndarray) -> float:
    """Minus twice the logarithm of their normal density, but for a constant."""
    factor = cho_factor(covariance)
    return float(values @ cho_solve(factor, values) + 2 * np.log(np.diag(factor[0])).sum())
