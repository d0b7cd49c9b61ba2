"""Light that comes and goes in one place, too brightly to stay in the residuals.

The fit has no such light. It leaves its samples out, or takes it for a speckle that is new in every frame.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from estimator_tf.diagnostics.left_out import lie_together
from estimator_tf.diagnostics.outcome import Outcome
from estimator_tf.inputs.wording import name_pixels
from estimator_tf.products.places import pixel_places
from estimator_tf.record import Record
from hcil_sim.core.significance import TO_ACCUSE

_WINDOW = 16
_LASTING = 0.5
"""Of so many frames. Light that is too bright for the model on average makes half of its samples wild."""
_SPOT = 2.0
"""λ/D about its brightest pixel."""
_IN_ONE_SPOT = 2 / 3
"""Of its light. A source has 90% there. An aberration has at least two lobes, and so at most half."""


def passing_light(outcome: Outcome, result: Record) -> Iterator[str]:
    if result.sky.mask is None:
        return
    pixels = np.union1d(_left_out(outcome, result.sky.mask), _taken_for_drift(outcome, result))
    if len(pixels):
        where = name_pixels(pixels.astype(int), result.sky.mask)
        yield (
            f"Bright light comes and goes in {where}. The fit has kept it out of the sky, so a source there "
            "is too faint or missing, and false light may surround it. An afterimage, a glint, a flare, a "
            "bright source that moves and a speckle that the loop has lost all look so. Fit shorter parts of "
            "the run."
        )


def _left_out(outcome: Outcome, mask: np.ndarray) -> np.ndarray:
    """Neighbouring pixels whose samples were too high frame after frame. No cosmic rays do that."""
    frames, pixels = outcome.high_samples
    windows = -(-len(outcome.dropped) // _WINDOW)
    cells = windows * len(outcome.weights)
    found, counts = np.unique(pixels * windows + frames // _WINDOW, return_counts=True)
    by_chance = bdtrc(counts - 1, _WINDOW, len(frames) / (cells * _WINDOW))
    lit = np.unique(found[(counts >= _LASTING * _WINDOW) & (by_chance < TO_ACCUSE / cells)] // windows)
    return lit if len(lit) > 1 and lie_together(lit, mask) else lit[:0]


def _taken_for_drift(outcome: Outcome, result: Record) -> np.ndarray:
    """The core of a white drift that lies in one spot, if it holds more light than the estimate's error."""
    assert result.sigma is not None
    light = outcome.white_light
    places = pixel_places(result.sky)
    brightest = light.argmax()
    spot = np.abs(places - places[brightest]) < _SPOT * result.sky.resolution
    if light[brightest] > result.sigma[brightest] and light[spot].sum() > _IN_ONE_SPOT * light.sum():
        return np.flatnonzero(spot & (light > light[brightest] / 2))
    return np.zeros(0, int)
