"""What the errors of the fitted field do to β.

The counts fix β + |F|². So an error of the field reaches β through its beat with the field, and through its
square. The static field and the drift's slowest functions can mimic each other, in a band above all. Their
posterior is therefore Laplace's of both together. The drift's other errors follow to first order.
"""

from collections.abc import Iterator

import numpy as np

from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.kernels import Beats, Linear, Squares, main_axes, square_covariance
from estimator_tf.low_rank.numerics.linalg import matrix_function, times_triangle
from estimator_tf.low_rank.terms.slow_drift import SlowDrift
from estimator_tf.low_rank.terms.static import StaticField
from estimator_tf.low_rank.terms.term import Light, Round
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import covariance_of, expand
from hcil_sim.core.scales import ratio

_SIGNS = 32


def fitted_light(now: Round, joint: Round, state: State) -> Light:
    """β's posterior, from a settled round and what `polish` makes of it."""
    observation, pixels, star = now.problem.observation, joint.pixels, now.problem.observation.carriers.star
    ((rows, columns),), slow = joint.parts(StaticField.name), joint.parts(SlowDrift.name)
    on_target = star * ~observation.carriers.of_reference[:, None]
    (shared, own), (forms, mixing) = pixels.free_errors(), _forms(star)
    kept = (np.eye(rows.stop) - pixels.follows[:, rows, rows]).astype(np.float32)
    static = times_triangle(kept @ pixels.parts[-1].fields, pixels.root[columns, columns])
    squares, whole = _squares(static, star), covariance_of(static) + pixels.own_covariance[:, rows, rows]
    del static
    own += pixels.free_covariance + square_covariance(whole, forms[None], mixing) - squares.blocks()
    moving, unseen = _slow_errors(now, joint)
    starlight = np.diagonal(whole, 0, 1, 2) @ star.T + unseen @ on_target.T
    light = Light(now.problem.passes.light(state) - starlight, own, (), np.zeros(len(own)), 0.0)
    light = light.plus(Cause.STATIC_FIELD, Linear(shared[..., columns].copy()), squares)
    slowest = (
        Linear(shared[..., : columns.start].copy()),
        _squares(moving / np.float32(len(slow) ** 0.25), on_target),
    )
    return light.plus(Cause.DRIFT, *slowest, *_beats(now, len(slow)))


def _slow_errors(now: Round, joint: Round) -> tuple[np.ndarray, np.ndarray]:
    """The (N, 2L, K') root of the covariance of the slow drift's error in a mean frame of the target, and the
    (N, 2L) part of its diagonal that P does not hold already.
    """
    (term,) = (each for each in joint.problem.terms if isinstance(each, SlowDrift))
    roots = np.array([joint.pixels.root[columns] for _, columns in joint.parts(term.name)], np.float32)
    roots = np.tensordot(matrix_function(term.products, _root).astype(np.float32), roots, 1)
    fields = now.problem.observation.drift_span.fields
    moving = expand(fields, matrix_function(np.sum(roots @ roots.swapaxes(1, 2), axis=0, dtype=float), _root))
    amounts = term.variances(joint.state)[:, 0] / now.walks.sizes[0] ** 2
    held = expand(fields, now.walks.error_along(amounts, np.diag(term.products)))
    return moving, np.einsum("nak,nak->na", moving, moving) - np.einsum("nak,nak->na", held, held)


def _root(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(values, 0))


def _forms(star: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (F, 2L, 2L) ways in which β's functions weigh the field's square, and their (J, F) amounts."""
    left, sizes, weighings = np.linalg.svd(star, full_matrices=False)
    kept = sizes > 1e-3 * sizes[0]
    return weighings[kept, None] * np.eye(star.shape[1]), (left * sizes)[:, kept]


def _squares(root: np.ndarray, star: np.ndarray) -> Squares:
    """Of a field with that (N, 2L, k) root, along each pixel's main axes."""
    axes, (forms, mixing) = main_axes(covariance_of(root), 2), _forms(star)
    return Squares(
        axes @ root, (axes[:, None] @ forms @ axes[:, None].swapaxes(2, 3)).astype(np.float32), mixing
    )


def _beats(now: Round, count: int) -> Iterator[Beats]:
    """Of the drift's errors beyond the `count` slowest functions.

    The shapes' errors follow the modes. The walks' errors beat with the slow field along each further function,
    and with the dither anew in each frame, for which random signs stand in.
    """
    observation, walks = now.problem.observation, now.walks
    (done, rest), omega = np.split(observation.slow, [count], axis=1), observation.stiffness[count:]
    series = walks.series - done @ (done.T * observation.weights @ walks.series)
    signs = np.random.default_rng(0).choice([-1, 1], (len(series), _SIGNS)) * np.sqrt(
        walks.scale[:, None] / _SIGNS
    )
    slow = ratio(1 / omega @ (walks.steps / (walks.steps + omega[:, None])), np.sum(1 / omega))
    roots = walks.series_root, walks.directions * np.sqrt(slow), walks.directions * np.sqrt(walks.variances)
    forces = now.problem.passes.forces(now.state, np.hstack([series, rest, signs])) / np.float32(
        now.at.dispersion
    )
    patterns = np.einsum("njk,nkar->njar", now.pixels.free_covariance.astype(np.float32), forces, optimize=True)
    for root, own in zip(roots, np.split(patterns, np.cumsum([series.shape[1], len(omega)]), axis=-1)):
        if root.size and own.size:
            fields = expand(observation.drift_span.fields, root)
            axes = main_axes(covariance_of(fields))
            yield Beats(axes @ fields, axes[:, None] @ own)
