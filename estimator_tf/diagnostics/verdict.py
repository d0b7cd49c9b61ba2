"""Either the error bars hold, or a warning names the likely cause and the mend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_propagation

from estimator_tf.diagnostics.left_out import WIDENED, left_out, restless_pixels
from estimator_tf.diagnostics.outcome import Outcome
from estimator_tf.diagnostics.passing_light import passing_light
from estimator_tf.diagnostics.residual_faults import residual_faults, wrong_noise
from estimator_tf.diagnostics.scene_faults import (
    contradicted_images,
    rolls_too_slight,
    shape_faults,
    unexplained_starlight,
)
from estimator_tf.inputs.wording import name_pixels
from estimator_tf.products.detection.listing import DETECTION_SNR
from estimator_tf.products.detection.matched_filter import Detection
from estimator_tf.products.detection.scene import sure_snr
from estimator_tf.record import MOST_UNCONVERGED, Record
from hcil_sim.core.console import log
from hcil_sim.core.scales import floored

_WEAK_DITHER = 1.5
"""The static field's and the drift's errors then outweigh the photon noise."""
_CHROMATIC = 3.0
_BRIGHT_SPECKLE = np.log2(20)
"""Over the median. One speckle in twenty is brighter, if their intensities are exponential."""
_BELOW = 0.05
"""The share of the pixels that may lie 3σ under the dark current. A few more may, for a small map's sake."""


class Verdict(NamedTuple):
    warnings: list[str]
    spoiled: bool
    """Whether the residuals show a fault that lets starlight pass for sky."""


def judge(outcome: Outcome, result: Record, detection: Detection | None, named: bool) -> Verdict:
    """`named` says that the check of the history has found a fault, which the residuals would only repeat."""
    passing = [] if named else list(passing_light(outcome, result))
    in_residuals = [] if named or passing else list(residual_faults(outcome))
    explained = named or bool(passing or in_residuals)
    warnings = [
        *outcome.mended,
        *passing,
        *in_residuals,
        *_model_faults(outcome, result, detection, explained),
        *left_out(outcome, result.sky.mask, explained or outcome.resampled),
    ]
    if outcome.widening > WIDENED:
        warnings.append(
            f"σ was widened {outcome.widening:.3g} times, to match the residuals. It may still be too small."
        )
    # σ allows for noise that is too large.
    return Verdict(warnings, any(said != wrong_noise(outcome.noise_ratio) for said in in_residuals))


def judge_undithered(result: Record, detection: Detection | None, named: bool) -> Verdict:
    noise = None if named else wrong_noise(result.attributes["noise_ratio"])
    warnings = [noise] if noise else []
    if detection:
        warnings += [*rolls_too_slight(result), *contradicted_images(detection), *shape_faults(detection)]
    return Verdict(warnings, spoiled=False)


def _model_faults(
    outcome: Outcome, result: Record, detection: Detection | None, explained: bool
) -> Iterator[str]:
    assert result.sigma is not None
    if np.mean(~result.converged[outcome.usable]) > MOST_UNCONVERGED or not outcome.settled:
        yield "The fit did not settle, so the estimate may be off by more than σ; see the 'converged' dataset."
    blind = np.flatnonzero(outcome.saturated > 0.5)
    if len(blind):
        yield (
            f"Most samples are saturated in {name_pixels(blind, result.sky.mask)}. The field there is barely "
            "known, so nearby estimates may be off by more than σ. Shorten the exposure."
        )
    if not explained:
        yield from outcome.faults
    # In a band σ allows for the light that the dither hardly reaches, and more dither would not mend that.
    if not explained and not outcome.broadband and outcome.dither_penalty > _WEAK_DITHER:
        yield (
            f"The dither was too weak to tell planet from speckle well: σ is {outcome.dither_penalty:.1f} "
            "times the photon noise, and the estimate may be biased by as much as σ. Use a dither as bright "
            "as the speckles."
        )
    if explained:  # The map will be rough, and its peaks are no faults of their own.
        return
    if outcome.broadband and len(result.datasets["views/roll"]) == 1:  # Rolls or a reference star remove it.
        yield from _chromatic_starlight(outcome, detection)
    yield from _map_faults(result, detection, outcome)


