"""The patterns by which the speckles change: the beats of the drift with the static field.

With the field and a model's modes they are known. All others are the principal components of the frames.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from estimator_tf.low_rank.numerics.linalg import row_squares
from estimator_tf.low_rank.undithered.means import Departures
from hcil_sim.core.scales import clipped_rms, floored, ratio
from hcil_sim.core.significance import singular_threshold

_FALSE_PATTERN = 0.01
"""The chance that noise adds one. That costs a planet one part in the number of speckles."""
_MOST_PATTERNS = 100
_LEARNING_STEPS = 40
_JUMP_STEPS = 3
_SOURCE = 3.0
"""Standard errors from the model, past which a pixel may hold a source and counts less."""


class Beats(NamedTuple):
    patterns: np.ndarray
    """(R, N) each mode's, at the size that it has between the views."""
    squares: np.ndarray
    """(N,) the mean intensity of the modes' own field on the target, less that on the reference star."""
    left: list[Departures]
    """What they do not explain."""


def mode_beats(
    field: np.ndarray,
    modes: np.ndarray,
    by_star: list[Departures],
    difference: np.ndarray,
    variance: np.ndarray,
    others: np.ndarray,
) -> Beats:
    """From the (N, 2L) field on the reference star, and the (N, 2L, R) modes.

    `difference` is the (N,) target's mean image less that star's, of that `variance`. It holds the beat of the
    drift's jump between the stars, any amount of (m, N) `others`, and the sky.
    """
    beats = 2 * np.einsum("nl,nlr->rn", field, modes, dtype=float)
    own_light = np.sum(modes.astype(float) ** 2, axis=1)
    variances = []
    left = []
    for departures in by_star:
        shapes = beats * departures.pixels
        pulls = departures.table @ shapes.T
        prior, covariance = _learn_amounts(shapes @ shapes.T, pulls)
        variances.append(prior)
        table = departures.table - (pulls @ covariance @ shapes).astype(np.float32)
        left.append(departures._replace(table=table))
    on_target, on_reference = variances
    within_views = own_light @ (on_target - on_reference)

    squares = within_views
    weights = 1 / variance
    for _ in range(_JUMP_STEPS):
        jump, jump_variances, rest = _jump(beats, others, difference - squares, weights)
        squares = within_views + row_squares(modes @ jump)
        scores = np.abs(rest) / np.sqrt(variance)
        weights = 1 / (variance * np.maximum(scores / (_SOURCE * max(clipped_rms(scores), 1)), 1) ** 2)
    sizes = np.sqrt(on_target + jump**2 + jump_variances)
    patterns = sizes[:, None] * beats
    strongest_first = np.argsort(-(patterns**2 @ weights))
    return Beats(patterns[strongest_first], squares, left)


def _jump(
    beats: np.ndarray, others: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (R,) amounts of the beats in (N,) values, their posterior variances, and what they leave."""
    root = np.sqrt(weights)
    free = np.linalg.qr((others * root).T)[0]
    shapes = beats * root
    shapes -= shapes @ free @ free.T
    white = values * root
    white -= free @ (white @ free)
    pull = shapes @ white
    _, covariance = _learn_amounts(shapes @ shapes.T, pull[None])
    amounts = covariance @ pull
    return amounts, np.diag(covariance), ratio(white - amounts @ shapes, root)


def _learn_amounts(information: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (R,) variances of independent amounts, by MacKay's fixed point, and their posterior covariance.

    Takes the (R, R) information in one draw, and the (m, R) weighted data of m draws.
    """
    scatter = pulls.T @ pulls / len(pulls)
    prior = np.diag(scatter) / floored(np.diag(information)) ** 2
    for _ in range(_LEARNING_STEPS):
        sizes = np.sqrt(prior)
        relative = np.linalg.inv(np.eye(len(prior)) + information * np.outer(sizes, sizes))
        covariance = relative * np.outer(sizes, sizes)
        squares = np.sum(covariance @ scatter * covariance, axis=1)
        prior = squares / np.maximum(1 - np.diag(relative), 1e-12)
    return prior, covariance


class Components(NamedTuple):
    patterns: np.ndarray
    """(k, N) at their r.m.s. size."""
    misfit: np.ndarray
    """(N,) the variance that they leave on the target, over the detector's."""


def principal_components(by_star: list[Departures], smooth: np.ndarray) -> Components:
    """Those that stand out of the noise, among the combinations of (N, k) functions that starlight can make."""
    target = by_star[0]
    table = np.vstack([each.table for each in by_star])
    strengths = np.concatenate([each.rows * np.linalg.norm(each.pixels) for each in by_star])
    basis = np.linalg.qr(smooth * target.pixels[:, None])[0].astype(np.float32)
    reduced = table @ basis
    squares, axes = eigh((reduced.T @ reduced).astype(float))
    squares = squares[::-1][: min(reduced.shape)]

    # The noise is what the patterns leave, so it and their number are found in turn.
    rows = int(np.count_nonzero(strengths))
    columns = basis.shape[1]
    count = 0
    for _ in range(4):
        noise = max(squares[count:].sum() / max((rows - count) * (columns - count), 1), 1)
        edge = singular_threshold(_FALSE_PATTERN, max(rows - count, 1), max(columns - count, 1))
        count = min(int(np.sum(squares > noise * edge**2)), _MOST_PATTERNS, len(squares) // 2)
    shapes = (basis @ axes[:, ::-1][:, :count]).T.astype(np.float32)

    mean_strength = np.sum(strengths**2) / np.sum(target.pixels**2)
    sizes = np.sqrt((squares[:count] - noise * (rows + columns)) / mean_strength)
    rest = target.table - target.table @ shapes.T @ shapes
    expected = target.expected * np.maximum(1 - np.sum(shapes**2, axis=0), 0)
    misfit = ratio(np.sum(rest**2, axis=0, dtype=float), expected)
    return Components(ratio(sizes[:, None] * shapes, target.pixels), misfit)
