"""Less weight for the pixels that fit clearly worse than the median one, so that they mislead no others."""

import numpy as np

from estimator_tf.low_rank.data.observation import Observation
from estimator_tf.low_rank.model.state import Measured
from hcil_sim.core.scales import floored
from hcil_sim.core.significance import FIVE_SIGMA, threshold

_LEAST = 1e-4


def pixel_weights(observation: Observation, at: Measured) -> np.ndarray:
    """(N,) w."""
    samples = np.maximum(at.sums.samples, 1)
    usable = at.sums.samples > 0
    detector = observation.history.detector
    misfit = at.sums.misfit / (samples * at.state.weights)
    photons = np.median(observation.history.conditions.exposure) * observation.survey.level
    # Rare counts have large squares: ones in faint light, and zeros among thresholded reads in bright light.
    rare = detector.excess_noise / photons + np.expm1(
        np.minimum(3 * photons / (detector.counting_reads or np.inf), 20)
    )
    scatter = np.sqrt((2 + 3 * rare) / samples)
    allowed = max(np.median(misfit[usable]), 1) * (1 + threshold(FIVE_SIGMA) * scatter)
    return np.clip(allowed / floored(misfit), _LEAST, 1)
