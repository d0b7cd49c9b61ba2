"""Choosing the rank: which modes stand out from photon noise, and whether the residuals hide more.

A table of unit noise with a rows and b columns has no singular value much above √a + √b.
"""

import numpy as np

from estimator_tf.low_rank.linalg import matrix_function, weighted_gram

_BINS = 300
_MARGIN = 1.04


def bin_length(frames: int) -> int:
    return max(frames // _BINS, 2)


def ordered_basis(
    amplitudes: np.ndarray, loadings: np.ndarray, fisher: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(r, r) A and its inverse, such that centred (T, r) amplitudes times A are orthonormal with the
    strongest first; and each mode's χ². `fisher` is the (3, N) mean information per frame.
    """
    scatter = amplitudes.T @ amplitudes / len(amplitudes)
    root = matrix_function(scatter, lambda values: np.sqrt(np.maximum(values, 1e-12)))
    strengths, rotation = np.linalg.eigh(root @ weighted_gram(loadings, fisher) @ root)
    rotation = rotation[:, ::-1]
    return np.linalg.solve(root, rotation), rotation.T @ root, len(amplitudes) * strengths[::-1]


def least_strength(pixels: int, frames: int) -> float:
    """The χ² of a fitted mode that is only just detectable; noise alone gives it 2N."""
    return 2 * pixels + 1.5 * np.sqrt(2 * pixels * frames / bin_length(frames))


def binned(rows: np.ndarray) -> np.ndarray:
    """Sums of (T, ...) rows over runs of frames, within which the drift hardly moves."""
    length = bin_length(len(rows))
    return (
        rows[: len(rows) // length * length].reshape(len(rows) // length, length, *rows.shape[1:]).sum(axis=1)
    )


def hidden_modes(scores: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(T, j) amplitudes of the modes above the noise in (bins, 2, N) binned gradients by the field.

    The fit has emptied the directions of the (T, r) `known` amplitudes, so only the others count.
    """
    frames, taken = len(known), known.shape[1] + 1
    others = np.linalg.qr(binned(np.column_stack([np.ones(frames), known])), "complete")[0][:, taken:]
    table = np.tensordot(scores[..., scores.any(axis=(0, 1))], others, (0, 0)).swapaxes(0, 1)
    scatter = table @ table.swapaxes(1, 2) / others.shape[1]
    whitener = matrix_function(scatter, lambda values: np.maximum(values, 1e-6 * values[:, 1:]) ** -0.5)
    table = (whitener @ table).reshape(-1, others.shape[1])
    squares, vectors = np.linalg.eigh(table.T @ table)
    found = others @ vectors[:, squares > (_MARGIN * np.sum(np.sqrt(table.shape))) ** 2][:, ::-1]
    centers = (np.arange(len(scores)) + 0.5) * bin_length(frames)
    columns = [np.interp(np.arange(frames), centers, column) for column in found.T]
    return np.sqrt(len(scores)) * np.reshape(columns, (-1, frames)).T
