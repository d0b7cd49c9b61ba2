"""The low-rank estimate: choose a drift model by the data, and turn its fit into result datasets."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from estimator_tf.compute.tensors import join_field, split_field
from estimator_tf.low_rank.linalg import leading_vectors
from estimator_tf.low_rank.modal import Fit
from estimator_tf.low_rank.selection import choose
from estimator_tf.low_rank.tiles import Observation, load_observation
from estimator_tf.result import labelled
from hcil_sim.io.bundle import Bundle
from hcil_sim.io.console import log
from hcil_sim.io.history import History
from hcil_sim.io.prior import Prior

_MOST_ACTUATOR_MODES = 400
_WEAKEST_ACTUATOR_MODE = 0.01
_MOST_PENALTY = 1.5


def estimate_jointly(
    history: History, prior: Prior, save_field: bool
) -> tuple[dict[str, Any], list[str], Iterator[tuple[slice, Bundle]]]:
    """The result's attributes, its warnings, and its datasets a tile at a time."""
    observation = load_observation(history, prior)
    chosen = choose(observation, lambda: _actuator_modes(history, len(observation.level) - history.pixels))
    fit = chosen.model.conclude()
    gain, missed = fit.photometry.gain, float(fit.residuals.missed[: history.pixels].mean())
    gain_sigma = gain * np.sqrt(fit.last_step.scale_variance) / 2
    log.info(
        f"Drift model: {chosen.name}, {fit.rank} learned modes. Jacobian gain: {gain:.4f} ± {gain_sigma:.4f}. "
        f"Unmodelled starlight taken out: {missed:.4f} photons."
    )
    attributes = {
        "drift_model": chosen.name,
        "rank": fit.rank,
        "rounds": chosen.rounds,
        "jacobian_gain": gain,
        "jacobian_gain_sigma": gain_sigma,
        "unexplained_intensity": missed,
        "noise_ratio": fit.residuals.noise_ratio,
    }
    warnings = list(_doubts(observation, fit, chosen.model.crowded))
    return attributes, warnings, _pieces(history, observation, fit, chosen.converged, save_field)


def _doubts(observation: Observation, fit: Fit, crowded: bool) -> Iterator[str]:
    if crowded:
        yield "The drift has more modes than these frames can fit, so σ may be too small. Compare with newton."
    ratios = fit.last_step.background_variance * observation.samples / observation.level
    penalty = np.sqrt(np.median(ratios[observation.samples > 0]))
    if penalty > _MOST_PENALTY:
        yield (
            f"The dither was too weak to tell planet from speckle well: σ is {penalty:.1f} times the photon "
            "noise, and the estimate may be biased by as much as σ. Use a dither as bright as the speckles."
        )


def _actuator_modes(history: History, padding: int) -> np.ndarray:
    """(m, 2, N') fields that equal, independent steps of all actuators excite."""
    rows = split_field(history.jacobian().T).reshape(history.actuators, -1).T
    vectors, values = leading_vectors(rows / np.abs(rows).max(), _MOST_ACTUATOR_MODES)
    modes = (vectors * values / values[0])[:, values > _WEAKEST_ACTUATOR_MODE * values[0]].T
    return np.pad(modes.reshape(len(modes), 2, -1), ((0, 0), (0, 0), (0, padding))).astype(np.float32)


def _pieces(
    history: History, observation: Observation, fit: Fit, converged: np.ndarray, save_field: bool
) -> Iterator[tuple[slice, Bundle]]:
    incoherent = (fit.photometry.background - fit.residuals.missed)[: history.pixels] - history.read_noise**2
    variance = fit.last_step.background_variance * fit.residuals.inflation + fit.residuals.systematic_variance
    for span in observation.spans:
        pixels = slice(span.start, min(span.stop, history.pixels))
        datasets = {
            "incoherent": incoherent[pixels],
            "sigma": np.sqrt(variance[pixels]),
            "converged": converged[pixels],
        }
        if save_field:
            field = join_field(np.asarray(fit.drift(pixels)))
            datasets["field"] = np.concatenate([field[:1], field])
        yield pixels, labelled(datasets, observation.samples[pixels] > 0, observation.hits[pixels])
