"""Each pixel's response γ² to light, as under a flat field that nobody declared.

The dither shows it as a gain γ on the pixel's moving field, which is stepped with the pixels. Its prior is one
learned variance of log γ, which is zero unless the pixels ask for it. A wrong Jacobian shows as such gains too,
but in patches as wide as a speckle.
"""

import numpy as np

from estimator_tf.low_rank.field.pixels import PixelPosterior, eliminated
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.measured import Measured
from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.linalg import diagonals, quadratic_forms
from estimator_tf.low_rank.terms.term import Findings, Problem, Round, Term
from estimator_tf.record import Cause
from hcil_sim.core.console import log
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_CORRECT, TO_EXTEND, threshold

_MOST_VARIANCE = 0.15**2
"""A response that is off by more than 30% in a usual pixel is no flat field."""
_SAMPLED = 256


class PixelGains(Term[None]):
    """The model reads γ, so it is in the state's `gains`, and this term has no record."""

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(state.gains.pixel_variance),)

    def log_prior(self, state: State) -> float:
        gains = state.gains
        return -float(ratio(gains.by_pixel @ gains.by_pixel, 2 * gains.pixel_variance))

    def after_pixels(self, pixels: PixelPosterior, target: State) -> State:
        """The variance moves by MacKay's fixed point."""
        gains = target.gains
        variance = gains.pixel_variance
        if not variance:
            return target
        row = pixels.at.layout.gain
        freedom = np.sum(1 - pixels.blocks.own_covariance[:, row, row] / variance)
        likeliest = ratio(gains.by_pixel @ gains.by_pixel, freedom)
        learned = np.clip(likeliest, variance / 4, min(4 * variance, _MOST_VARIANCE))
        return target._replace(gains=gains._replace(pixel_variance=float(learned)))

    def review(self, problem: Problem, at: Measured) -> State:
        """Gains that are in use face a lower bar, so that they cannot go on and off in turn."""
        gains = at.state.gains
        variance, error = self._variance_by_moments(problem, at)
        if not gains.pixel_variance and variance > threshold(TO_CORRECT) * error:
            return at.state._replace(gains=gains._replace(pixel_variance=min(variance, _MOST_VARIANCE)))
        if gains.pixel_variance and variance < threshold(TO_EXTEND) * error:
            return at.state._replace(gains=gains._replace(by_pixel=0 * gains.by_pixel, pixel_variance=0.0))
        return at.state

    def _variance_by_moments(self, problem: Problem, at: Measured) -> tuple[float, float]:
        """With each pixel's β and s free; and its error if it is zero."""
        layout = at.layout
        static = layout.static
        usable = self.observation.survey.usable
        blocks = eliminated(self.observation, problem.static_basis, at)
        loose = np.eye(layout.depth) / floored(np.mean(at.state.static.field**2))
        # How the pixel's other unknowns follow a unit of gain.
        change = np.zeros(blocks.reduced.shape[:2])
        change[:, layout.gain] = 1
        coupling = blocks.reduced[:, static, layout.gain, None]
        change[:, static] = -np.linalg.solve(blocks.reduced[:, static, static] + loose, coupling)[..., 0]
        light_change = -np.einsum("njq,nq->nj", blocks.lever, change)

        information = quadratic_forms(blocks.reduced, change)
        slope = np.sum(at.gradient * np.hstack([change, light_change]), axis=1)
        evidence = information * at.state.gains.by_pixel - slope
        evidence -= information * ratio(evidence.sum(), information.sum())  # The overall gain takes that.
        # Weighing by rank keeps a few bright pixels from deciding for all.
        weights = ratio(usable, (information + np.median(information[usable])) ** 2)
        per_variance = weights @ information**2
        excess = weights @ (evidence**2 - information)
        noise = np.sqrt(2 * np.sum((weights * information) ** 2))
        return float(ratio(excess, per_variance)), float(ratio(noise, per_variance))

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        """The sky has passed through the same response."""
        gains = now.state.gains
        if not gains.pixel_variance:
            return light, Findings()
        observation = self.observation
        flux = observation.carriers.flux
        row = now.at.layout.gain
        response = np.exp(2 * gains.by_pixel)
        datasets = {
            "calibration/response": response,
            "calibration/response_sigma": 2 * response * np.sqrt(now.pixels.blocks.own_covariance[:, row, row]),
        }
        corrected = self._corrected(now, light, share=1.0)

        # Were the patches the Jacobian's, the sky would not have passed through them, and the dither would
        # have scattered their square into it.
        patches = self._in_patches(gains.by_pixel)
        sky = (corrected.mean[:, 0] - observation.history.dark_current) / flux[0]
        dither = observation.dither_intensity * gains.overall**2
        at_stake = 2 * patches * (np.abs(sky) + 2 * patches * dither)
        if np.median(at_stake * flux[0] / np.sqrt(corrected.own[:, 0, 0])) < 1:
            log.info(
                f"The pixels' response to the dither scatters by {2 * np.sqrt(gains.pixel_variance):.1%}, "
                "which was fitted. A flat field (--flat) does that, and so do errors of the Jacobian."
            )
            return corrected, Findings(datasets)
        fault = (
            f"The dither's light is off by {2 * patches:.0%}, in patches. Either the Jacobian is wrong, as "
            "under a misregistered mirror (--actuator-mask) or when the image slides, or the flat field is "
            "(--flat). The counts cannot tell which, and σ allows for both."
        )
        # Either is as likely, so the estimate lies midway, and half of the way is its error.
        corrected = self._corrected(now, light, share=1 - min(patches**2 / gains.pixel_variance, 1) / 2)
        corrected = corrected.plus(Cause.INSTRUMENT, observation.smooth_light(at_stake / 2, flux))
        return corrected, Findings(datasets, faults=(fault,))

    def _corrected(self, now: Round, light: LightPosterior, share: float) -> LightPosterior:
        """With the sky and its errors divided by that power of the response."""
        views = self.observation.carriers.views
        blocks = now.pixels.blocks
        row = now.at.layout.gain
        dark = np.outer(self.observation.history.dark_current, np.arange(light.mean.shape[1]) < views)
        # γ's error reaches the sky through β, which `light` holds already, and now through the division too.
        variance = blocks.own_covariance[:, row, row]
        through_light = blocks.lever[..., row]
        through_both = through_light + 2 * share * (light.mean - dark)
        added = variance[:, None, None] * (_outer(through_both) - _outer(through_light))
        # A negative sky would make the errors cancel, and that is noise.
        added[np.any(diagonals(added)[:, :views] < 0, axis=1)] = 0
        instrumental = variance * through_light[:, 0] ** 2 + added[:, 0, 0]
        light = light._replace(own=light.own + added, instrumental=instrumental)
        return light.through(np.exp(-2 * share * now.state.gains.by_pixel), dark)

    def _in_patches(self, gains: np.ndarray) -> float:
        """The r.m.s. of the part of (N,) values that neighbours share, by moments; 0 unless significant.

        The values are clipped, since one speckle in which the loop lost lock says nothing of the instrument.
        """
        scatter = np.median(np.abs(gains[self.observation.survey.usable])) / threshold(0.25)
        gains = np.clip(gains, -threshold(TO_CORRECT) * scatter, threshold(TO_CORRECT) * scatter)
        chosen = np.linspace(0, len(gains) - 1, min(len(gains), _SAMPLED)).astype(int)
        nearness = self.observation.nearness(chosen)
        nearness[chosen, np.arange(len(chosen))] = 0
        shared = gains @ nearness @ gains[chosen]
        weight = np.sum(nearness**2)
        noise = np.mean(gains**2) * np.sqrt(weight + np.sum(nearness[chosen] ** 2))
        return float(np.sqrt(shared / weight)) if shared > threshold(TO_CORRECT) * noise else 0.0


def _outer(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors[:, :, None] * vectors[:, None])
