"""B c for blocks of frames, kept between passes. It is a third of a pass, and a step of the pixels only
scales it.
"""

import numpy as np

_MOST_BYTES = 400e6
_ROUNDING = 1e-6


class Expansions:
    """Each block is worked on by one thread at a time."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, index: int, fields: np.ndarray, coefficients: np.ndarray) -> np.ndarray | None:
        """(N, 2L, t) from (N, 2L, K) fields and a block's (t, K) coefficients; None past the first blocks."""
        flat = fields.reshape(-1, fields.shape[-1])
        if (index + 1) * (len(flat) + flat.shape[1]) * len(coefficients) * flat.itemsize > _MOST_BYTES:
            return None
        last, product = self._kept.pop(index, (None, None))
        with np.errstate(all="ignore"):
            if last is not None and product is not None and (factor := _factor(last, coefficients)):
                product *= factor
            else:
                product = np.matmul(flat, coefficients.T, out=product)
        self._kept[index] = coefficients, product
        return product.reshape(*fields.shape[:2], -1)


def _factor(last: np.ndarray, now: np.ndarray) -> np.float32 | None:
    """The one that turns `last` into `now`, if any does."""
    largest = np.abs(last).argmax()
    factor = now.flat[largest] / last.flat[largest]
    return factor if np.all(np.abs(now - factor * last) <= _ROUNDING * np.abs(now)) else None
