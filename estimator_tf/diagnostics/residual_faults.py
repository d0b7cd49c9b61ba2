"""What the residuals say, by frame, by level, and as patterns that pixels share.

A fault is named only if it is both significant and large enough to move the estimate or its error.
"""

from collections.abc import Iterator

import numpy as np

from estimator_tf.diagnostics.outcome import Outcome
from estimator_tf.inputs.wording import percent
from estimator_tf.low_rank.model.residuals import FrameSums
from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import (
    TO_ACCUSE,
    TO_CORRECT,
    TO_EXTEND,
    chi_square_significance,
    chi_square_threshold,
    singular_threshold,
    threshold,
)

_LOOKS = 10
"""The tests below, with their sides and time scales."""
_PARTS, _SLIDE = 6, 0.1
"""Of the run, and of a speckle's intensity. A slide that changes it by less leaves under 1% unfitted."""
_NONLINEAR = 0.03
"""Less than this may be the optics' doing rather than the detector's."""
_LARGEST_SQUARE = 16.0
_WIDTHS = (1, 16)
"""Frames over which a glow is summed. Over more, the errors of the drift vary as it does."""
_MATTERS = 0.3
"""Of a pixel's σ."""
_NOISE_RANGE = (0.85, 1.2)
"""Variances outside this put σ out by a tenth."""


def residual_faults(outcome: Outcome) -> Iterator[str]:
    """The likeliest cause. Each would also set off the tests after it, so those are then left out.

    The drift's own tilt moves the image a little, and harms nothing. But the fit absorbs or follows most of a
    slide that does harm. So that is named only beside another test's finding, whose cause it may be.
    """
    size, followed, sharpness = _slide(outcome)
    slides = size > 0 or followed * sharpness > _SLIDE
    said = f"The image slides on the camera, by at least {max(size, followed):.1g} pixels over the run"
    mend = "Register the frames before the import, or split the run."
    if size * sharpness > _SLIDE:
        yield f"{said}. That blurs the speckles, and what the model then misses passes for sky. {mend}"
        return
    for test in (_clear_glow, _wrong_jacobian, _shared_pattern, _nonlinear_response, _wrong_noise, _faint_glow):
        if fault := test(outcome):
            # A slide makes no light that is new in every frame.
            maybe = slides and test is not _wrong_jacobian
            yield f"{said}, which may be the cause of what follows. {mend} {fault}" if maybe else fault
            return


def _variation(frames: FrameSums) -> tuple[float, float]:
    """The r.m.s. of the relative error that all pixels share, and its significance; in single frames or
    stretches. Speckles that the model misses vary too, but not together, so they count as noise.
    """
    found = []
    for width in _WIDTHS:
        sums, uneven, weights = (
            np.add.reduceat(values, np.arange(0, len(values), width))
            for values in (frames.steady_pull, frames.uneven_pull, frames.steady_information)
        )
        squares = sums[weights > 0] ** 2 / weights[weights > 0]
        noise = _noise_factor(uneven, weights)
        capped = np.sum(np.minimum(squares / noise, _LARGEST_SQUARE))
        size = np.sqrt(ratio(max(np.sum(squares - noise), 0), weights.sum()))
        found.append((chi_square_significance(capped, max(len(squares), 1)), size))
    significance, size = max(found)
    return float(size), float(significance)


def _noise_factor(pull: np.ndarray, information: np.ndarray) -> float:
    """The variance of sums that should be noise, over their information, and at least 1."""
    squares = pull[information > 0] ** 2 / information[information > 0]
    return max(float(np.median(squares)) / chi_square_threshold(0.5, 1), 1.0) if len(squares) else 1.0


def _shifts(sums: np.ndarray) -> tuple[float, float]:
    """The χ² that shifts between parts of the run explain, and their range in pixels.

    A fixed shift would be an error of the Jacobian.
    """
    pull, information = (
        np.array([p.sum(axis=1) for p in np.array_split(each, _PARTS, axis=1)]) for each in sums
    )
    shifts = ratio(pull, information) - ratio(pull.sum(axis=0), information.sum(axis=0))
    return np.sum(information * shifts**2), np.hypot(*np.ptp(shifts, axis=0))


def _slide(outcome: Outcome) -> tuple[float, float, float]:
    """Its pixels in the residuals, if significant, and in the fit; a speckle's relative change per pixel."""
    pulls, known = outcome.residuals.slide
    explained, size = _shifts(outcome.residuals.slide)
    # Any misfit of the speckles adds noise that neighbours share, which shows from one frame to the next.
    noise = _noise_factor(np.diff(pulls), known[:, 1:] + known[:, :-1])
    clear = explained > noise * chi_square_threshold(TO_ACCUSE, 2 * (_PARTS - 1), _LOOKS)
    sharpness = np.sqrt(ratio(known.sum() / 2, outcome.residuals.frames.fast_information.sum()))
    return size * clear, _shifts(outcome.followed_slide)[1], sharpness


def _clear_glow(outcome: Outcome) -> str | None:
    return _varying_light(outcome, threshold(TO_ACCUSE, _LOOKS))


