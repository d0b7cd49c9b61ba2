"""A gain on each pixel's own moving field, as under a poor flat field, with one learned variance.

It is fitted once, at the end, and only if the pixels ask for it.
"""

import numpy as np

from estimator_tf.low_rank.terms.term import Findings, Light, Round, Term, pixel_gradient
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_CORRECT, threshold


class PixelGains(Term):
    name = "pixel_gains"

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        usable, (evidence, information, slope) = self.observation.survey.usable, _evidence(now)
        # Weighing by rank keeps a few bright pixels from deciding for all.
        weights = ratio(usable, (information + np.median(information[usable])) ** 2)
        excess = weights @ (evidence**2 - information)
        if not excess > threshold(TO_CORRECT) * np.sqrt(2 * np.sum((weights * information) ** 2)):
            return light, Findings()
        variance = excess / (weights @ information**2)
        left = 1 / (information + 1 / variance)
        gains = left * evidence
        errors = slope * np.sqrt(left)[:, None]
        return light._replace(
            mean=light.mean + slope * gains[:, None],
            own=light.own + errors[:, :, None] * errors[:, None],
            inferred=light.inferred + errors[:, 0] ** 2,
            missed=light.missed + float(np.sqrt(variance) * np.median(np.abs(slope[usable, 0]))),
        ), Findings()


def _evidence(now: Round) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With each pixel's β and s free: the (N,) evidence and information, and β's (N, J) slope."""
    static, reduced = now.state.values["static"], now.pixels.reduced
    size = static.shape[1] + 1
    reduced = reduced[:, :size, :size]
    loose = np.eye(static.shape[1]) / floored(np.mean(static**2) + now.state.priors["static"].remainder[0])
    follows = -np.linalg.solve(reduced[:, :-1, :-1] + loose, reduced[:, :-1, -1:])
    change = np.concatenate([follows, np.ones((len(static), 1, 1))], axis=1)
    light = -(now.pixels.lever[..., :size] @ change)[..., 0]
    evidence = -np.sum(
        pixel_gradient(now.at)[:, : light.shape[1] + size] * np.column_stack([light, change[..., 0]]), axis=1
    )
    return evidence, (change.swapaxes(1, 2) @ reduced @ change).ravel(), light
