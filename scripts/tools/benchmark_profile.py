"""Where `low-rank` spends its time, and how near its passes come to the rate of a matrix product.

Usage: benchmark_profile HISTORY...
"""

import cProfile
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import estimator_tf
from estimator_tf.compute.sweeps import LocalSweeper
from estimator_tf.diagnostics.verdict import judge
from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.field.drift import smooth_drift
from estimator_tf.low_rank.inference.run import pose
from estimator_tf.low_rank.inference.start import first_state
from estimator_tf.low_rank.inference.steps import moving_step, pixel_posterior, pixel_step
from estimator_tf.low_rank.model.passes import Passes
from estimator_tf.low_rank.uncertainty.fast_drift import with_fast_drift
from estimator_tf.low_rank.uncertainty.field_errors import fitted_light
from estimator_tf.low_rank.uncertainty.posterior import sky_posterior
from estimator_tf.products.detection.matched_filter import detect
from hcil_sim.core.history import History
from hcil_sim.core.jacobian import find_span
from tools.tables import markdown

_PARTS: dict[str, tuple[Callable[..., object], ...]] = {
    "Passes": (Passes.measure,),
    "Schur complements": (pixel_posterior, pixel_step),
    "Drift and phases": (smooth_drift, moving_step),
    "Errors and verdict": (fitted_light, with_fast_drift, sky_posterior, detect, judge),
}


def _fastest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _pass_rate(path: Path) -> tuple[int, float]:
    """K, and the operations per second of B c and its adjoint, over the whole of a pass that makes both."""
    with History(path) as history:
        observation = Observation(history, find_span(history.jacobian()), np.zeros(history.frames, bool))
        state = first_state(problem := pose(observation, LocalSweeper()))

        def one_pass() -> None:
            rolled = np.roll(state.control, np.random.default_rng().integers(1, 10**6), axis=0)
            problem.passes.measure(state._replace(control=rolled), moving=True)

        fields = observation.span.fields
        values = fields.size + observation.drift_span.fields.size
        return fields.shape[-1], 2 * values * history.frames / _fastest(one_pass)


def profile(path: Path) -> dict[str, object]:
    start = time.perf_counter()
    result = (profiler := cProfile.Profile()).runcall(estimator_tf.fit, path)
    whole, spent = time.perf_counter() - start, {entry.code: entry.totaltime for entry in profiler.getstats()}
    shares = {
        name: sum(spent.get(each.__code__, 0) for each in parts) / whole for name, parts in _PARTS.items()
    }
    square, (size, rate) = np.ones((3000, 3000), np.float32), _pass_rate(path)
    best = 2 * len(square) ** 3 / _fastest(lambda: square @ square)
    return {
        "History": path.stem,
        "K": size,
        "Rounds": result.attributes["rounds"],
        **{name: f"{share:.0%}" for name, share in (shares | {"The rest": 1 - sum(shares.values())}).items()},
        "A pass, GFLOP/s": f"{rate / 1e9:.0f}",
        "A matrix product": f"{best / 1e9:.0f}",
    }


if __name__ == "__main__":
    print(markdown([profile(Path(name)) for name in sys.argv[1:]]))
