"""The drift along its slowest functions of time, with every coefficient free, stepped with the pixels.

Where the dither hardly reaches, the counts show only the beat of the static field with this drift, so the two
can mimic each other. A step of both costs as much as several rounds, so only a settled fit takes it.

Each function's prior has the drift's sizes, and a variance between the function's own and that of a walk.
"""

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import Drift, SlowDrift
from estimator_tf.low_rank.numerics.linalg import row_squares
from estimator_tf.low_rank.numerics.process_noise import size_factors
from hcil_sim.core.jacobian import octaves
from hcil_sim.core.scales import floored

_UNKNOWNS_PER_WAVELENGTH = 600
"""The work goes as the cube of their number. On the HCIL this allows one function, or two in a band."""
_MOST_WAVELENGTHS = 5
_MOST_FUNCTIONS = 12
"""They hold 95% of a walk. Only a span of 50 dimensions for each wavelength gets so many."""


def slow_count(observation: Observation) -> int:
    """r."""
    unknowns = _UNKNOWNS_PER_WAVELENGTH * min(observation.history.bands, _MOST_WAVELENGTHS)
    most = min(_MOST_FUNCTIONS, len(observation.stiffness))
    return int(np.clip(unknowns // len(observation.drift_span.sizes), 1, most))


def slow_functions(observation: Observation) -> np.ndarray:
    """(T, r), with no mean on the target."""
    return observation.centred(observation.slow_functions[:, : slow_count(observation)])


def slow_products(observation: Observation) -> np.ndarray:
    """(r, r) their mean products on the target."""
    functions = slow_functions(observation)
    weights = np.where(observation.on_reference, 0, observation.frame_weights)
    return np.asarray(functions.T * weights @ functions / weights.sum())


def freed(observation: Observation, drift: Drift) -> Drift:
    """The same drift, with its slow part as unknowns of their own."""
    readout = observation.slow_functions[:, : slow_count(observation)].T * observation.frame_weights
    amounts = readout @ drift.coefficients
    return drift._replace(slow=_with_prior(observation, drift, amounts, np.ones(amounts.shape[1])))


def learned(observation: Observation, drift: Drift, amounts: np.ndarray, freedom: np.ndarray) -> SlowDrift:
    """The new (r, K′) amounts, with the prior that they and their (r, K′) freedom make likeliest."""
    squares = np.sum(amounts**2 / drift.slow.variances, axis=0)
    factors = size_factors(squares, freedom.sum(axis=0), octaves(observation.drift_span.sizes))
    return _with_prior(observation, drift, amounts, drift.slow.factors * factors)


def _with_prior(observation: Observation, drift: Drift, amounts: np.ndarray, factors: np.ndarray) -> SlowDrift:
    squares = drift.process.sizes**2
    omega = observation.stiffness[: len(amounts)]
    energies = row_squares(amounts) / squares.sum()
    as_a_walk = np.mean(energies * omega) / omega
    return SlowDrift(amounts, np.outer(floored((energies + as_a_walk) / 2), squares * factors), factors)


def log_prior(slow: SlowDrift) -> float:
    """Less a constant."""
    return -float(np.sum(slow.amounts**2 / slow.variances)) / 2
