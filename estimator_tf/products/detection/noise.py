"""The errors of a result's views, as a search weighs them.

With several views, light that follows the star and stays with the instrument counts as one more error.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from estimator_tf.covariance import Precision, block_diagonal, times
from estimator_tf.record import Views


class Noise:
    def __init__(self, views: Views, usable: np.ndarray) -> None:
        """Pixels that are not `usable` get no weight."""
        self.views, self._usable, count = views, usable, len(views.roll)
        self._own = np.where(usable, views.covariance, np.eye(count)[..., None]).transpose(2, 0, 1)
        self._errors = np.where(usable, views.errors, 0).transpose(2, 1, 0) / np.sqrt(max(len(views.errors), 1))
        self.root = self._errors.reshape(len(usable) * count, -1)
        """(N V, S) of the shared errors' covariance."""
        self.exact, self._free = views.cause is not None, np.full(len(usable), count > 1)
        ghosts = np.zeros((len(self.root), 0))
        if count > 1 and views.ghost_free is not None and views.ghost_modes is not None:
            self._free = views.ghost_free != 0
            ghosts = (np.nan_to_num(views.ghost_modes).T[:, None] * views.flux[:, None]).reshape(
                len(self.root), -1
            )
        self.precision = (
            Precision(self._inverse(self._own), np.hstack([self.root, ghosts])) if self.exact else self.alone
        )

    def _inverse(self, blocks: np.ndarray) -> np.ndarray:
        weights = np.linalg.inv(blocks)
        steady = weights @ self.views.flux
        weights -= (
            self._free[:, None, None]
            * steady[:, :, None]
            * steady[:, None]
            / (steady @ self.views.flux)[:, None, None]
        )
        return np.asarray(weights * self._usable[:, None, None])

    @cached_property
    def alone(self) -> Precision:
        """As if each pixel's whole error were its own."""
        return Precision(
            self._inverse(self._own + self._errors @ self._errors.swapaxes(1, 2)), self.root[:, :0]
        )

    @cached_property
    def photons(self) -> Precision:
        """As if the pixels shared no error."""
        return Precision(self._inverse(self._own), self.root[:, :0])

    def variances(self, filters: sparse.csr_array) -> np.ndarray:
        """(m,) of the noise in (m, N V) filters' outputs."""
        own = (filters @ block_diagonal(self._own)).multiply(filters).sum(axis=1)
        return np.asarray(own + np.sum(times(filters, self.root) ** 2, axis=1))

    def power(self, shapes: sparse.csr_array) -> np.ndarray:
        """(2, m) the information on the amount of each shape, and the variance of the weighted values along it.

        They differ only if the errors are random draws, which `precision` knows pixel by pixel.
        """
        power = self.precision.power(shapes)
        return np.array([power, power if self.exact else self.variances(shapes @ self.precision.blocks)])

    def covariance(self, filters: np.ndarray) -> np.ndarray:
        """(m, m) of the noise in (m, N V) filters' outputs."""
        shared = filters @ self.root
        return np.asarray(filters @ (block_diagonal(self._own) @ filters.T) + shared @ shared.T)
