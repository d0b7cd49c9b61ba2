"""A joint problem small enough to write out densely."""

import contextlib

import numpy as np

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
    with in_memory("the history") as file:
        HISTORY.stamp(file, HISTORY.version)
        file.update(datasets() | changes)
        with History(file) as history:
            observation = Observation(history, find_span(history.jacobian()), np.zeros(history.frames, bool))
            problem = pose(observation, LocalSweeper())
            at = measured(problem, first_state(problem))
            for _ in range(rounds):
                at = iterate(problem, at)
            yield problem, at


def cost(problem, state, **values):
    """The objective's first sum, with some values replaced."""
    return (
        state.weights
        @ problem.passes.measure(state._replace(values={**state.values, **values}), False).sums.cost
    )


def term(problem, name):
    return next(each for each in problem.terms if each.name == name)
