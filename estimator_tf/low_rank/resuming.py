"""A fit's progress as named arrays, so that an interrupted run goes on from its last round."""

from typing import Any, get_type_hints

import numpy as np

from estimator_tf.low_rank.fit import Progress
from estimator_tf.low_rank.observation import Observation
from hcil_sim.io.bundle import Bundle
from hcil_sim.io.console import log


def pack(observation: Observation, progress: Progress) -> Bundle:
    samples = {f"left_out.{index}": bad for index, bad in enumerate(observation.left_out)}
    return {**_flatten(progress, "progress"), "dropped": observation.dropped, **samples}


def resume(observation: Observation, arrays: Bundle | None) -> Progress | None:
    """The progress, if there is any; the observation loses again what had been left out."""
    if arrays is None:
        return None
    try:
        progress = _rebuild(Progress, arrays, "progress")
        samples = [arrays[f"left_out.{index}"] for index in range(len(observation.blocks))]
    except KeyError:
        return None
    observation.leave_out(arrays["dropped"], samples)
    log.info(f"Resumed after round {progress.rounds}.")
    return progress


def _flatten(record: Any, name: str) -> Bundle:
    if not isinstance(record, tuple):
        return {name: np.asarray(record)}
    parts = (_flatten(getattr(record, field), f"{name}.{field}") for field in get_type_hints(type(record)))
    return {key: values for part in parts for key, values in part.items()}


def _rebuild(kind: Any, arrays: Bundle, name: str) -> Any:
    if kind is np.ndarray:
        return arrays[name]
    if not issubclass(kind, tuple):
        return kind(arrays[name])
    return kind(*(_rebuild(part, arrays, f"{name}.{field}") for field, part in get_type_hints(kind).items()))