def _chromatic_starlight(outcome: Outcome, detection: Detection | None) -> Iterator[str]:
    """σ allows for it. But its speckles have an exponential tail, and so can pass 5σ by chance.

    It is far brighter in some places than in the median pixel, so a source is judged by its own place too.
    """
    sure = sure_snr(1.0)
    doubted = _penalties_at_sources(outcome, detection, sure) if detection else []
    penalty = max([outcome.dither_penalty, *doubted])
    if penalty <= _CHROMATIC:
        return
    said = (
        "Much starlight changes with wavelength in ways that the dither hardly reaches: the error is "
        f"{penalty:.1f} times the photon noise."
    )
    mend = (
        "Keep the dig's frames, as reference frames with their times; or add rolls, or frames through filters."
    )
    if doubted:
        yield f"{said} A source under {sure:.0f}σ may be one of its speckles. {mend}"
    else:
        log.info(f"{said} {mend}")


def _penalties_at_sources(outcome: Outcome, detection: Detection, sure: float) -> list[float]:
    """In the camera's nearest pixel to each firm source whose S/N is under `sure`. There is one view."""
    penalties = outcome.penalties[outcome.usable]
    (row, column) = detection.sky.center
    places = detection.scene.images.on_sky[outcome.usable] + complex(column, row)
    return [
        float(penalties[np.abs(places - complex(each.column, each.row)).argmin()])
        for each in detection.candidates
        if DETECTION_SNR <= each.snr < sure
    ]


def _lone_pixels(pixels: np.ndarray, result: Record, outcome: Outcome) -> Iterator[str]:
    """They stand out by more than noise can.

    In a bright speckle a small error of the fitted starlight does that too, as where the loop loses lock in a
    corner of the hole, and it reaches into the speckle's faint edge. So the camera is blamed only where that
    cannot be.
    """
    sky = result.incoherent - result.dark_current
    departures = np.abs(sky[pixels] - np.nanmedian(sky))
    starlight = outcome.starlight[pixels]
    brightness = starlight / floored(np.median(outcome.starlight[outcome.usable]))
    may_be_starlight = departures < starlight
    in_speckle = may_be_starlight & (brightness > _BRIGHT_SPECKLE)
    if result.sky.mask is not None:
        places = np.argwhere(result.sky.mask)[pixels]
        in_speckle = _grown(in_speckle, may_be_starlight, places)
    if not in_speckle.all():
        yield (
            f"Hot, warm or cold: {name_pixels(pixels[~in_speckle], result.sky.mask)}, unlike the "
            "neighbours and too sharp for a source. Searches leave them out. Correct --dark-current there, "
            "or flag them with --quality."
        )
    if in_speckle.any():
        share = np.max(departures[in_speckle] / starlight[in_speckle])
        yield (
            f"The estimate stands out in {name_pixels(pixels[in_speckle], result.sky.mask)}, too sharply for a "
            f"source, by up to {share:.0%} of a speckle {brightness[in_speckle].max():.0f} times as bright as "
            "usual. Searches leave them out. That may be starlight which the fit has left, as where the loop "
            "loses lock, or else a fault of the camera there."
        )


def _grown(chosen: np.ndarray, allowed: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The `chosen` of the (n, 2) places, and the `allowed` ones that a chain of neighbours joins to them."""
    index = tuple(places.T)
    (seeds, room) = np.zeros((2, *places.max(axis=0) + 1), bool)
    seeds[index] = chosen
    room[index] = allowed
    return binary_propagation(seeds, structure=np.ones((3, 3)), mask=room)[index]


def _map_faults(result: Record, detection: Detection | None, outcome: Outcome) -> Iterator[str]:
    assert result.sigma is not None
    defects = np.setdiff1d(detection.defects if detection else (), restless_pixels(outcome)).astype(int)
    rough = list(unexplained_starlight(detection, outcome)) if detection else []
    if len(defects) and not rough and not outcome.resampled:
        yield from _lone_pixels(defects, result, outcome)
    scores = ((result.incoherent - result.dark_current) / result.sigma)[np.isfinite(result.sigma)]
    if rough:
        yield from rough
    elif np.sum(scores < -3) > _BELOW * len(scores) + 3:
        yield (
            f"The estimate is over 3σ below the dark current in {np.mean(scores < -3):.0%} of the pixels. "
            "Check --dark-current and --dark-subtracted, and that the counts are in photons."
        )
    if detection:
        yield from contradicted_images(detection)
        yield from shape_faults(detection)
