"""The evidence that an image has slid on the camera."""

import numpy as np


def neighbours_in(mask: np.ndarray | None) -> list[np.ndarray]:
    """For each axis, the (3, n) pixels that have a neighbour on both sides, and those neighbours."""
    if mask is None:
        return [np.zeros((3, 0), int)] * 2
    numbers = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    numbers = np.pad(numbers, 1, constant_values=-1)
    found = []
    for axis in (0, 1):
        triples = np.array([np.roll(numbers, step, axis)[numbers >= 0] for step in (0, 1, -1)])
        found.append(triples[:, (triples >= 0).all(axis=0)])
    return found


def shift_sums(
    fast: np.ndarray, score: np.ndarray, weight: np.ndarray, neighbours: list[np.ndarray]
) -> np.ndarray:
    """(2, 2, t) the evidence and the information on each frame's shift, along rows and columns.

    Only the `fast` speckles of the dither can show a shift. The drift mimics that of the rest.
    """
    evidence = []
    information = []
    for pixels, before, after in neighbours:
        slope = (fast[before] - fast[after]) / 2
        evidence.append(-np.einsum("nt,nt->t", score[pixels], slope))
        information.append(np.einsum("nt,nt->t", weight[pixels] * slope, slope))
    return np.array([evidence, information])
