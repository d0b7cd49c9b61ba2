"""What the drift's errors beyond its slowest functions do to β, to first order."""

from collections.abc import Iterator

import numpy as np

from estimator_tf.low_rank.field.slow_drift import slow_count
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Beats, main_axes
from estimator_tf.low_rank.numerics.linalg import field_root
from estimator_tf.low_rank.terms.term import Round
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import covariance_of, expand
from hcil_sim.core.scales import ratio

_SIGNS = 32
"""Random series that stand in for the dither."""


def with_fast_drift(now: Round, light: LightPosterior) -> LightPosterior:
    observation = now.problem.observation
    errors = list(_errors(now))
    forces = now.problem.passes.forces(now.state, np.hstack([functions for functions, _ in errors]))
    covariance = now.pixels.blocks.free_covariance[:, : observation.carriers.reported]
    to_light = (covariance / now.at.dispersion).astype(np.float32)
    all_patterns = np.einsum("njk,nkar->njar", to_light, forces, optimize=True)
    ends = np.cumsum([functions.shape[1] for functions, _ in errors])
    for (_, root), patterns in zip(errors, np.split(all_patterns, ends[:-1], axis=-1)):
        if root.size and patterns.size:
            light = light.plus(Cause.DRIFT, _beats(observation.drift_span.fields, root, patterns))
    return light


def _errors(now: Round) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(T, r) functions of time, and the (K′, k) root of the covariance of the error along each of them."""
    observation = now.problem.observation
    drift = now.drift
    process = drift.process
    count = slow_count(observation)
    polished, further = np.split(observation.slow_functions, [count], axis=1)

    # The shapes' errors follow the modes.
    along_polished = polished.T * observation.frame_weights @ drift.series
    yield drift.series - polished @ along_polished, drift.series_root

    # The walks' errors beat with the slow field along each further function.
    omega = observation.stiffness[count:]
    signal = process.spectra.variances(omega)
    by_function = signal / (1 + signal)
    yield further, process.directions * np.sqrt(ratio(1 / omega @ by_function, np.sum(1 / omega)))

    # They beat with the dither anew in each frame, for which random signs stand in.
    signs = np.random.default_rng(0).choice([-1, 1], (len(drift.scale), _SIGNS))
    yield signs * np.sqrt(drift.scale[:, None] / _SIGNS), process.directions * np.sqrt(drift.variances)


def _beats(span: np.ndarray, root: np.ndarray, patterns: np.ndarray) -> Beats:
    root = root.astype(np.float32)
    # A wide root is cheaper once it is made triangular.
    fields = field_root(span, root @ root.T) if 2 * root.shape[1] > len(root) else expand(span, root)
    axes = main_axes(covariance_of(fields))
    return Beats(axes @ fields, axes[:, None] @ patterns)
