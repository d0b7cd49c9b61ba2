"""What an unknown of the fit may do. A term overrides the parts that concern it.

A step goes to the minimum of a quadratic model under a freshly learned prior. There the prior's slope is minus
the model's, and the prior is convex. So that slope times the step bounds the rise of the prior's cost.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.passes import Passes
from estimator_tf.low_rank.model.state import Measured, Spread, State
from estimator_tf.low_rank.numerics.kernels import Kernel
from estimator_tf.low_rank.numerics.schur import Schur, Shared, Solution
from estimator_tf.low_rank.numerics.smoother import WalkPosterior
from estimator_tf.record import Cause
from hcil_sim.core.bundle import Bundle


class Step(NamedTuple):
    changes: Mapping[str, np.ndarray]
    """Of the state's values."""
    prior_rise: float
    priors: Mapping[str, Any]
    """Those that were learned."""
    spread: Spread

    def joined(self, changes: Mapping[str, np.ndarray], prior_rise: float, **priors: Any) -> "Step":
        summed = {
            name: self.changes[name] + new if name in self.changes else new for name, new in changes.items()
        }
        return Step(
            {**self.changes, **summed}, self.prior_rise + prior_rise, {**self.priors, **priors}, self.spread
        )


class Rows(NamedTuple):
    """A term's d rows of each pixel's system."""

    values: np.ndarray
    """(N, d) less their prior's mean."""
    shared: Shared
    own: np.ndarray | None = None
    """(N, d, d) the prior covariance of a part that is the pixel's own. Only the first terms may have one."""


@dataclass
class Round:
    """What the terms' steps in one round may read, each after those before it in the list."""

    problem: "Problem"
    at: Measured
    pixels: Schur
    """The posterior of each pixel's unknowns."""
    values: np.ndarray
    """(N, q) theirs, less their prior's mean, when the round began."""
    owners: list[str]
    """The term to which each of that posterior's shared parts belongs."""
    field_information: np.ndarray = field(init=False)
    """(N, 2L, 2L) in a mean frame."""
    walks: WalkPosterior = field(init=False)
    """That of the moving field's leading coefficients."""

    def parts(self, name: str) -> list[tuple[slice, slice]]:
        """The rows and the columns of each of a term's parts."""
        found = zip(self.owners, self.pixels.parts, self.pixels.columns)
        return [(part.rows, columns) for owner, part, columns in found if owner == name][::-1]

    @property
    def state(self) -> State:
        return self.at.state


class Light(NamedTuple):
    """The posterior of β, as the terms build it up."""

    mean: np.ndarray
    """(N, J)."""
    own: np.ndarray
    """(N, J, J) covariance of the pixel's photon noise, and of other errors that are its own."""
    shared: tuple[tuple[Cause, Kernel], ...]
    """The covariances of the rest of the error, which pixels share."""
    inferred: np.ndarray
    """(N,) the part of the variance that allows for missed starlight."""
    missed: float
    """The mean starlight that the model lacked, and that was taken out."""
    instrumental: np.ndarray | float = 0.0
    """(N,) the part of the first view's own variance that the instrument's calibration makes."""

    def plus(self, cause: Cause, *kernels: Kernel) -> "Light":
        return self._replace(shared=(*self.shared, *((cause, kernel) for kernel in kernels)))


class Findings(NamedTuple):
    """What a term adds to the result."""

    datasets: Bundle = {}
    attributes: Mapping[str, Any] = {}
    faults: tuple[str, ...] = ()
    """Warnings, which are given unless another cause explains them."""
    gain: float = 1.0
    gain_variance: float = 0.0
    """Its factor on the Jacobian's overall gain, and what it adds to that gain's relative variance."""


class Term:
    """It is made once for an observation, and holds nothing that changes."""

    name = ""
    """Of its prior in the state."""
    proportional: tuple[str, ...] = ()
    """Those of its values that a gain on the moving field scales."""

    def __init__(self, observation: Observation) -> None:
        self.observation = observation

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        """Its first values, given those of the terms before it, and its first prior."""
        return {}, ()

    def in_use(self, state: State) -> tuple[bool, ...]:
        """Which of its optional parts the data have asked for."""
        return ()

    def response(self, state: State, response: np.ndarray) -> np.ndarray:
        """The (K, A) response to the commands, as it changes it."""
        return response

    def delayed(self, state: State, series: np.ndarray) -> np.ndarray:
        """(T, k) as the mirrors follow a series of commands."""
        return series

    def commanded(self, state: State, coefficients: np.ndarray) -> np.ndarray:
        """The commands' (T, K) coefficients, with what it adds to them in ways that change over the run."""
        return coefficients

    def rows(self, state: State) -> list[Rows]:
        """Its parts of the pixels' system. The rows follow the terms' order."""
        return []

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        """With its share of that system's solution."""
        return step

    def moving_step(self, now: Round, step: Step) -> Step:
        """With its own step, if it moves the field in time."""
        return step

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        """What it does to the light and its error, and what it reports."""
        return light, Findings()


class Problem(NamedTuple):
    """All that stays the same from round to round."""

    observation: Observation
    passes: Passes
    terms: tuple[Term, ...]

    def response(self, state: State) -> np.ndarray:
        """(K, A) the coefficients per unit command, with all that the terms have learned."""
        response = self.observation.span.response
        for term in self.terms:
            response = term.response(state, response)
        return response

    def coefficients(self, state: State, response: np.ndarray) -> np.ndarray:
        """(T, K) of the commands under a (K, A) response, as the mirrors follow them."""
        series = self.observation.coefficients(response)
        for term in self.terms:
            series = term.delayed(state, series)
        return series

    def in_use(self, state: State) -> list[tuple[bool, ...]]:
        return [term.in_use(state) for term in self.terms]


def least_variance(now: Round, worth: float) -> float:
    """That of a relative error of the dither's field whose light is `worth` times the photon noise."""
    observation = now.problem.observation
    noise = np.sqrt(np.median(now.pixels.free_covariance[observation.survey.usable, 0, 0]))
    dither = now.state.values["gain"] ** 2 * np.trace(observation.dither.mean(axis=0))
    return float(worth * noise / dither) if dither else np.inf


def pixel_gradient(at: Measured) -> np.ndarray:
    """(N, p) by each pixel's unknowns. A gain on the field also scales the walks' share of P."""
    gradient = at.sums.by_pixel.copy()
    gain = sum(at.state.values[name].shape[1] for name in ("intensity", "static"))
    gradient[:, gain] += at.state.spread.walk_share * at.sums.by_spread
    return gradient / at.dispersion
