"""Starlight that the model has missed, measured by the variance that it adds.

A missed field of intensity v, such as the dither's through an outdated Jacobian, raises the mean count like
a planet. Unlike a planet it also beats with the modelled speckles. So v can be measured and taken out.
"""

from typing import NamedTuple

import numpy as np

from estimator_tf.low_rank.model.residuals import Residuals
from estimator_tf.low_rank.terms.drift import Drift, white_intensity
from estimator_tf.low_rank.terms.term import Round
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


def find_missed_light(
    residuals: Residuals, reach: np.ndarray, sound: np.ndarray, unresolved: np.ndarray
) -> MissedLight:
    """Regress each sample's excess variance on its beat and on its noise.

    `unresolved` is the (N,) tr P. That variance is already allowed for, but is known only to about its own
    size, so the pixels that have most of it count least. So is the share of the noise that the fit absorbs.
    """
    shape = reach / reach.mean() if reach.any() else np.ones(len(reach))
    weights = sound / np.maximum(ratio(unresolved, np.median(unresolved)), 1) ** 2
    bb, bn, nn, be, ne = residuals.excess * weights
    normals = np.array([[shape**2 * bb, shape * bn], [shape * bn, nn]])
    rights = np.array([shape * be, ne])
    found, errors = _regress(normals, rights, weights)
    limit = threshold(TO_EXTEND, 2) * errors[1]
    if -limit - residuals.absorbed < found[1] < limit:
        found, errors = (np.append(each, 0.0) for each in _regress(normals[:1, :1], rights[:1], weights))
    # Most runs miss nothing, so an estimate within its errors is not worth their cost.
    share = max(1 - (4 * errors[0] ** 2 + unresolved.mean() ** 2) / found[0] ** 2, 0) if found[0] > 0 else 0
    # What the pixels' own estimates of v scatter by beyond their noise, by moments. It cannot pass v itself.
    left, known = rights[0] - found @ normals[0], normals[0, 0]
    scatter = np.clip(ratio(np.sum(left**2 - 2 * weights * known), known @ known), 0, found[0] ** 2)
    return MissedLight(
        shape,
        float(abs(share * found[0])),
        float(np.sqrt(share) * errors[0]),
        float(np.sqrt(share * scatter)),
        float(1 + found[1]),
    )


def with_white_field(now: Round, missed: MissedLight) -> MissedLight:
    """The same, or the light of a field in the span that is new in every frame, if that is more.

    In bright light the walks absorb much of such a field's beat, so that the excess variance hides it. The
    drift's spectrum shows it as a white floor beside the walks. The missed light lies between that floor and
    what the smoother leaves of it. So it is taken as their mean, with half their difference for its error,
    overall and in each speckle.
    """
    walks, fields = now.walks, now.problem.observation.drift_span.fields
    root = np.diag(np.sqrt(walks.model.floor.white) * now.state.priors[Drift.name].sizes).astype(np.float32)
    if white_intensity(now) < max(
        missed.intensity, _SLIGHT * np.sqrt(np.median(now.pixels.free_covariance[:, 0, 0]))
    ):
        return missed
    whole, left = (
        expand(fields, each)
        for each in (root, root - walks.directions * np.minimum(walks.variances, 1) @ walks.readout.T @ root)
    )
    most, least = np.einsum("nak,nak->n", whole, whole), np.einsum("nak,nak->n", whole, left)
    light, error = (most + least) / 2, float(np.mean(most - least) / 2)
    if not light.mean() > missed.intensity:
        return missed
    return missed._replace(
        shape=light / light.mean(),
        intensity=float(light.mean()),
        error=error,
        scatter=max(missed.scatter, error),
    )


def _regress(normals: np.ndarray, rights: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution of the pixels' summed equations, with the larger of its formal error and their scatter's."""
    inverse = np.linalg.inv(normals.sum(axis=-1) + 1e-6 * np.eye(len(rights)))
    found = inverse @ rights.sum(axis=1)
    scatter = np.sum((inverse @ (rights - found @ normals)) ** 2, axis=1)
    return found, np.sqrt(np.maximum(scatter, 2 * np.diag(inverse @ (normals @ weights) @ inverse)))
