"""Fitting the drift models to convergence, and choosing among them by the data."""

from collections.abc import Callable, Mapping

import numpy as np

from estimator_tf.low_rank.model import Model
from estimator_tf.low_rank.photometry import Correction
from hcil_sim.io.console import progress

_FIRST_LOOK, _TRIAL, _MOST_ROUNDS = 3, 5, 30
_SETTLED_MEDIAN, _SETTLED_MOST, _SETTLED_PIXEL = 0.015, 0.1, 0.3
_SETTLED_SCALE = 1e-3


class Candidate:
    """A model, and how far its fit has come. Steps are judged against the errors of the estimate."""

    def __init__(self, name: str, model: Model, usable: np.ndarray) -> None:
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
        import os
        if os.environ.get("V"): print(self.rounds, getattr(self.model,"_rank",0), self.model.crowded, self.model._photometry.gain, np.median(moves), np.quantile(np.abs(moves), 0.98))
        self._done = bool(
            self.rounds >= _TRIAL
            and not self.model.growing
            and abs(np.median(moves)) < _SETTLED_MEDIAN
            and np.quantile(np.abs(moves), 0.98) < _SETTLED_MOST
            and abs(step.scale) < max(_SETTLED_SCALE, 0.1 * np.sqrt(step.scale_variance))
        )


def choose(models: Mapping[str, Callable[[], Model]], usable: np.ndarray) -> Candidate:
    """The first model if it has room for the drift; otherwise the best by Akaike's criterion after a trial.

    Each further model is tried only while all before it are crowded.
    """
    tried: list[Candidate] = []
    for name, make in models.items():
        tried.append(Candidate(name, make(), usable).run(_FIRST_LOOK))
        if not tried[-1].model.crowded and not tried[-1].run(_TRIAL).model.crowded:
            break
    if len(tried) == 1:
        return tried[0].run()
    return min(tried, key=lambda candidate: candidate.run(_TRIAL).model.conclude().residuals.criterion).run()
