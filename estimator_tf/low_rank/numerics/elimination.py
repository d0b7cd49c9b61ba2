"""Eliminating what is each block's own from a Gaussian posterior over many small blocks.

Each of N blocks has q unknowns with a prior, and then J free ones with none. Each of the q is the sum of a
field that the blocks share and, in the first o of them, a part that is the block's own.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.numerics.linalg import traces
from hcil_sim.core.scales import floored

_ROUNDING = 1e-7
"""Of single precision. A free unknown that no sample shows gets this share of the others' information."""


class Elimination(NamedTuple):
    free_covariance: np.ndarray
    """(N, J, J) of the free unknowns, were the rest known."""
    lever: np.ndarray
    """(N, J, q) how far the free unknowns fall as the others rise."""
    reduced: np.ndarray
    """(N, q, q) information, with the free unknowns eliminated."""
    own_prior: np.ndarray
    """(N, o, o) the prior covariance of the own parts."""
    own_covariance: np.ndarray
    """(N, o, o) their posterior covariance, were the shared fields known."""
    follows: np.ndarray
    """(N, o, q) how far the own parts fall as the shared fields rise."""
    information: np.ndarray
    """(N, q, q) on the shared fields, with the own parts eliminated too."""

    @property
    def own_rows(self) -> slice:
        return slice(self.own_prior.shape[1])


def eliminate(fisher: np.ndarray, free_count: int, own_prior: np.ndarray) -> Elimination:
    """From the (N, q + J, q + J) information, J, and the (N, o, o) prior covariance of the own parts."""
    free = slice(-free_count, None)
    others = slice(-free_count)
    least = _ROUNDING * floored(traces(fisher[:, free, free]), 1e-20)
    free_covariance = np.linalg.inv(fisher[:, free, free] + least[:, None, None] * np.eye(free_count))
    lever = free_covariance @ fisher[:, free, others]
    reduced = fisher[:, others, others] - fisher[:, others, free] @ lever

    own = slice(own_prior.shape[1])
    own_covariance = own_prior @ np.linalg.inv(np.eye(own.stop) + reduced[:, own, own] @ own_prior)
    follows = own_covariance @ reduced[:, own]
    information = reduced - reduced[..., own] @ follows
    return Elimination(free_covariance, lever, reduced, own_prior, own_covariance, follows, information)
