"""Prior variances that are learned together, by the evidence.

k amounts have independent normal priors. Their variances are a sum of envelopes, each with a factor θ ≥ 0. The
envelopes come in groups, and a group is used only if the data ask for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import chi_square_significance, threshold

_FALSE_GROUP = 0.01
"""The chance that noise brings in a group. That widens the errors by about as much as they are uncertain."""
_MOST_STEPS = 20
_SETTLED = 0.1
"""In χ². A step that promises less moves each factor by under a third of its error."""
_SWEEPS = 100


class Group(NamedTuple):
    envelopes: np.ndarray
    """(j, k) not negative."""
    always: bool = False
    """Whether it is used without a test."""
    most: float = np.inf
    """Of each factor."""


class Learned(NamedTuple):
    variances: np.ndarray
    """(groups, k) what each group gives each amount."""
    cost: float
    """In χ²: the thresholds that the groups in use had to pass."""
    significances: np.ndarray
    """(groups,) in σ, with which each came into use, whether it had to pass a test or not. 0 if it did not."""


class _Evidence(NamedTuple):
    """Under some prior variances."""

    gain: float
    """Twice its logarithm, over that without any."""
    pull: np.ndarray
    """(k,) the weighted data along each amount's function, with the prior among the errors."""
    information: np.ndarray
    """(k, k) likewise; the covariance of the pull."""

    @classmethod
    def under(cls, variances: np.ndarray, information: np.ndarray, pull: np.ndarray) -> "_Evidence":
        used = np.flatnonzero(variances)
        if not len(used):
            return cls(0.0, pull, information)
        sizes = np.sqrt(variances[used])
        rows = sizes[:, None] * information[used]
        lower = cholesky(np.eye(len(used)) + rows[:, used] * sizes, lower=True, check_finite=False)
        rows = solve_triangular(lower, rows, lower=True, check_finite=False)
        white = solve_triangular(lower, sizes * pull[used], lower=True, check_finite=False)
        gain = white @ white - 2 * np.log(np.diag(lower)).sum()
        return cls(float(gain), pull - white @ rows, information - rows.T @ rows)

    def significance(self, envelopes: np.ndarray) -> float:
        """In σ, of the envelope that the data ask for most. Its weighted sum of squares is nearly a χ²."""
        used = np.flatnonzero(envelopes.any(axis=0))
        envelopes = envelopes[:, used]
        information = self.information[np.ix_(used, used)]
        found = envelopes @ self.pull[used] ** 2
        expected = envelopes @ np.diag(information)
        spread = np.sum(envelopes @ information**2 * envelopes, axis=1)
        scale = ratio(expected, spread)
        seen = scale > 0
        pairs = zip((scale * found)[seen], (scale * expected)[seen])
        sigmas = [chi_square_significance(value, freedom) for value, freedom in pairs]
        if np.isinf(max(sigmas, default=0)):  # Past the range of a chance, the larger excess wins.
            return float(40 + np.max((scale * (found - expected))[seen] / np.sqrt((scale * expected)[seen])))
        return max(sigmas, default=0.0)


def learn_variances(information: np.ndarray, pull: np.ndarray, groups: Sequence[Group]) -> Learned:
    """From the (k, k) information on the amounts, and the (k,) weighted data along them."""
    envelopes = np.vstack([group.envelopes for group in groups])
    owners = np.repeat(np.arange(len(groups)), [len(group.envelopes) for group in groups])
    most = np.array([group.most for group in groups])[owners]
    limits = np.array([threshold(_FALSE_GROUP, len(group.envelopes)) for group in groups])
    always = np.array([group.always for group in groups])
    in_use = always.copy()
    at_first = _Evidence(0.0, pull, information)
    significances = np.zeros(len(groups))
    for index in np.flatnonzero(always).tolist():
        significances[index] = at_first.significance(groups[index].envelopes)
    factors = np.zeros(len(envelopes))
    while True:
        free = in_use[owners]
        if free.any():
            factors[free] = _likeliest(information, pull, envelopes[free], factors[free], most[free])
        waiting = np.flatnonzero(~in_use)
        if not len(waiting):
            break
        evidence = _Evidence.under(factors @ envelopes, information, pull)
        margins = [evidence.significance(groups[index].envelopes) - limits[index] for index in waiting.tolist()]
        if max(margins) < 0:
            break
        newcomer = waiting[np.argmax(margins)]
        in_use[newcomer] = True
        significances[newcomer] = limits[newcomer] + max(margins)
    variances = np.array([(factors * (owners == index)) @ envelopes for index in range(len(groups))])
    tested = variances.any(axis=1) & ~always
    return Learned(variances, float(np.sum(limits[tested] ** 2)), significances)


def _likeliest(
    information: np.ndarray, pull: np.ndarray, envelopes: np.ndarray, factors: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """By Fisher's scoring from the (j,) factors given. A step that lowers the evidence is halved."""
    used = np.flatnonzero(envelopes.any(axis=0))
    envelopes = envelopes[:, used]
    information = information[np.ix_(used, used)]
    pull = pull[used]
    evidence = _Evidence.under(factors @ envelopes, information, pull)
    step = None
    for _ in range(_MOST_STEPS):
        if step is None:
            slope = envelopes @ (evidence.pull**2 - np.diag(evidence.information))
            curvature = envelopes @ evidence.information**2 @ envelopes.T
            step = _bounded_step(slope, curvature, -factors, most - factors)
        if slope @ step - step @ curvature @ step / 2 < _SETTLED:
            break
        trial = np.maximum(factors + step, 0)
        trial_evidence = _Evidence.under(trial @ envelopes, information, pull)
        if trial_evidence.gain > evidence.gain:
            factors = trial
            evidence = trial_evidence
            step = None
        else:
            step = step / 2
    return factors


def _bounded_step(slope: np.ndarray, curvature: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """To the maximum of a quadratic within bounds, one coordinate at a time."""
    step = np.zeros(len(slope))
    for _ in range(_SWEEPS):
        for index in np.flatnonzero(np.diag(curvature) > 0):
            change = (slope[index] - curvature[index] @ step) / curvature[index, index]
            step[index] = min(max(step[index] + change, least[index]), most[index])
    return step
