"""A joint problem small enough to write out densely."""

import contextlib

import numpy as np
from scipy.linalg import block_diag

from estimator_tf.compute.sweeps import LocalSweeper
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.inference.iterate import iterate
from estimator_tf.low_rank.inference.run import pose
from estimator_tf.low_rank.inference.start import first_state, measured
from hcil_sim.core.hdf5 import in_memory
from hcil_sim.core.history import HISTORY, History
from hcil_sim.core.jacobian import find_span
from synthetic import complex_normal


def datasets(frames=64, pixels=12, bands=2, seed=0):
    generator = np.random.default_rng(seed)
    jacobian = complex_normal(generator, bands, pixels, 9)
    drift = np.cumsum(generator.standard_normal((frames, 1)), axis=0) * 0.1 * generator.standard_normal(9)
    commands = generator.standard_normal((frames, 9)) - drift
    field = complex_normal(generator, bands, pixels, 1) + jacobian @ (commands + drift).T
    return {
        "counts": generator.poisson(5 + np.sum(np.abs(field) ** 2, axis=0).T),
        "commands": commands,
        "jacobian": jacobian,
        "dark_current": 1.0,
        "wavelengths": 1 + 0.05 * np.arange(bands),
        "actuator_mask": np.ones((1, 3, 3)),
    }


@contextlib.contextmanager
def posed(rounds=0, **changes):
    """The problem, and where the fit stands after some rounds."""
    with observed(datasets() | changes) as observation:
        problem = pose(observation, LocalSweeper())
        at = measured(problem, first_state(problem))
        for _ in range(rounds):
            at = iterate(problem, at)
        yield problem, at


@contextlib.contextmanager
def observed(given):
    with in_memory("the history") as file:
        HISTORY.stamp(file, HISTORY.version)
        file.update({name: values for name, values in given.items() if values is not None})
        with History(file) as history:
            yield Observation(history, find_span(history.jacobian()), np.zeros(history.frames, bool))


def cost(problem, state):
    """The objective's first sum."""
    return state.weights @ problem.passes.measure(state).sums.cost


def term(problem, kind):
    return next(each for each in problem.terms if isinstance(each, kind))


def dark_hole(bands=1, dig=0, frames=96, pixels=14, seed=0):
    """Speckles that outshine the dither, so that the field's errors matter. `dig` frames come first."""
    generator = np.random.default_rng(seed)
    common, slope = complex_normal(generator, 2, pixels, 6) / np.sqrt(6 * bands)
    colours = np.arange(bands) - (bands - 1) / 2
    jacobian = common + 0.5 * colours[:, None, None] * slope
    reference = np.arange(frames) < dig
    flux = np.where(reference, 4.0, 1.0)
    drift = np.cumsum(generator.standard_normal((frames, 2)), axis=0) @ generator.normal(0, 0.3, (2, 6))
    commands = 3 * generator.standard_normal((frames, 6)) - drift
    field = jacobian @ (6 * complex_normal(generator, 6, 1) + (commands + drift).T)
    starlight = flux[:, None] * np.sum(np.abs(field) ** 2, axis=0).T
    given = {"counts": generator.poisson(starlight + 10), "commands": commands, "dark_current": 10.0}
    if bands == 1:
        given["jacobian"] = jacobian[0]
    else:
        given |= {"jacobian": jacobian, "wavelengths": 1 + 0.05 * colours}
    return given | ({"reference": reference, "flux": flux} if dig else {})


def dense_field(observation, state):
    """(N, 2L, T) F − s and F, in double precision."""
    moving = observation.span.fields.astype(float) @ state.coefficients().T
    moving += state.drift.own_walk.amounts @ observation.slow_functions.T
    moving *= np.exp(state.gains.by_pixel)[:, None, None]
    return moving, moving + state.static.field[..., None]


def dense_counts(observation, state):
    """The (N, T) mean and variance of μ, for frames of unit exposure and no filter."""
    _, field = dense_field(observation, state)
    flux = observation.history.conditions.flux
    covariance = state.spread.covariance[..., None] * state.spread.scale
    incoherent = state.incoherent(observation.carriers.star) @ observation.carriers.values.T
    mean = incoherent + flux * (np.sum(field**2, axis=1) + np.einsum("naat->nt", covariance))
    beat = 4 * np.einsum("nat,nabt,nbt->nt", field, covariance, field)
    return mean, flux**2 * (beat + 2 * np.sum(covariance**2, axis=(1, 2)))


def dense_static_prior(problem, state):
    """(2L N, 2L N) covariance."""
    basis = problem.static_basis
    fields = basis.fields.reshape(state.static.field.size, -1).astype(float)
    own = block_diag(*basis.remainder_covariance(state.static.prior))
    return fields * basis.variances(state.static.prior) @ fields.T + own
