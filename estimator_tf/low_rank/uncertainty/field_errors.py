"""What the errors of the fitted field do to β.

The counts fix β + |F|². So an error of the field reaches β through its beat with the field, and through its
square. The static field and the drift's slowest functions can mimic each other, in a band above all. Their
posterior is therefore Laplace's of both together. `fast_drift` adds the drift's other errors.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.field.pixels import PixelPosterior
from estimator_tf.low_rank.field.slow_drift import slow_products
from estimator_tf.low_rank.inference.polish import Polished
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Linear, Squares, main_axes, square_covariance
from estimator_tf.low_rank.numerics.linalg import (
    diagonals,
    field_covariances,
    field_root,
    row_squares,
    square_root,
    times_triangle,
)
from estimator_tf.low_rank.terms.term import Round
from estimator_tf.low_rank.uncertainty.shrinkage import shrunk_starlight
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import covariance_of


class _MainPart(NamedTuple):
    """Of a field's error: what lies along each pixel's main axes, which hold most of its square's variance."""

    axes: np.ndarray
    """(N, d, 2L)."""
    root: np.ndarray
    """(N, d, k)."""

    @classmethod
    def of(cls, root: np.ndarray) -> "_MainPart":
        axes = main_axes(covariance_of(root), 2)
        return cls(axes, axes @ root)

    def squares(self, star: np.ndarray) -> Squares:
        forms, mixing = _forms(star)
        along_axes = self.axes[:, None] @ forms @ self.axes[:, None].swapaxes(2, 3)
        return Squares(self.root, along_axes.astype(np.float32), mixing)


def fitted_light(now: Round, polished: Polished) -> LightPosterior:
    """β's posterior, from a settled round and what `polish` makes of it."""
    carriers = now.problem.observation.carriers
    joint = polished.posterior
    rows = joint.at.layout.static
    columns = joint.static_columns
    slow_count = joint.at.layout.slow_count

    static_root = _static_root(joint)
    static_covariance = covariance_of(static_root) + joint.blocks.own_covariance[:, rows, rows]
    starlight = diagonals(static_covariance) + shrunk_starlight(polished, static_root)
    static_error = _MainPart.of(static_root)
    del static_root
    slow_error, slow_beyond_spread = _slow_errors(now, joint)
    mean = polished.state.incoherent(carriers.star)
    mean -= starlight @ carriers.star.T + slow_beyond_spread @ carriers.target_star.T

    beats_root, own_beats = joint.schur.free_errors(carriers.reported)
    forms, mixing = _forms(carriers.star)
    all_squares = square_covariance(static_covariance, forms[None], mixing)
    own_squares = all_squares - static_error.squares(carriers.star).blocks()
    light = LightPosterior(
        mean=mean,
        own=joint.blocks.free_covariance + own_beats + own_squares,
        photons=now.pixels.blocks.free_covariance,
        shared=(),
        inferred=np.zeros(len(mean)),
        instrumental=np.zeros(len(mean)),
    )
    static_squares = static_error.squares(carriers.star[: carriers.reported])
    light = light.plus(Cause.STATIC_FIELD, Linear(beats_root[..., columns].copy()), static_squares)
    # The slow error is the sum of independent ones along each function, so its square varies less.
    slow_squares = slow_error.squares(carriers.target_star[: carriers.reported] / np.sqrt(slow_count))
    slow_beats = Linear(beats_root[..., : columns.start].copy())
    return light.plus(Cause.DRIFT, slow_beats, slow_squares)


def _static_root(joint: PixelPosterior) -> np.ndarray:
    """(N, 2L, K″) of the covariance of the static field's error that pixels share."""
    rows = joint.at.layout.static
    columns = joint.static_columns
    left_by_remainder = (np.eye(rows.stop) - joint.blocks.follows[:, rows, rows]).astype(np.float32)
    return times_triangle(left_by_remainder @ joint.schur.parts[-1].fields, joint.schur.root[columns, columns])


def _slow_errors(now: Round, joint: PixelPosterior) -> tuple[_MainPart, np.ndarray]:
    """The slow drift's error in a mean frame of the target, and the (N, 2L) variances that P lacks of it."""
    observation = now.problem.observation
    fields = observation.drift_span.fields
    products = slow_products(observation)
    by_function = np.array([joint.schur.root[columns] for columns in joint.slow_columns], np.float32)
    independent = np.tensordot(square_root(products).T.astype(np.float32), by_function, 1)
    covariance = np.sum([root @ root.T for root in independent], axis=0, dtype=float)
    slow_root = field_root(fields, covariance)

    amounts = joint.at.state.drift.slow.variances[:, 0] / now.drift.process.sizes[0] ** 2
    in_spread = now.drift.error_along(amounts, np.diag(products))
    spread_variances = diagonals(field_covariances(fields, in_spread @ in_spread.T))
    return _MainPart.of(slow_root), row_squares(slow_root) - spread_variances


def _forms(star: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (F, 2L, 2L) ways in which β's functions weigh the field's square, and their (J, F) amounts."""
    amounts, sizes, weighings = np.linalg.svd(star, full_matrices=False)
    distinct = sizes > 1e-3 * sizes[0]
    return weighings[distinct, None] * np.eye(star.shape[1]), (amounts * sizes)[:, distinct]
