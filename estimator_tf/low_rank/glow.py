"""The shape of the jitter's glow.

Only the glow's variation is seen, so its mean is an extrapolation, and noisy pixel by pixel. But the glow is
the intensity of a field that the optics pass, and so as smooth as the dither's. That is its prior here.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

_PIXELS_AT_ONCE = 700
_ROUNDS = 3
_ROUGH = 1e-3
"""The share of the prior's variance that is granted to each pixel alone."""


def smooth_glow(
    slopes: np.ndarray, variances: np.ndarray, responses: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's (N,) mean and (N, S) draws of its error, for slopes with (N,) variances.

    `responses` is each pixel's (N, k) complex row of the Jacobian, and `normals` (N, S) unit noise.
    """
    mean, errors = np.empty(len(slopes)), np.empty(normals.shape)
    for part in np.array_split(np.arange(len(slopes)), -(-len(slopes) // _PIXELS_AT_ONCE)):
        rows = responses[part] / (np.linalg.norm(responses[part], axis=1, keepdims=True) + 1e-30)
        coherence = np.abs(rows.astype(complex) @ rows.conj().T) ** 2
        nearby = coherence @ coherence + 1e-12 * np.eye(len(part))
        nearby /= nearby.sum(axis=1, keepdims=True)
        # A speckle pattern has equal power in its mean and its structure.
        kernel = (1 + coherence) / 2 + _ROUGH * np.eye(len(part))
        measured, noise = slopes[part], variances[part]
        power = measured**2 + np.minimum(noise, np.quantile(noise, 0.95))
        for _ in range(_ROUNDS):
            scale = np.sqrt(nearby @ power)
            prior = kernel * np.outer(scale, scale)
            gain = cho_solve(cho_factor(prior + np.diag(noise)), prior).T
            mean[part], covariance = gain @ measured, prior - gain @ prior
            power = mean[part] ** 2 + np.diag(covariance)
        values, vectors = np.linalg.eigh(covariance)
        errors[part] = vectors * np.sqrt(np.maximum(values, 0)) @ (vectors.T @ normals[part])
    return mean, errors
