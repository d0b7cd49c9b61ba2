"""The starlight that the static field's prior would leave in the sky.

A mode of the field with prior variance v, measured with noise n, is estimated at a = v/(v + n) of its size.
Taking off the square of its error makes that good on average over all dark holes. But a bright speckle loses
more than the average, and a dark place less, in the same way in every run on one dark hole. What a bright
speckle loses stays in the sky, in the shape of a planet.

So each pixel gets back what the prior took from its own field, less the average. That costs a little variance,
so it is done only as far as the data decide the mode.
"""

import numpy as np

from estimator_tf.low_rank.inference.polish import Polished
from hcil_sim.core.jacobian import expand

_FADING = 8
"""A mode is restored by a to this power. That adds at most 1/(e (2·8 + 2)), or 2%, to any mode's variance."""
_DRAWS = 64
"""For the average. It is itself a small part of σ where a is near 1."""


def shrunk_starlight(polished: Polished, static_root: np.ndarray) -> np.ndarray:
    """(N, 2L) by how much |s|² is too small, given the (N, 2L, K″) root of its shared error's covariance."""
    joint = polished.posterior
    columns = joint.static_columns
    prior_errors = np.sqrt(joint.schur.parts[-1].variances)
    relative_root = (joint.schur.root[columns, columns] / prior_errors[:, None]).astype(np.float32)

    def kept_by_prior(vectors: np.ndarray) -> np.ndarray:
        """a times each mode of vectors in the root's columns."""
        return np.asarray(vectors - relative_root.T @ (relative_root @ vectors))

    taken = (polished.state.static.amounts / prior_errors) @ relative_root
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(taken), _DRAWS))
    faded = np.column_stack([taken, signs]).astype(np.float32)
    for _ in range(_FADING):
        faded = kept_by_prior(faded)

    from_own_field = polished.state.static.field * expand(static_root, faded[:, 0])
    on_average = np.mean(expand(static_root, signs) * expand(static_root, kept_by_prior(faded[:, 1:])), axis=-1)
    return np.asarray(2 * (from_own_field - on_average))
