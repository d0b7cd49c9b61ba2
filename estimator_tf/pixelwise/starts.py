"""Where the optimisers start.

J has local minima, in which the field has the wrong phase for a stretch of frames. The online filter's
lapses lead into them, so a trace whose closed-loop residual is smoothed and shrunk is the safer start.
"""

import numpy as np
import tensorflow as tf
from scipy.ndimage import uniform_filter1d

from estimator_tf.pixelwise.adam import ADAM
from estimator_tf.pixelwise.cost import Problem
from estimator_tf.pixelwise.newton import NEWTON
from estimator_tf.pixelwise.optimizer import Minimum, minimize

_DITHER_WINDOW = 15
_CALM = (0.5, 101)
_RETRIES = ((0.05, 101), (1.0, 301), (0.4, 31))
_DISTINCT_COST = 0.02


def calmed(problem: Problem, field: np.ndarray, shrink: float, window: int) -> np.ndarray:
    """The (T+1, 2, n) field with its closed-loop residual averaged over `window` frames and scaled."""
    control = np.concatenate([problem.control_field[:1], problem.control_field])
    control = uniform_filter1d(control, _DITHER_WINDOW, axis=0)
    return shrink * uniform_filter1d(field + control, window, axis=0) - control


def by_adam(problem: Problem, trace: np.ndarray) -> Minimum:
    return minimize(ADAM, problem, calmed(problem, trace, *_CALM))


def by_newton(problem: Problem, trace: np.ndarray) -> Minimum:
    """The lowest minimum from two starts, and from three more for the pixels where those disagree."""
    best, other = (minimize(NEWTON, problem, start) for start in (calmed(problem, trace, *_CALM), trace))
    doubtful = np.flatnonzero(np.abs(best.cost - other.cost) > _DISTINCT_COST)
    _keep_lower(best, np.arange(len(best.cost)), other)
    for retry in _RETRIES if len(doubtful) else ():
        subset = tf.nest.map_structure(lambda array: array[..., doubtful], problem)
        _keep_lower(best, doubtful, minimize(NEWTON, subset, calmed(subset, best.field[..., doubtful], *retry)))
    return best


def _keep_lower(best: Minimum, pixels: np.ndarray, other: Minimum) -> None:
    lower = other.cost < best.cost[pixels]
    for kept, found in zip(best, other):
        kept[..., pixels[lower]] = found[..., lower]
