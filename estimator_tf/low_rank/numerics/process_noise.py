"""Learning the process noise: a few modes that stand out of the noise, and a diffuse walk of all the rest.

The input is a table of K columns from `Timeline.spectrum`, in coordinates where the noise is 1. Coordinate
i has the information m[i] on a unit step of the actuators, and so a walk of them all has variance q m/ω there.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.floor import Floor, fit_floor
from estimator_tf.low_rank.numerics.linalg import matrix_function
from estimator_tf.low_rank.numerics.modes import Modes, find_modes
from estimator_tf.low_rank.numerics.spectra import Spectra, learn_spectra
from estimator_tf.low_rank.numerics.timeline import Table
from hcil_sim.core.scales import floored, ratio

_LEARNING_ROUNDS = 8
_LARGEST_CHANGE = 10.0
_SIZE_ROWS = 24
"""The slowest rows of the table, which show the sizes."""
_INERTIA = 4.0
"""Degrees of freedom that back a group's ratio to the one before it."""
_DISTINCT = 1e-3
"""A given mode with a smaller share outside the others adds nothing."""
_SLOWEST_WALK = 0.03
"""Of the lowest ω. Slower walks stay under a twentieth of the noise of their mean, and are left out."""


class NoiseModel(NamedTuple):
    """What one round's learning hands to the next."""

    floor: Floor = Floor()
    rank: int = 0
    """How many modes there are."""
    depth: int = 0
    """In how many rows they were found; 0 before the first search."""


class ProcessNoise(NamedTuple):
    directions: np.ndarray
    """(K, k) orthonormal directions of independent walks."""
    spectra: Spectra
    mode_count: int
    """How many of the first walks are learned modes."""
    modes: Modes
    model: NoiseModel


