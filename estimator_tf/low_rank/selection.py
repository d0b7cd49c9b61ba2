"""Fitting the drift models to convergence, and choosing among them by the data."""

from collections.abc import Callable

import numpy as np

from estimator_tf.low_rank.modal import ModalModel
from estimator_tf.low_rank.photometry import Correction
from estimator_tf.low_rank.tiles import Observation
from hcil_sim.io.console import progress

_TRIAL, _MOST_ROUNDS = 5, 30
_MANY_MODES = 36
_SETTLED_MEDIAN, _SETTLED_MOST, _SETTLED_PIXEL = 0.015, 0.1, 0.3
_SETTLED_SCALE = 1e-3
_PLAINLY_LESS = 0.5


class Candidate:
    """A model, and how far its fit has come. Steps are judged against the errors of the estimate."""

    def __init__(self, name: str, model: ModalModel, usable: np.ndarray) -> None:
        self.name, self.model, self._usable = name, model, usable
        self.rounds, self._done = 0, False
        self.converged = np.zeros(len(usable), bool)

    def run(self, until: int = _MOST_ROUNDS) -> "Candidate":
        with progress(f"Fitting the drift as {self.name}", until - self.rounds) as advance:
            while self.rounds < until and not self._done:
                self._judge(self.model.improve(self.rounds))
                self.rounds += 1
                advance(1)
            advance(until - self.rounds)
        return self

    def _judge(self, step: Correction) -> None:
        moves = step.background / np.sqrt(step.background_variance)
        self.converged, moves = np.abs(moves) < _SETTLED_PIXEL, moves[self._usable]
        self._done = bool(
            self.rounds >= _TRIAL
            and not self.model.growing
            and abs(np.median(moves)) < _SETTLED_MEDIAN
            and np.quantile(np.abs(moves), 0.98) < _SETTLED_MOST
            and abs(step.scale) < max(_SETTLED_SCALE, 0.1 * np.sqrt(step.scale_variance))
        )


def choose(observation: Observation, actuator_modes: Callable[[], np.ndarray]) -> Candidate:
    """Learned modes alone, unless they are many and drifting actuators explain the data plainly better.

    Akaike's criterion alone is not enough: the actuators' walk is cheap in parameters, so it also wins
    on nonlinear optics, where it is the wrong model and biases the estimate.
    """
    usable = observation.samples > 0
    modes = Candidate("modes", ModalModel(observation, None), usable).run()
    if not modes.model.crowded and modes.model.rank < _MANY_MODES:
        return modes
    actuators = Candidate("actuators", ModalModel(observation, actuator_modes()), usable).run(_TRIAL)
    with_walk, without = (each.model.conclude().residuals for each in (actuators, modes))
    cleaner = with_walk.missed.mean() < _PLAINLY_LESS * without.missed.mean()
    return actuators.run() if cleaner and with_walk.criterion < without.criterion else modes
