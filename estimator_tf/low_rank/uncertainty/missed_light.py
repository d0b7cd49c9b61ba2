"""Starlight that the model has missed, measured by the variance that it adds.

A missed field of intensity v, such as the dither's through an outdated Jacobian, raises the mean count like
a planet. Unlike a planet it also beats with the modelled speckles. So v can be measured and taken out.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.field.drift import white_intensity
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.terms.term import Round
from estimator_tf.record import Cause
from hcil_sim.core.jacobian import expand
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

_SLIGHT = 0.05
"""Of the photon noise. Less light is not worth the work."""


class MissedLight(NamedTuple):
    shape: np.ndarray
    """(N,) that of a white dither, over its mean. Errors of the actuators scatter any dither so."""
    intensity: float
    """The mean of v, in photons per frame."""
    error: float
    scatter: float
    """By how much v departs from that shape in a pixel, in the same unit."""
    noise_ratio: float
    """The counts' variance over the declared detector's; 1 unless clearly otherwise."""


def find_missed_light(now: Round, residuals: Residuals) -> MissedLight:
    span = now.problem.observation.span
    reach = np.einsum("nak,nak->nk", span.fields, span.fields) @ span.sizes**2
    shape = reach / reach.mean() if reach.any() else np.ones(len(reach))
    by_its_beat = _from_excess_variance(residuals, shape, now.state.weights == 1, now.state.spread.intensity)
    return _with_white_field(now, by_its_beat)


def less_missed(observation: Observation, light: LightPosterior, missed: MissedLight) -> LightPosterior:
    if not missed.intensity:
        return light
    flux = observation.carriers.flux
    uneven = missed.scatter * missed.shape
    light = light._replace(
        mean=light.mean - np.outer(missed.intensity * missed.shape, flux),
        inferred=(flux[0] * uneven) ** 2,
        missed=missed.intensity,
    )
    overall = Linear(np.outer(missed.error * missed.shape, flux)[..., None].astype(np.float32))
    return light.plus(Cause.INSTRUMENT, overall, observation.smooth_light(uneven, flux))


def _from_excess_variance(
    residuals: Residuals, shape: np.ndarray, sound: np.ndarray, unresolved: np.ndarray
) -> MissedLight:
    """Regress each sample's excess variance on its beat and on its noise, in the (N,) `sound` pixels.

    `unresolved` is the (N,) tr P. That variance is already allowed for, but is known only to about its own
    size, so the pixels that have most of it count least. So is the share of the noise that the fit absorbs.
    """
    weights = np.where(sound, np.maximum(ratio(unresolved, np.median(unresolved)), 1) ** -2, 0)
    beat_beat, beat_noise, noise_noise, beat_excess, noise_excess = residuals.excess * weights
    normals = np.array([[shape**2 * beat_beat, shape * beat_noise], [shape * beat_noise, noise_noise]])
    rights = np.array([shape * beat_excess, noise_excess])
    (intensity, excess_noise), (error, noise_error) = _regress(normals, rights, weights)
    limit = threshold(TO_EXTEND, 2) * noise_error
    if -limit - residuals.absorbed < excess_noise < limit:
        (intensity,), (error,) = _regress(normals[:1, :1], rights[:1], weights)
        excess_noise = 0.0

    # Most runs miss nothing, so an estimate within its errors is not worth their cost.
    share = 0.0
    if intensity > 0:
        share = max(1 - (4 * error**2 + unresolved.mean() ** 2) / intensity**2, 0)
    # What the pixels' own estimates of v scatter by beyond their noise, by moments. It cannot pass v itself.
    left = rights[0] - np.array([intensity, excess_noise]) @ normals[0]
    information = normals[0, 0]
    variance = ratio(np.sum(left**2 - 2 * weights * information), information @ information)
    return MissedLight(
        shape,
        intensity=float(abs(share * intensity)),
        error=float(np.sqrt(share) * error),
        scatter=float(np.sqrt(share * np.clip(variance, 0, intensity**2))),
        noise_ratio=float(1 + excess_noise),
    )


def _with_white_field(now: Round, missed: MissedLight) -> MissedLight:
    """The same, or the light of a field in the span that is new in every frame, if that is more.

    In bright light the walks absorb much of such a field's beat, so that the excess variance hides it. The
    drift's spectrum shows it as a white floor beside the walks. The missed light lies between that floor and
    what the smoother leaves of it. So it is taken as their mean, with half their difference for its error,
    overall and in each speckle.
    """
    process = now.drift.process
    fields = now.problem.observation.drift_span.fields
    slight = _SLIGHT * np.sqrt(np.median(now.pixels.photon_variance))
    if white_intensity(process, len(fields)) < max(missed.intensity, slight):
        return missed
    root = np.diag(np.sqrt(process.model.floor.white) * process.sizes).astype(np.float32)
    absorbed = process.directions * np.minimum(now.drift.variances, 1) @ process.readout.T @ root
    whole = expand(fields, root)
    most = np.einsum("nak,nak->n", whole, whole)
    least = np.einsum("nak,nak->n", whole, expand(fields, root - absorbed))
    light = (most + least) / 2
    if not light.mean() > missed.intensity:
        return missed
    error = float(np.mean(most - least) / 2)
    return missed._replace(
        shape=light / light.mean(),
        intensity=float(light.mean()),
        error=error,
        scatter=max(missed.scatter, error),
    )


def _regress(normals: np.ndarray, rights: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution of the pixels' summed equations, with the larger of its formal error and their scatter's."""
    inverse = np.linalg.inv(normals.sum(axis=-1) + 1e-6 * np.eye(len(rights)))
    solution = inverse @ rights.sum(axis=1)
    by_scatter = np.sum((inverse @ (rights - solution @ normals)) ** 2, axis=1)
    formal = 2 * np.diag(inverse @ (normals @ weights) @ inverse)
    return solution, np.sqrt(np.maximum(by_scatter, formal))
