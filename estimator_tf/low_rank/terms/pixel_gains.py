"""Each pixel's response γ² to light, as under a flat field that nobody declared, stepped with the pixels.

The dither shows it as a gain γ on the pixel's moving field. Its prior is one learned variance of log γ, which
is zero until the pixels ask for it. A wrong Jacobian shows as such gains too, but in patches as wide as a
speckle.
"""

from typing import Any

import numpy as np

from estimator_tf.low_rank.model.state import State
from estimator_tf.low_rank.numerics.schur import Shared, Solution
from estimator_tf.low_rank.terms.gain import Gain
from estimator_tf.low_rank.terms.term import Findings, Light, Round, Rows, Step, Term, pixel_gradient
from estimator_tf.record import Cause
from hcil_sim.core.bundle import Bundle
from hcil_sim.core.console import log
from hcil_sim.core.scales import floored, ratio
from hcil_sim.core.significance import TO_CORRECT, threshold

_MOST_VARIANCE = 0.15**2
"""A response that is off by more than 30% in a usual pixel is no flat field."""
_SAMPLED = 256


class PixelGains(Term):
    name = "pixel_gains"

    def start(self, values: Bundle) -> tuple[Bundle, Any]:
        return {}, 0.0

    def in_use(self, state: State) -> tuple[bool, ...]:
        return (bool(state.priors[self.name]),)

    def rows(self, state: State) -> list[Rows]:
        if not (variance := state.priors[self.name]):
            return []
        pixels, row = state.values["static"].shape
        alone = Shared(slice(row, row + 1), np.zeros((pixels, 1, 0), np.float32), np.zeros(0))
        return [Rows(state.values["pixel_gain"][:, None], alone, np.full((pixels, 1, 1), variance))]

    def pixel_step(self, now: Round, solution: Solution, step: Step) -> Step:
        state, variance, row = now.state, now.state.priors[self.name], now.state.values["static"].shape[1]
        if not variance:
            found = (
                self._first_variance(now)
                if state.progress.steady_rounds > 1 and not state.progress.settled
                else 0.0
            )
            return step.joined({}, 0.0, pixel_gains=min(found, _MOST_VARIANCE))
        change = solution.change[:, row] - solution.shared[now.parts(Gain.name)[0][1]]
        new = state.values["pixel_gain"] + change
        freedom = np.sum(1 - now.pixels.own_covariance[:, row, row] / variance)
        likeliest = np.clip(ratio(new @ new, freedom), variance / 4, min(4 * variance, _MOST_VARIANCE))
        return step.joined({"pixel_gain": change}, float(new @ change / variance), pixel_gains=float(likeliest))

    def _first_variance(self, now: Round) -> float:
        """By moments, with each pixel's β and s free; 0 unless it is significant."""
        static, usable = now.state.values["static"], self.observation.survey.usable
        size = static.shape[1] + 1
        reduced, loose = now.pixels.reduced[:, :size, :size], np.eye(size - 1) / floored(np.mean(static**2))
        follows = -np.linalg.solve(reduced[:, :-1, :-1] + loose, reduced[:, :-1, -1:])
        change = np.concatenate([follows, np.ones((len(static), 1, 1))], axis=1)
        moves = np.concatenate([-now.pixels.lever[..., :size] @ change, change], axis=1)[..., 0]
        evidence = np.sum(pixel_gradient(now.at)[:, : moves.shape[1]] * moves, axis=1)
        information = (change.swapaxes(1, 2) @ reduced @ change).ravel()
        evidence -= information * ratio(evidence.sum(), information.sum())  # The overall gain takes that.
        # Weighing by rank keeps a few bright pixels from deciding for all.
        weights = ratio(usable, (information + np.median(information[usable])) ** 2)
        excess, noise = weights @ (evidence**2 - information), np.sqrt(2 * np.sum((weights * information) ** 2))
        return float(excess / (weights @ information**2)) if excess > threshold(TO_CORRECT) * noise else 0.0

    def conclude(self, now: Round, light: Light) -> tuple[Light, Findings]:
        """The sky has passed through the same response."""
        if not (variance := now.state.priors[self.name]):
            return light, Findings()
        (history, carriers) = (self.observation.history, self.observation.carriers)
        row = now.state.values["static"].shape[1]
        response, errors = np.exp(2 * now.state.values["pixel_gain"]), now.pixels.own_covariance[:, row, row]
        dark = np.outer(history.dark_current, np.arange(light.mean.shape[1]) < carriers.views)
        sky, lever = (light.mean - dark) / response[:, None], now.pixels.lever[..., row]

        def errors_with(passed: np.ndarray) -> np.ndarray:
            """(N, J, J) what γ's error adds, where this much of the sky is divided by the response."""
            whole = lever + 2 * passed
            more = errors[:, None, None] * (
                whole[:, :, None] * whole[:, None] - lever[:, :, None] * lever[:, None]
            )
            # A negative sky would make the errors cancel, and that is noise.
            return more * np.all(np.diagonal(more, 0, 1, 2)[:, : carriers.views] >= 0, axis=1)[:, None, None]

        added = errors_with(sky)
        datasets = {
            "calibration/response": response,
            "calibration/response_sigma": 2 * response * np.sqrt(errors),
        }
        light = light._replace(
            mean=dark + sky, own=light.own + added, instrumental=errors * lever[:, 0] ** 2 + added[:, 0, 0]
        )
        patches = self._in_patches(now.state.values["pixel_gain"])
        # Were those the Jacobian's, the sky would not have passed through them, and the dither would have
        # scattered their square into it.
        dither = np.trace(self.observation.dither, axis1=1, axis2=2) * now.state.values["gain"] ** 2
        sizes = 2 * patches * (np.abs(sky[:, 0]) / carriers.flux[0] + 2 * patches * dither)
        if np.median(sizes * carriers.flux[0] / np.sqrt(light.own[:, 0, 0])) < 1:
            log.info(
                f"The pixels' response to the dither scatters by {2 * np.sqrt(variance):.1%}, which was "
                "fitted. A flat field (--flat) does that, but the fit's own errors can give a few percent."
            )
            return light, Findings(datasets)
        fault = (
            f"The dither's light is off by {2 * patches:.0%}, in patches. Either the Jacobian is wrong, as "
            "under a misregistered mirror (--actuator-mask) or when the image slides, or the flat field is "
            "(--flat). The counts cannot tell which, and σ allows for both."
        )
        # Either is as likely, so the estimate lies midway, and half of the way is its error.
        undone = min(patches**2 / variance, 1) / 2
        own = light.own - added + errors_with((1 - undone) * sky)
        light = light._replace(mean=dark + sky * response[:, None] ** undone, own=own)
        light = light.plus(Cause.INSTRUMENT, self.observation.smooth_light(sizes / 2, carriers.flux))
        return light, Findings(datasets, faults=(fault,))

    def _in_patches(self, gains: np.ndarray) -> float:
        """The r.m.s. of the part of (N,) values that neighbours share, by moments; 0 unless significant.

        The values are clipped, since one speckle in which the loop lost lock says nothing of the instrument.
        """
        limit = (
            threshold(TO_CORRECT) * np.median(np.abs(gains[self.observation.survey.usable])) / threshold(0.25)
        )
        gains = np.clip(gains, -limit, limit)
        chosen = np.linspace(0, len(gains) - 1, min(len(gains), _SAMPLED)).astype(int)
        nearness = self.observation.smooth_light(np.ones(len(gains)), np.ones(1)).columns(chosen, 0 * chosen)[
            :, 0
        ]
        nearness[chosen, np.arange(len(chosen))] = 0
        shared, weight = gains @ nearness @ gains[chosen], np.sum(nearness**2)
        noise = np.mean(gains**2) * np.sqrt(weight + np.sum(nearness[chosen] ** 2))
        return float(np.sqrt(shared / weight)) if shared > threshold(TO_CORRECT) * noise else 0.0
