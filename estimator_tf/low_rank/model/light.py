"""The posterior of the incoherent light β, which is built up once the fit has settled."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.kernels import Kernel
from estimator_tf.record import Cause


class LightPosterior(NamedTuple):
    mean: np.ndarray
    """(N, J)."""
    own: np.ndarray
    """(N, J, J) covariance of the pixel's photon noise, and of other errors that are its own."""
    photons: np.ndarray
    """(N, J, J) the photon noise's part of that."""
    shared: tuple[tuple[Cause, Kernel], ...]
    """The covariances of the rest of the error, which pixels share. They cover the `reported` carriers."""
    inferred: np.ndarray
    """(N,) the part of the variance that allows for missed starlight."""
    instrumental: np.ndarray
    """(N,) the part of the first view's own variance that the instrument's calibration makes."""
    missed: float = 0.0
    """The mean starlight that the model lacked, and that was taken out."""
    glow: np.ndarray | None = None
    """(N,) the jitter's mean light in the first view, which was taken out, if there is telemetry."""

    def plus(self, cause: Cause, *kernels: Kernel) -> "LightPosterior":
        return self._replace(shared=(*self.shared, *((cause, kernel) for kernel in kernels)))

    def kernels(self, cause: Cause) -> list[Kernel]:
        return [kernel for its_cause, kernel in self.shared if its_cause == cause]

    def through(self, factors: np.ndarray, dark: np.ndarray) -> "LightPosterior":
        """With what lies above the (N, J) dark current, and all its errors, times (N,) factors."""
        squares = factors**2
        return self._replace(
            mean=dark + factors[:, None] * (self.mean - dark),
            own=squares[:, None, None] * self.own,
            photons=squares[:, None, None] * self.photons,
            shared=tuple((cause, kernel.scaled(factors)) for cause, kernel in self.shared),
            inferred=squares * self.inferred,
            instrumental=squares * self.instrumental,
        )
