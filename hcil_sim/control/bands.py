"""Spreading a prior that is summed over the wavelengths back over them."""

import numpy as np

from hcil_sim.core.jacobian import as_real, covariance_of
from hcil_sim.core.prior import Prior
from hcil_sim.core.scales import floored

_CHROMATIC_START = 0.5
"""The share of the initial field that is unrelated between wavelengths.

A dig leaves what the mirrors cannot make.
"""
_PIXELS_AT_ONCE = 128


def banded_prior(prior: Prior, jacobian: np.ndarray, modes: np.ndarray | None = None) -> Prior:
    """A prior of 2L components for an (L, N, A) Jacobian, with the drift of the (L, N, r) modes if given.

    Drift passes through the mirrors' optics, so it changes with wavelength as their field does.
    """
    bands, pixels, _ = jacobian.shape
    if bands > 1:
        parts = np.array_split(jacobian.swapaxes(0, 1), -(-pixels // _PIXELS_AT_ONCE))
        values, vectors = np.linalg.eigh(
            np.concatenate([(p @ p.conj().swapaxes(1, 2)).astype(complex) for p in parts])
        )
        values = floored(values, 1e-60)
        root = (
            vectors
            * np.sqrt(values / values.sum(axis=1, keepdims=True))[:, None]
            @ vectors.conj().swapaxes(1, 2)
        )
        mixing = np.block([[root.real, -root.imag], [root.imag, root.real]])
        drift, initial = (np.kron(c, np.eye(bands)) for c in (prior.drift_covariance, prior.initial_covariance))
        prior = Prior(
            mixing @ drift @ mixing.swapaxes(1, 2),
            (1 - _CHROMATIC_START) * mixing @ initial @ mixing.swapaxes(1, 2)
            + _CHROMATIC_START * initial / bands,
            *(
                np.repeat(mean, bands, axis=1) / np.sqrt(bands)
                for mean in (prior.drift_mean, prior.initial_mean)
            ),
        )
    return (
        prior if modes is None else prior._replace(drift_covariance=covariance_of(as_real(modes).astype(float)))
    )
