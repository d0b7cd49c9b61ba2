"""The figures of a joint fit by which the verdict goes."""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.estimate import JointEstimate
from estimator_tf.low_rank.field.drift import white_intensity
from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.terms.term import Round
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import ratio


class Outcome(NamedTuple):
    first_frame: int
    """Of the history's file."""
    residuals: Residuals
    usable: np.ndarray
    """(N,) pixels with samples."""
    dropped: np.ndarray
    """(T,) frames that the fit left out."""
    flared: bool
    """Whether those are brighter than the rest."""
    low_samples: np.ndarray
    """(T,) samples left out for being far too low."""
    high_samples: np.ndarray
    """(2, m) the frames and pixels of those left out for being far too high."""
    weights: np.ndarray
    """(N,) of the pixels."""
    starlight: np.ndarray
    """(N,) the mean intensity of the speckles on the target."""
    faults: list[str]
    """Those that the terms report."""
    saturated: np.ndarray
    """(N,) the share of the samples that are."""
    settled: bool
    broadband: bool
    dispersion: float
    noise_ratio: float
    dither: float
    """Its mean intensity."""
    missed: float
    """The mean starlight that was found by its beat or by the pixels' own gains, and taken out."""
    unresolved: float
    """The mean light of the drift that the fit could not follow, and has allowed for."""
    white_field: float
    """The mean intensity of an unmodelled field in the span that is new in every frame."""
    white_light: np.ndarray
    """(N,) that of the drift's modes which are so."""
    error: float
    """The median pixel's σ, before any widening."""
    relative_error: float
    """The median pixel's σ over its mean count."""
    error_over_photon_noise: float
    dither_penalty: float
    """The same without what jitter and missed starlight add."""
    penalties: np.ndarray
    """(N,) each pixel's own."""
    widening: float
    """The median factor on σ for residuals that are too large."""
    mended: list[str]
    """Faults of the camera that the fit has shown and undone."""
    resampled: bool
    """Whether that has mixed neighbouring pixels. It holds less well at the dark hole's edge."""
    rescaled: bool
    """Whether it has divided the counts by a factor."""
    noise_changed: bool
    """Whether it has changed the counts' variance."""


def outcome_of(estimate: JointEstimate) -> Outcome:
    now = estimate.last
    light = estimate.light
    own = estimate.sky.photon_variance
    observation = now.problem.observation
    state = now.state
    dispersion = now.at.dispersion
    survey = observation.survey
    variance = estimate.by_pixel["sigma"] ** 2
    dropped = state.excluded.frames & ~observation.blank

    def typical(squares: np.ndarray, over: np.ndarray | float) -> float:
        return float(np.sqrt(np.median(ratio(squares, over)[survey.usable])))

    return Outcome(
        observation.history.first_frame,
        estimate.residuals,
        survey.usable,
        dropped,
        _flared(observation, dropped),
        *_wild_samples(observation),
        state.weights,
        _starlight(observation, state),
        estimate.faults,
        survey.saturated,
        state.progress.settled,
        observation.history.bands > 1,
        dispersion,
        estimate.attributes["noise_ratio"],
        dither=float(observation.dither_intensity.mean() * state.gains.overall**2),
        missed=light.missed,
        unresolved=float(state.spread.intensity[survey.usable].mean()),
        white_field=white_intensity(now.drift.process, observation.history.pixels),
        white_light=_white_light(now),
        error=typical(variance - light.inferred, dispersion),
        relative_error=typical(variance, survey.level**2),
        error_over_photon_noise=typical(variance, own),
        dither_penalty=typical(own + estimate.sky.field_variance, own),
        penalties=np.sqrt(ratio(own + estimate.sky.field_variance, own)),
        widening=typical(variance * dispersion, variance - light.inferred),
        mended=estimate.mended,
        resampled=state.correction.resamples,
        rescaled=state.correction.scale != 1,
        noise_changed=state.correction.in_use,
    )


def _white_light(now: Round) -> np.ndarray:
    process = now.drift.process
    white = process.spectra.white
    roots = process.directions[:, white > 0] * np.sqrt(white[white > 0])
    return np.asarray(np.sum(expand(now.problem.observation.drift_span.fields, roots) ** 2, axis=(1, 2)))


def _starlight(observation: Observation, state: State) -> np.ndarray:
    """In the first view, which is the target's."""
    return np.asarray(observation.survey.levels[:, 0] - state.incoherent(observation.carriers.star)[:, 0])


def _flared(observation: Observation, dropped: np.ndarray) -> bool:
    """Each frame is set against the median of those that were kept of its star."""
    history = observation.history
    survey = observation.survey
    excess = 0.0
    reference = history.conditions.reference
    kept = survey.seen > 0
    target, other = (
        np.median(survey.brightness[own if own.any() else kept])
        for own in (kept & ~reference, kept & reference)
    )
    usual = np.where(reference, other, target) * history.conditions.exposure
    for block in observation.blocks:
        own = dropped[block]
        if own.any():
            excess += np.nansum(history.counts(frames=block)[own] - usual[block][own, None])
    return bool(excess > 0)


def _wild_samples(observation: Observation) -> tuple[np.ndarray, np.ndarray]:
    """The (T,) number that lie below their pixel's mean, and the (2, m) frames and pixels of the others."""
    history = observation.history
    frames, pixels = np.divmod(observation.excluded.samples, history.pixels)
    low = np.zeros(len(frames), bool)
    for block in observation.blocks:
        own = (frames >= block.start) & (frames < block.stop)
        if own.any():
            usual = observation.survey.level[pixels[own]] * history.conditions.exposure[frames[own]]
            low[own] = history.counts(frames=block)[frames[own] - block.start, pixels[own]] < usual
    return np.bincount(frames[low], minlength=history.frames), np.array([frames[~low], pixels[~low]])
