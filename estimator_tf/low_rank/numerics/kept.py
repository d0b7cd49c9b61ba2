"""Costly products of matrices that hardly change from round to round, made again only when those have moved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.linalg import diagonals
from hcil_sim.core.scales import ratio


class Kept(NamedTuple):
    """A product that is linear in its source. It is part of the state, so a resumed fit goes the same way."""

    source: np.ndarray = np.zeros((0, 0, 0))
    """(n, d, d) positive semi-definite matrices."""
    product: np.ndarray = np.zeros(0)

    def serving(
        self, source: np.ndarray, make: Callable[[np.ndarray], np.ndarray], tolerance: float
    ) -> tuple["Kept", float]:
        """What to keep for this source, and the factor on its product.

        `make` is called unless the source is a multiple of the kept one, within a relative `tolerance`.
        """
        if source.shape == self.source.shape:
            factor, distance = compared(self.source, source)
            if distance <= tolerance:
                return self, factor
        return Kept(source, make(source)), 1.0


def compared(old: np.ndarray, new: np.ndarray) -> tuple[float, float]:
    """The factor that takes the old matrices nearest to the new, and the r.m.s. relative distance left.

    Rows and columns are scaled by the diagonal, so that their units do not matter.
    """
    scales = ratio(1, np.sqrt(np.abs(diagonals(old)) + np.abs(diagonals(new)), dtype=float))
    scales = scales[:, :, None] * scales[:, None]
    old = old * scales
    new = new * scales
    size = np.vdot(new, new)
    factor = ratio(np.vdot(old, new), np.vdot(old, old))
    left = new - factor * old
    return float(factor), float(np.sqrt(ratio(np.vdot(left, left), size)))
