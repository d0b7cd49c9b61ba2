"""A joint estimate as the result's datasets, and as the figures that the verdict needs."""

import numpy as np

from estimator_tf.low_rank.estimate import JointEstimate
from estimator_tf.low_rank.outcome import Outcome
from estimator_tf.result import labelled
from hcil_sim.io.bundle import Bundle


def describe(estimate: JointEstimate) -> tuple[Bundle, Bundle, Outcome]:
    """The datasets whose last axis is the pixels, the others, and the outcome."""
    fit, found, frames = estimate.fit, estimate.photometry, estimate.residuals.frames
    observation, terms, usable = fit.observation, fit.observation.terms, fit.observation.usable
    history, trust = observation.history, fit.progress.uncertainty.trust
    shares = observation.exposures * np.isfinite(terms.rolls)
    shares /= shares.sum(axis=1, keepdims=True) + 1e-30
    own = np.einsum("nv,nvw,nw->n", shares, found.own, shares)
    variance = own + np.mean(np.einsum("nv,nvs->ns", shares, found.shared) ** 2, axis=1)
    by_pixel = {
        "incoherent": np.sum(shares * found.light, axis=1),
        "sigma": np.sqrt(variance),
        "converged": fit.progress.converged,
        "views/incoherent": found.light.T,
        "views/covariance": found.own.transpose(1, 2, 0),
        "views/errors": found.shared.T,
    }
    seen = np.where(frames.samples > 0, frames.samples, np.nan)
    others = {
        "views/roll": terms.rolls,
        "views/flux": terms.flux[: terms.views],
        "residuals/chi_square": frames.squares / seen,
        "residuals/level": frames.steady_pull / np.where(frames.samples > 0, frames.steady_information, np.nan),
        "residuals/left_out": observation.dropped,
        **{f"calibration/{name}": values for name, values in estimate.calibration.items()},
    }
    if history.actuator_mask is not None:
        others["calibration/actuator_mask"] = history.actuator_mask

    def typical(squares: np.ndarray, over: np.ndarray | float) -> float:
        return float(np.sqrt(np.median((squares / (over + 1e-100))[usable])))

    outcome = Outcome(
        estimate.residuals,
        usable,
        observation.dropped & ~observation.blank,
        observation.low_samples,
        trust,
        observation.saturated,
        fit.progress.settled,
        history.bands > 1,
        fit.dispersion,
        estimate.missed.noise_ratio,
        dither=float(np.trace(observation.dither.mean(axis=0)) * fit.progress.state.gain**2),
        missed=estimate.missed.intensity + found.uneven,
        white_field=fit.drift_fit.white / history.pixels,
        error=typical(variance - found.inferred, fit.dispersion),
        relative_error=typical(variance, observation.level**2),
        error_over_photon_noise=typical(variance, own),
        dither_penalty=typical(own + found.fitted, own),
        widening=typical(variance * fit.dispersion, variance - found.inferred),
    )
    return labelled(by_pixel, usable, observation.hits), others, outcome