def learn_process_noise(
    table: Table, information: np.ndarray, given: np.ndarray, last: NoiseModel, fixed: bool
) -> ProcessNoise:
    """`given` are the (K, R) modes of a model. The learned ones are what those miss.

    If `fixed`, the number of learned modes and the presence of a diffuse walk stay as they were.
    """
    omega = table.omega
    given = _orthonormal(given)
    rest = table.values
    if given.size:
        rest = rest - rest @ given.astype(np.float32) @ given.T.astype(np.float32)
    floor = last.floor if last.depth else _first_floor(rest, omega, information)
    modes = find_modes(rest, information, omega, floor, (last.rank, last.depth) if fixed else None)
    shapes = (
        np.linalg.qr(np.hstack([given, modes.shapes]))[0][:, given.shape[1] :] if given.size else modes.shapes
    )
    diffuse = bool(last.floor.diffuse) if fixed else None
    floor = fit_floor(rest, information, omega, np.hstack([shapes, given]), modes.series, diffuse)
    model = NoiseModel(floor, rank=shapes.shape[1], depth=len(modes.series))

    directions, spectra = _learn_motion(table, shapes, model.depth, floor.white * information)
    if given.size:
        depth = max(model.depth, 2 * given.shape[1])
        given_directions, given_spectra = _learn_motion(table, given, depth, floor.white * information)
        directions = np.hstack([directions, given_directions])
        spectra = spectra.joined(given_spectra)
    if floor.diffuse:
        diffuse_steps, diffuse_directions = _walks_beside(directions, floor.diffuse * information)
        directions = np.hstack([directions, diffuse_directions])
        spectra = spectra.joined(Spectra.of_walks(diffuse_steps))
    moving = (spectra.steps > _SLOWEST_WALK * omega[0]) | spectra.beyond_walks
    mode_count = int(moving[: model.rank].sum())
    return ProcessNoise(directions[:, moving], spectra.select(moving), mode_count, modes, model)


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """A basis of (K, R) vectors, whatever their sizes. It is half the space at most, so that a floor shows."""
    axes, sizes, _ = np.linalg.svd(ratio(vectors, np.linalg.norm(vectors, axis=0)), full_matrices=False)
    return np.asarray(axes[:, sizes > _DISTINCT][:, : len(vectors) // 2], float)


def _learn_motion(
    table: Table, shapes: np.ndarray, depth: int, white_floor: np.ndarray
) -> tuple[np.ndarray, Spectra]:
    """The independent directions among (K, r) shapes, and how each moves beside a (K,) white floor."""
    along = table.values @ shapes.astype(np.float32)
    steps, rotation = _learn_steps(along, table.omega, depth)
    directions = shapes @ rotation
    noise = 1 + white_floor @ directions**2
    return directions, learn_spectra(along @ rotation, table.omega, table.weights, noise, steps)


def _first_floor(table: np.ndarray, omega: np.ndarray, information: np.ndarray) -> Floor:
    floor = fit_floor(table, information, omega, np.zeros((len(information), 0)), np.zeros((0, 0)))
    modes = find_modes(table, information, omega, floor, None)
    return fit_floor(table, information, omega, modes.shapes, modes.series)


def _walks_beside(directions: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps and directions of walks with (K,) variances, once (K, r) directions are projected out."""
    weighted = variances[:, None] * directions
    coupling = (weighted - directions @ (directions.T @ weighted) / 2) @ directions.T
    steps, others = np.linalg.eigh(np.diag(variances) - coupling - coupling.T)
    return steps, others


def _learn_steps(table: np.ndarray, omega: np.ndarray, resolved: int) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest covariance of r walks' steps, as (r,) variances and (r, r) directions.

    `table` is their (T − 1, r) cosine transform in unit noise. MacKay's fixed point scales the covariance
    by the ratio of the smoothed steps' scatter to what it should be, starting from the first `resolved` rows.
    """
    scaled = table * np.sqrt(omega[:, None], dtype=np.float32)
    first = scaled[:resolved].astype(float)
    steps, directions = _eigen(first.T @ first / len(first))
    for _ in range(_LEARNING_ROUNDS):
        share = 1 / (1 + np.outer(omega.astype(np.float32), (1 / steps).astype(np.float32)))
        smoothed = scaled @ directions.astype(np.float32) * share
        expected = steps * share.sum(axis=0, dtype=float)
        smoothed *= (expected**-0.5).astype(np.float32)
        scatter = (smoothed.T @ smoothed).astype(float)
        factor = matrix_function(scatter, _limited)
        root = directions * np.sqrt(steps)
        steps, directions = _eigen(root @ factor @ root.T)
    return steps, directions


def _limited(factors: np.ndarray) -> np.ndarray:
    return np.clip(factors, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)


def _eigen(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(covariance)
    return floored(values), vectors


def learn_sizes(
    table: np.ndarray, information: np.ndarray, rotation: np.ndarray, groups: np.ndarray, white: float
) -> np.ndarray:
    """(K,) factors on the variance that the prior gives each of the coefficients, by MacKay's fixed point.

    `rotation` takes the table's coordinates to the coefficients over their prior sizes. Those come in (K,)
    groups, the strongest first.
    """
    rows = table[:_SIZE_ROWS].astype(float)
    noise = 1 + white * information

    def signal_share(amounts: np.ndarray) -> np.ndarray:
        return np.asarray(1 / (1 + noise / np.outer(amounts, information)))

    amounts = np.maximum(np.sum(rows**2 - noise, axis=1), 1) / information.sum()
    for _ in range(3):
        share = signal_share(amounts)
        found = np.sum(share * (1 - share) * rows**2 / noise, axis=1)
        amounts *= np.clip(found / share.sum(axis=1), 0.25, 4)
    share = signal_share(amounts)
    means = (share * rows / np.sqrt(np.outer(amounts, information))) @ rotation.T
    return size_factors(np.sum(means**2, axis=0), rotation**2 @ share.sum(axis=0), groups)


def size_factors(squares: np.ndarray, freedom: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(K,) from the estimates' squares over their prior variance, and their degrees of freedom.

    A group that the data do not decide keeps its ratio to the one before it.
    """
    factors = [1.0]
    for square, known in zip(np.bincount(groups, squares), np.bincount(groups, freedom)):
        factors.append((square + _INERTIA * factors[-1]) / (max(known, 0) + _INERTIA))
    return _limited(np.array(factors[1:]))[groups]
