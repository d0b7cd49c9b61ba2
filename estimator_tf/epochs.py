"""What a result keeps of time: how the light in each stretch of the run departs from that of its view."""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.bundle import Bundle
from hcil_sim.core.hdf5 import CheckedFile


class Epochs(NamedTuple):
    """The target's frames in C cells. A cell is what one epoch, or stretch of time, holds of one view.

    Light a that is added to the cells of a pixel raises its `pull` by S a, with S = √information `kept`
    √information. S is also the pull's covariance. Neither the views nor other pixels share that noise.
    """

    epoch: np.ndarray
    """(C,) counted from 0, in the order of time."""
    view: np.ndarray
    """(C,)."""
    weight: np.ndarray
    """(C,) roughly its share of the information."""
    time: np.ndarray
    """(C,) its middle, in the history's unit."""
    limits: np.ndarray
    """(2,) the times of the target's first and last frame."""
    pull: np.ndarray
    """(C, N) the counts' excess over the fit, over its variance."""
    information: np.ndarray
    """(C, N) on the light, were all else known."""
    kept: np.ndarray
    """(C, C, N), or (C, C, 1) for all pixels: the share of that which the fit does not absorb."""

    @property
    def bins(self) -> int:
        """E."""
        return int(self.epoch.max()) + 1

    @property
    def members(self) -> np.ndarray:
        """(E, C) 1 where the cell is of the epoch."""
        return np.equal.outer(np.arange(self.bins), self.epoch).astype(float)

    @property
    def progress(self) -> np.ndarray:
        """(C,) the cells' times from their mean, over the visit's length."""
        return np.asarray((self.time - self.weight @ self.time) / np.ptp(self.limits))

    @property
    def datasets(self) -> Bundle:
        return {f"epochs/{name}": values for name, values in self._asdict().items()}

    def view_shares(self, views: int) -> np.ndarray:
        """(V, C) the share of each view that each cell makes. A view without a cell is spread over them all."""
        shares = np.equal.outer(np.arange(views), self.view) * self.weight
        shares[~shares.any(axis=1)] = self.weight
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def read_epochs(file: CheckedFile, group: str, views: int, pixels: int) -> Epochs | None:
    if f"{group}pull" not in file:
        return None
    (cells,) = file.shape(f"{group}epoch", (None,))
    epoch = file.required(f"{group}epoch", (cells,))
    view = file.required(f"{group}view", (cells,))
    if not (np.isin(epoch, range(cells)).all() and np.isin(view, range(views)).all()):
        raise file.fault(f"'{group}' names an epoch or a view that the result does not have")
    return Epochs(
        epoch=epoch.astype(int),
        view=view.astype(int),
        weight=file.required(f"{group}weight", (cells,)),
        time=file.required(f"{group}time", (cells,)),
        limits=file.required(f"{group}limits", (2,)),
        pull=file.required(f"{group}pull", (cells, pixels)),
        information=file.required(f"{group}information", (cells, pixels)),
        kept=file.required(f"{group}kept", (cells, cells, pixels), (cells, cells, 1)),
    )
