"""The counts' scale, as under an EM gain that is not the commanded one.

A factor on the counts multiplies both the dither's light and the counts' variance over their mean. An error of
the Jacobian does only the first, and excess noise only the second. So the scale is used where the two agree.
"""

import numpy as np

from estimator_tf.inputs.wording import percent
from estimator_tf.low_rank.data.correction import Correction
from estimator_tf.low_rank.model.excess import BEAT, NOISE, ExcessVariance
from estimator_tf.low_rank.model.light import LightPosterior
from estimator_tf.low_rank.numerics.kernels import Linear
from estimator_tf.low_rank.terms.term import Findings, Round, Settled, Term
from estimator_tf.record import Cause
from hcil_sim.core.significance import TO_EXTEND, threshold

_JACOBIAN_DOUBT = 0.1
"""Of the dither's intensity: how far a calibrated Jacobian is usually off."""
_ODDS = 3.0
"""Against excess noise. A warning says what was done, so they need not be long."""


class Scale(Term[None]):
    def corrected(self, fit: Settled) -> Correction | None:
        state = fit.state
        correction = state.correction
        if correction.coupling.size:  # Undoing that changes the variance too.
            return None
        excess = ExcessVariance(self.observation, state, fit.residuals)
        (noise,) = excess.sizes(NOISE)
        _, beside_beat = excess.sizes(BEAT, NOISE)
        # Starlight that the model lacks adds variance too. So the first step may overshoot, and a later one
        # may rise only by what shows beside that light.
        if correction.scale == 1:
            is_due = excess.is_clear(noise) and noise.value > -1 and self._is_shown(fit, excess)
        elif beside_beat.explained > threshold(TO_EXTEND, 2) ** 2:
            noise = beside_beat
            is_due = noise.value > -1
        else:
            is_due = excess.is_clear(noise) and -1 < noise.value < 0
        return correction._replace(scale=correction.scale * (1 + noise.value)) if is_due else None

    def _is_shown(self, fit: Settled, excess: ExcessVariance) -> bool:
        if excess.noise_advantage < 0:
            return False
        (noise,) = excess.sizes(NOISE)
        by_variance = np.log1p(noise.value)
        # Coincidence loss and saturation lower both too, but most of all in the brightest samples.
        bend, bend_error = fit.residuals.nonlinearity(fit.pixels.at.dispersion)
        if abs(bend) > max(threshold(TO_EXTEND) * bend_error, abs(by_variance) / 2):
            return False
        by_dither = 2 * np.log(fit.state.gains.overall)
        variance = 4 * fit.pixels.gain_variance + (noise.error / (1 + noise.value)) ** 2
        variance += fit.residuals.absorbed**2
        as_scale = _log_likelihood(by_dither - by_variance, variance)
        as_noise = _log_likelihood(by_dither, variance)
        agrees = (by_dither - by_variance) ** 2 < threshold(TO_EXTEND) ** 2 * (variance + _JACOBIAN_DOUBT**2)
        return bool(agrees and as_scale - as_noise > np.log(_ODDS))

    def conclude(self, now: Round, light: LightPosterior) -> tuple[LightPosterior, Findings]:
        scale = now.state.correction.scale
        if scale == 1:
            return light, Findings()
        error = np.sqrt(4 * now.pixels.gain_variance + 4 * np.log(now.state.gains.overall) ** 2)
        # An error in the shape of the map itself would explain the sources away. So it has the map's level.
        level = np.median(light.mean[self.observation.survey.usable], axis=0)
        errors = np.broadcast_to(error * level, light.mean.shape)
        light = light.plus(Cause.INSTRUMENT, Linear(errors[..., None].astype(np.float32)))
        said = (
            f"The counts are {scale:.3g} times the photons: their variance and the dither's light both say so. "
            f"They were divided by that, which leaves all fluxes uncertain by a further {percent(error)}. "
            "An EM gain that is not the commanded one does that, and so do counts in another unit. Import with "
            f"--counts-scale {1 / scale:.3g} times as large."
        )
        return light, Findings({"calibration/counts_scale": np.array(scale)}, mended=(said,))


def _log_likelihood(departure: float, variance: float) -> float:
    """Of the dither's log intensity, for a Jacobian that is as likely to be right as to be off as usual."""
    variances = variance + np.array([0, _JACOBIAN_DOUBT**2])
    return float(np.logaddexp.reduce(-(departure**2 / variances + np.log(variances)) / 2))
