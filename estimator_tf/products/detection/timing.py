"""One visit's epochs, as a linear measurement of light that changes within its views."""

import numpy as np

from estimator_tf.epochs import Epochs


class Timing:
    """Its arguments are (m, C, N) light in each cell. Only what departs from a view's mean is seen."""

    def __init__(self, epochs: Epochs, views: int, usable: np.ndarray) -> None:
        self.epochs = epochs
        self._shares = epochs.view_shares(views)
        self._less_means = np.eye(len(epochs.view)) - self._shares[epochs.view]
        self._pull = epochs.pull * usable
        self._root = np.sqrt(np.maximum(epochs.information, 0)) * usable

    def in_views(self, light: np.ndarray) -> np.ndarray:
        """(..., N V) what it adds to the views."""
        return np.asarray((self._shares @ light).swapaxes(-1, -2).reshape(*light.shape[:-2], -1))

    def pulls(self, light: np.ndarray) -> np.ndarray:
        """(m,) the weighted data along it."""
        return np.asarray(np.tensordot(light, self._less_means.T @ self._pull, 2))

    def products(self, light: np.ndarray) -> np.ndarray:
        """(m, m) the information on its amounts."""
        lit = np.flatnonzero(light.any(axis=(0, 1)))
        white = (self._less_means @ light[..., lit] * self._root[:, lit]).transpose(2, 0, 1)
        kept = self.epochs.kept
        kept = kept[..., lit] if kept.shape[-1] > 1 else kept
        return np.asarray(np.tensordot(white @ kept.transpose(2, 0, 1), white, ((0, 2), (0, 2))))
