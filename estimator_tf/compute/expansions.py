"""B c for blocks of frames, kept between passes.

It is the largest product of a pass. Many steps leave c as it is, or change it along a few functions of time, or
in its leading columns alone. Then only that change is expanded.
"""

import numpy as np

_MOST_BYTES = 400e6
_ROUNDING = 1e-6
"""Of the coefficients' r.m.s. Single precision leaves less than this after a step that changed nothing."""
_MOST_RANK = 16
"""Of a change that is expanded in factors. The polish moves up to 12 functions, and an offset one more."""
_VALUES_AT_ONCE = 2**19


class Expansions:
    """Each block is worked on by one thread at a time."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, index: int, fields: np.ndarray, coefficients: np.ndarray) -> np.ndarray | None:
        """(N, 2L, t) from (N, 2L, K) fields and a block's (t, K) coefficients; None past the first blocks."""
        rows = fields.reshape(-1, fields.shape[-1])
        if (index + 1) * (len(rows) + rows.shape[1]) * len(coefficients) * rows.itemsize > _MOST_BYTES:
            return None
        with np.errstate(all="ignore"):
            if index in self._kept:
                held, product = self._kept.pop(index)
                held = _update(product, rows, held, coefficients)
            else:
                held = coefficients
                product = rows @ coefficients.T
        self._kept[index] = held, product
        return product.reshape(*fields.shape[:2], -1)


def _update(product: np.ndarray, rows: np.ndarray, held: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Make the product of the `held` coefficients that of the `wanted`. Returns those that it then holds."""
    change = wanted - held
    tolerance = _ROUNDING * np.linalg.norm(wanted)
    from_the_end = np.sqrt(np.einsum("tk,tk->k", change, change)[::-1].cumsum())
    # Adding a change as large as the product itself would lose precision.
    if not from_the_end[-1] < np.linalg.norm(wanted):
        np.matmul(rows, wanted.T, out=product)
        return wanted
    count = np.count_nonzero(from_the_end > tolerance)
    if not count:
        return held

    change = change[:, :count]
    probes = np.random.default_rng(0).standard_normal((count, _MOST_RANK), np.float32)
    series = np.linalg.qr(change @ probes)[0]
    shapes = series.T @ change
    if np.linalg.norm(change - series @ shapes) <= tolerance:
        change = series @ shapes
        _add_product(product, rows[:, :count] @ shapes.T, series)
    elif count < rows.shape[1]:
        _add_product(product, rows[:, :count], change)
    else:
        np.matmul(rows, wanted.T, out=product)
        return wanted
    return np.hstack([held[:, :count] + change, held[:, count:]])


def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """total += left rightᵗ, in pieces that stay in the processor's cache."""
    height = max(_VALUES_AT_ONCE // total.shape[1], 1)
    for start in range(0, len(total), height):
        total[start : start + height] += left[start : start + height] @ right.T
