"""The jitter's glow: light that follows the telemetry. Its mean is taken off each view at the end.

Only the glow's variation is seen, so its mean is an extrapolation, and noisy pixel by pixel. But the glow is
the intensity of a field that the optics pass, and so as smooth as the dither's. That is its prior here.
"""

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Term
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import as_complex

_PIXELS_AT_ONCE = 700
_ROUNDS = 3
_ROUGH = np.geomspace(1e-3, 0.3, 6)
"""Shares of the prior's variance that each pixel may have alone. The likeliest is taken."""


class Glow(Term):
    name = "glow"

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        """Take each view's mean jitter, times the slope that the jitter's variation shows, off its light."""
        carriers = self.observation.carriers
        channels = carriers.jitter.shape[1]
        if not channels:
            return light, Findings()
        to_slopes, means = np.linalg.inv(carriers.jitter[-channels:]), carriers.jitter
        slopes = light.mean[:, -channels:] @ to_slopes.T
        covariance = to_slopes @ light.own[:, -channels:, -channels:] @ to_slopes.T
        responses = as_complex(self.observation.coherence[..., ::2])[0]
        for channel in range(channels):
            # One channel after another, each given those before it, since telemetry is often correlated.
            variance = covariance[:, channel, channel]
            mean, root = smooth_glow(slopes[:, channel], variance, responses)
            lever = covariance[:, :, channel] / variance[:, None]
            slopes = slopes + lever * (mean - slopes[:, channel])[:, None]
            light = light.plus(
                Cause.INSTRUMENT, Linear((lever @ means.T).astype(np.float32)[..., None] * root[:, None])
            )
            covariance = covariance - lever[:, :, None] * covariance[:, None, channel]
        return light._replace(mean=light.mean - slopes @ means.T), Findings()


def smooth_glow(
    slopes: np.ndarray, variances: np.ndarray, responses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's (N,) mean and the (N, k) root of its covariance, for slopes with (N,) variances.

    `responses` is each pixel's (N, k) complex row of the Jacobian, of unit length.
    """
    mean, roots = np.empty(len(slopes)), []
    for part in np.array_split(np.arange(len(slopes)), -(-len(slopes) // _PIXELS_AT_ONCE)):
        rows = responses[part]
        coherence = np.abs(rows.astype(complex) @ rows.conj().T) ** 2
        nearby = coherence @ coherence + 1e-12 * np.eye(len(part))
        nearby /= nearby.sum(axis=1, keepdims=True)
        # A speckle pattern has equal power in its mean and its structure.
        kernel = (1 + coherence) / 2
        measured, noise = slopes[part], variances[part]
        power = measured**2 + np.minimum(noise, np.quantile(noise, 0.95))
        for done in range(_ROUNDS):
            scale = np.sqrt(nearby @ power)
            smooth, shares = kernel * np.outer(scale, scale), _ROUGH if done == _ROUNDS - 1 else _ROUGH[:1]
            priors = (smooth + np.diag(share * scale**2) for share in shares)
            prior = min(priors, key=lambda each: _cost(measured, each + np.diag(noise)))
            gain = cho_solve(cho_factor(prior + np.diag(noise)), prior).T
            mean[part], covariance = gain @ measured, prior - gain @ prior
            power = mean[part] ** 2 + np.diag(covariance)
        values, vectors = np.linalg.eigh(covariance)
        roots.append((vectors * np.sqrt(np.maximum(values, 0))).astype(np.float32))
    return mean, block_diag(*roots)


def _cost(values: np.ndarray, covariance: np.ndarray) -> float:
    """Minus twice the logarithm of their normal density, but for a constant."""
    factor = cho_factor(covariance)
    return float(values @ cho_solve(factor, values) + 2 * np.log(np.diag(factor[0])).sum())
