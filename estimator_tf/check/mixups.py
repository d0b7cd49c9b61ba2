"""The ways in which a Jacobian's rows get mixed up on import, each as the rows that would be right."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from estimator_tf.inputs.conventions import column_major_order, real_row_order

_LAYOUTS = (("blocks", "interleaved"), ("interleaved", "blocks"))


class Mixup(NamedTuple):
    fault: str
    rows: np.ndarray
    """(N, 2) for each pixel, where its re and im are in the stored Jacobian's (N, 2) → 2N real rows."""


def mixups(pixels: int, mask: np.ndarray | None) -> Iterator[Mixup]:
    """Every wrong pixel order, wrong layout, and pair of both."""
    same = np.arange(pixels)
    orders = [("", same, same)]
    if mask is not None:
        order = column_major_order(mask)
        fault = (
            "The pixel order is wrong: the Jacobian's rows walk the mask by {0}. Import with --pixel-order {0}."
        )
        orders += [(fault.format("column"), same, order), (fault.format("row"), np.argsort(order), same)]
    for order_fault, undo, redo in orders:
        stored = np.arange(2 * pixels).reshape(-1, 2)[undo]
        if order_fault:
            yield Mixup(order_fault, stored[redo])
        for used, right in _LAYOUTS:
            source = np.empty(2 * pixels, int)
            source[real_row_order(pixels, used)] = stored
            fault = f"The Jacobian's re/im layout is wrong. Import with --jacobian-layout {right}."
            yield Mixup(f"{fault} {order_fault}".strip(), source[real_row_order(pixels, right)][redo])
