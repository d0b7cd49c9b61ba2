"""B c for blocks of frames, kept between passes.

It is the largest product of a pass. Many steps leave c as it is, or change it along a few functions of time,
and then only that change is expanded.
"""

import numpy as np

_MOST_BYTES = 400e6
_ROUNDING = 1e-6
"""Of the coefficients' r.m.s. Single precision leaves less than this after a step that changed nothing."""
_MOST_RANK = 16
"""Of a change that is expanded on its own. The polish moves up to 12 functions, and an offset one more."""
_ROWS_AT_ONCE = 512


class Expansions:
    """Each block is worked on by one thread at a time."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def of(self, index: int, fields: np.ndarray, coefficients: np.ndarray) -> np.ndarray | None:
        """(N, 2L, t) from (N, 2L, K) fields and a block's (t, K) coefficients; None past the first blocks."""
        rows = fields.reshape(-1, fields.shape[-1])
        if (index + 1) * (len(rows) + rows.shape[1]) * len(coefficients) * rows.itemsize > _MOST_BYTES:
            return None
        held, product = self._kept.pop(index, (None, None))
        with np.errstate(all="ignore"):
            factors = None if held is None else _factors(coefficients, held)
            if held is None or product is None or factors is None:
                held = coefficients
                product = np.matmul(rows, coefficients.T, out=product)
            elif factors[0].size:
                series, shapes = factors
                held = held + series @ shapes
                _add_product(product, rows @ shapes.T, series)
        self._kept[index] = held, product
        return product.reshape(*fields.shape[:2], -1)


def _factors(coefficients: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Their (t, K) difference as (t, r) times (r, K), if a low rank holds it to their rounding."""
    change = coefficients - held
    scale = np.linalg.norm(coefficients)
    size = np.linalg.norm(change)
    if size <= _ROUNDING * scale:
        return change[:, :0], change[:0]
    if not np.isfinite(size + scale):
        return None
    probes = np.random.default_rng(0).standard_normal((change.shape[1], _MOST_RANK), np.float32)
    series = np.linalg.qr(change @ probes)[0]
    shapes = series.T @ change
    return (series, shapes) if np.linalg.norm(change - series @ shapes) <= _ROUNDING * scale else None


def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """total += left rightᵗ, in pieces that stay in the processor's cache."""
    for start in range(0, len(total), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        total[rows] += left[rows] @ right.T