def _faint_glow(outcome: Outcome) -> str | None:
    """The mean of a glow makes false sources long before its variation is clear. So where nothing else is
    amiss, to miss it costs far more than a needless warning.
    """
    return _varying_light(outcome, threshold(TO_EXTEND, len(_WIDTHS)))


def _varying_light(outcome: Outcome, least: float) -> str | None:
    size, significance = _variation(outcome.residuals.frames)
    # A glow harms by its mean, which is larger than the part of its variation that the fit has left.
    if significance < least or size < _MATTERS / 2 * outcome.relative_error:
        return None
    return _glow(f"by {percent(size)} of the light")


def _glow(size: str) -> str:
    return (
        f"An unexplained glow comes and goes, {size}. Its mean passes for sky, and can make false sources. "
        "Pointing jitter (--jitter), an undeclared band (--wavelengths), stray light and small changes of the "
        "exposure (--exposure) all look so."
    )


def _wrong_jacobian(outcome: Outcome) -> str | None:
    """What the dither does beyond the Jacobian's word shows as missed starlight, or as a field new in
    every frame.
    """
    missed = max(outcome.missed, outcome.white_field)
    if missed < outcome.error:
        return None
    # Part of a detector's excess variance passes for missed starlight. It makes no white field, though.
    by_detector = outcome.noise_ratio > max(_NOISE_RANGE[1], (1 + outcome.dispersion) / 2)
    if by_detector and outcome.white_field < outcome.error:
        return _wrong_noise(outcome)
    return (
        f"There are {missed:.2g} photons of unexplained starlight, {missed / (outcome.dither + missed):.1%} of "
        "the dither's: the field does not follow the commands as the Jacobian says. The counts cannot tell "
        "why. Check for an outdated Jacobian, the mirrors' registration (--actuator-mask), the step of their "
        "driver, or a band (--wavelengths)."
    )


def _shared_pattern(outcome: Outcome) -> str | None:
    """Unit noise in an a × b table has no singular value much above √a + √b."""
    table = outcome.residuals.stretches[:, outcome.usable]
    if min(table.shape) < 4:
        return None
    table = table / np.maximum(np.sqrt(np.mean(table**2, axis=0)), 1)
    squares, series = np.linalg.eigh(table @ table.T)
    edge = singular_threshold(TO_CORRECT, len(table), table.shape[1])
    # The pattern's r.m.s. in a pixel, over the error of that pixel's mean.
    size = np.sqrt(max(squares[-1] - edge**2, 0) / table.shape[1])
    if size < 2 * _MATTERS * outcome.error_over_photon_noise:
        return None
    pattern = series[:, -1] @ table
    if abs(pattern.mean()) > 0.4 * np.sqrt(np.mean(pattern**2)):
        return _glow(f"by {size:.1f} times the photon noise")
    return (
        f"The pixels share an unexplained pattern that changes in time, at {size:.1f} times the "
        "photon noise. Check for an undeclared band (--wavelengths), rolls (--roll) or jitter (--jitter), or "
        "a jump of the optics."
    )


def _nonlinear_response(outcome: Outcome) -> str | None:
    pull, information, _ = outcome.residuals.levels
    # The brightest samples that hold a fiftieth of the information.
    top = np.cumsum(information[::-1])[::-1] - information < 0.02 * information.sum()
    share = pull[top].sum() / information[top].sum()
    error = np.sqrt(outcome.dispersion / information[top].sum())
    if abs(share) < max(threshold(TO_ACCUSE, _LOOKS) * error, 2 * outcome.relative_error, _NONLINEAR):
        return None
    if share > 0:
        return f"The brightest samples are {share:.0%} above the model. Correct the detector's non-linearity."
    # A prediction that has noise of its own is too high where it is highest.
    noisy = (
        f" Their variance is also {outcome.noise_ratio:.2g} times the declared detector's. In bright light an "
        "outdated Jacobian does both."
    )
    return (
        f"The brightest samples are {-share:.0%} below the model, as when the detector saturates "
        "(--saturation) or its reads are thresholded for photon counting (--counting-reads)."
    ) + noisy * (outcome.noise_ratio > _NOISE_RANGE[1])


def _wrong_noise(outcome: Outcome) -> str | None:
    return wrong_noise(outcome.noise_ratio)


def wrong_noise(ratio: float) -> str | None:
    """For the counts' variance over the declared detector's."""
    if ratio > _NOISE_RANGE[1]:
        return (
            f"The counts' variance is {ratio:.2g} times the declared detector's. Give an EMCCD's excess noise "
            "with --excess-noise or the read noise with --read-noise, or convert the counts to photons "
            "(--counts-scale). "
            "In bright light an outdated Jacobian looks alike."
        )
    if ratio < _NOISE_RANGE[0]:
        return (
            f"The counts' variance is only {ratio:.2g} times the declared detector's. If the reads are "
            "thresholded for photon counting give --counting-reads; otherwise check --counts-scale and "
            "--excess-noise."
        )
    return None
