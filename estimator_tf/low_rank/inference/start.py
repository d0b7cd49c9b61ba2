"""The first state of a fit."""

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.inference.weights import pixel_weights
from estimator_tf.low_rank.model.state import Measured, Progress, Spread, State
from estimator_tf.low_rank.terms.term import Problem


def first_state(problem: Problem) -> State:
    """Half of each pixel's light is incoherent, and the field is the commands', until the terms say more."""
    observation, priors = problem.observation, {}
    (pixels, depth, _), survey = observation.span.fields.shape, observation.survey
    values = {
        "coefficients": observation.control,
        "local": np.zeros((pixels, depth, observation.slow.shape[1]), np.float32),
        "pixel_gain": np.zeros(pixels),
        "static": np.zeros((pixels, depth)),
        "intensity": np.pad(
            survey.levels / 2, ((0, 0), (0, len(observation.carriers.flux) - observation.carriers.views))
        ),
    }
    for term in problem.terms:
        own, priors[term.name] = term.start(values)
        values |= own
    spread = Spread(0 * observation.dither, np.ones(observation.history.frames, np.float32), 0.0)
    return State(
        values, priors, spread, np.ones(pixels), observation.excluded, Progress(survey.level, survey.level < 0)
    )


def measured(problem: Problem, state: State) -> Measured:
    """What `iterate` takes, from a first state or a stored one."""
    at = problem.passes.measure(state, moving=False)
    if not finite(at):
        raise too_large(problem.observation)
    if state.progress.rounds:
        return at
    weights = pixel_weights(problem.observation, at)
    names = ("misfit", "by_spread", "by_pixel", "fisher")
    sums = at.sums._replace(**{name: (weights / state.weights * getattr(at.sums, name).T).T for name in names})
    return Measured(state._replace(weights=weights), sums, None)


def finite(at: Measured) -> bool:
    """Single precision must also hold the products that a step takes of the sums."""
    return all(
        part.min() > -1e18 and part.max() < 1e18 for part in (at.sums.cost, at.sums.fisher, *(at.moving or ()))
    )


def too_large(observation: Observation) -> Exception:
    return observation.history.fault(
        "its counts or fields are too large to fit",
        "If the loop ran away, use the frames before that (--frames).",
    )
