"""A deformable mirror with Gaussian influence functions."""

import numpy as np

from hcil_sim.optics.propagation import centered_axis


class Mirror:
    """A square array whose actuators are active inside a circle, numbered in row-major order."""

    def __init__(self, across: int, pitch: float, coupling: float, axis: np.ndarray) -> None:
        """`coupling` is an influence function's height one pitch away; `axis` the (n,) grid in metres."""
        centers = centered_axis(across)
        self.active = np.hypot(*np.meshgrid(centers, centers)) <= across / 2 + 0.5
        self.actuators = int(self.active.sum())
        profiles = coupling ** (axis[:, None] / pitch - centers) ** 2
        # Far tails would be subnormal in single precision, which slows every product with them.
        self._profiles = np.where(profiles > 1e-12, profiles, 0).astype(axis.dtype)

    def surface(self, command: np.ndarray) -> np.ndarray:
        """(n, n) height for an (actuators,) command, in the command's unit."""
        grid = np.zeros(self.active.shape, self._profiles.dtype)
        grid[self.active] = command
        return self._profiles @ grid @ self._profiles.T

    def influence(self, actuators: slice) -> np.ndarray:
        """(actuators, n, n) heights for unit pokes."""
        rows, columns = (index[actuators] for index in np.nonzero(self.active))
        return self._profiles.T[rows, :, None] * self._profiles.T[columns, None, :]
