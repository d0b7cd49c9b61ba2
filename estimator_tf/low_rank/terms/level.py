"""A level that is alike in all pixels and changes in time, as a camera's bias does.

It is free in each frame. Its mean in each view cannot be told from the sky's, and stays there.
"""

import numpy as np

from estimator_tf.low_rank.data.correction import Correction
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.model.sampled import Sampled
from estimator_tf.low_rank.model.variation import STRETCH_WIDTHS, shared_variation, summed
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.terms.term import Findings, Round, Settled, Term
from estimator_tf.record import Cause
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_ACCUSE, TO_CORRECT, TO_EXTEND, threshold

_SAMPLES = 2**20
_LEFT = 0.1
"""Of the noise's variance. Once a level is in use, it is stepped until no more than this is left."""
_UNEVEN = 0.1
"""Of a level's power: the pattern that the drift leaves by absorbing a part of it."""


class Level(Term[None]):
    def first_correction(self) -> Correction | None:
        """Only a level can put a whole frame below zero. It starts as each frame's departure from its view."""
        observation = self.observation
        history = observation.history
        survey = observation.survey
        means = survey.brightness * history.conditions.exposure
        read_variance = np.mean(history.read_noise**2) + history.readout.read_noise**2
        variance = history.readout.excess_noise * np.abs(means) + read_variance
        if not np.any(means * np.sqrt(survey.seen) < -threshold(TO_ACCUSE, history.frames) * np.sqrt(variance)):
            return None
        return Correction(level=self._centred(means))

    def _centred(self, level: np.ndarray) -> np.ndarray:
        """(T,) less what a uniform sky in each view could make."""
        carriers = self.observation.carriers
        views = carriers.values[:, : carriers.views] * self.observation.history.conditions.exposure[:, None]
        seen = self.observation.survey.seen > 0
        return np.asarray(seen * (level - views @ np.linalg.lstsq(views[seen], level[seen], rcond=None)[0]))

    def corrected(self, fit: Settled) -> Correction | None:
        correction = fit.state.correction
        frames = fit.residuals.frames
        pull = frames.level_pull
        information = frames.level_information
        if correction.level.size:
            left = [
                ratio(summed(pull, width) ** 2, summed(information, width)).mean() for width in STRETCH_WIDTHS
            ]
            if max(left) < _LEFT:
                return None
            return correction._replace(level=self._centred(correction.level + ratio(pull, information)))
        _, significance = shared_variation(pull, frames.uneven_level_pull, information)
        if significance < threshold(TO_CORRECT, len(STRETCH_WIDTHS)):
            return None
        if not _beats_its_rivals(fit.sampled(frames.samples > 0, _SAMPLES)):
            return None
        return correction._replace(level=self._centred(ratio(pull, information)))

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        level = now.state.correction.level
        if not level.size:
            return light, Findings()
        observation = self.observation
        carriers = observation.carriers
        history = observation.history
        seen = observation.survey.seen > 0
        noise = ratio(history.pixels * observation.survey.level.mean(), observation.survey.seen**2)
        size = np.sqrt(max(np.var(level[seen]) - np.mean(noise[seen]), np.var(level[seen]) / 4))
        if carriers.views > 1:
            # From one view to the next it may have gone as far as it goes within them.
            exposures = observation.survey.exposures.sum(axis=0)
            differences = np.zeros((len(carriers.flux), carriers.views), np.float32)
            differences[: carriers.views] = np.eye(carriers.views) - exposures / exposures.sum()
            reach = np.ptp(level[seen] / history.conditions.exposure[seen])
            light = light.plus(Cause.INSTRUMENT, Linear(np.tile(reach * differences, (history.pixels, 1, 1))))
        said = (
            f"A level that all pixels share changes in time, by {size:.2g} counts r.m.s. That was fitted and "
            "taken out, but its mean stays in the estimate. A drifting bias, a changing dark current and even "
            "stray light all do that, and leave a uniform sky that harms no source. If the map is rough too, "
            "it may instead be a faint glow, as of pointing jitter (--jitter), which can make false sources."
        )
        return light, Findings({"calibration/level": level}, mended=(said,))


def _beats_its_rivals(samples: Sampled) -> bool:
    """They are a factor on each frame, as of its exposure, and a glow with any pattern."""
    pull = samples.pull
    weight = samples.weight
    uniform = np.ones_like(samples.mean)
    # The fitted mean has followed each sample's noise a little, and its average over the run has not.
    factor = samples.usual(samples.mean) + samples.speckles
    as_level, as_factor = (
        np.sum(ratio(np.sum(pull * shape, axis=0) ** 2, np.sum(weight * shape**2, axis=0)))
        for shape in (uniform, factor)
    )
    if as_level - as_factor < threshold(TO_EXTEND) ** 2:
        return False

    # Half of the pixels give the course in time, and the other half the pattern that follows it.
    course = ratio(pull[::2].sum(axis=0), weight[::2].sum(axis=0))
    pulls = pull[1::2] @ course
    informations = weight[1::2] @ course**2
    as_uniform = ratio(pulls.sum() ** 2, informations.sum())
    freedom = np.count_nonzero(informations) - 1
    as_pattern = np.sum(ratio(pulls**2, informations)) - as_uniform - freedom
    return bool(as_pattern < threshold(TO_EXTEND) * np.sqrt(2 * freedom) + _UNEVEN * as_uniform)
