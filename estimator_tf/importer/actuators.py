"""Which of a mirror's actuators are active: given as an image, or as a list of indices."""

import math

import numpy as np

from estimator_tf.importer.extract import as_mask
from estimator_tf.importer.sources import load
from hcil_sim.core.console import log
from hcil_sim.core.errors import InputError


def load_active(text: str) -> np.ndarray:
    """A boolean (h, w) or (mirrors, h, w) mask, or (k,) indices as they were given."""
    source = load(text)
    values = source.values.ravel()
    if len(values) != max(source.shape, default=0) or np.iscomplexobj(values) or len(np.unique(values)) <= 2:
        return as_mask(source, (2, 3))
    if not (np.isfinite(values).all() and (values == np.round(values)).all() and values[0] >= 0):
        raise InputError(f"{source} is neither a mask nor a list of indices. Give 0 and 1, or whole numbers.")
    if (np.diff(values.astype(int)) <= 0).any():
        raise InputError(f"{text}: the indices must rise, as the Jacobian's columns do. Sort both.")
    return values.astype(int)


def mask_from_indices(
    indices: np.ndarray, shape: tuple[int, ...], order: str, base: int | None, text: str
) -> np.ndarray:
    """`shape` is (a,), (h, w) or (mirrors, h, w). A list that fits one mirror serves each."""
    shape = shape[-2:] if indices[-1] <= math.prod(shape[-2:]) else shape
    size = math.prod(shape)
    possible = [
        first
        for first in (0, 1)
        if first <= indices[0] and indices[-1] < size + first and base in (None, first)
    ]
    if len(possible) == 2:  # Round mirrors are symmetric about their centre, from the right base alone.
        possible = [first for first in possible if (indices + indices[::-1] == size - 1 + 2 * first).all()]
        if not possible:
            raise InputError(f"{text}: the indices may count from 0 or from 1. Say which with --index-base.")
    if not possible:
        raise InputError(f"{text}: indices from {indices[0]} to {indices[-1]} do not fit {size} actuators.")
    log.info(f"Read {text} as indices that count from {possible[0]}.")
    flat = np.zeros(size, bool)
    flat[indices - possible[0]] = True
    if order == "column" and len(shape) > 1:
        return flat.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
    return flat.reshape(shape)


def history_mask(masks: list[np.ndarray | None], columns: list[int], order: str) -> np.ndarray | None:
    """(M, h, w) whose row-major walk is the commands' order, if each source's mask says where all its
    `columns` sit.
    """
    mirrors: list[np.ndarray] = []
    for mask, count in zip(masks, columns):
        if mask is None or mask.ndim < 2 or count % mask.sum():
            return None
        mirrors += [*mask.reshape(-1, *mask.shape[-2:])] * (count // mask.sum())
    if order == "column":
        log.info(
            "actuator_mask is stored transposed, so that its rows follow the commands: its x is your maps' row."
        )
        mirrors = [mirror.T for mirror in mirrors]
    height, width = np.max([mirror.shape for mirror in mirrors], axis=0)
    return np.array([np.pad(m, ((0, height - len(m)), (0, width - m.shape[1]))) for m in mirrors])
