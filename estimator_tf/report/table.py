"""The words and numbers of a report."""

import numpy as np

from estimator_tf.detection.matched_filter import Candidate, Detection
from estimator_tf.result import Result
from hcil_sim.io.sky import Sky


def describe(result: Result, detection: Detection | None, truth: np.ndarray | None) -> str:
    """The fit, its score if the truth is known, and the table of candidates."""
    facts = [f"{result.method}: {len(result.incoherent)} pixels"]
    if isinstance(gain := result.attributes.get("jacobian_gain"), float):
        facts.append(f"Jacobian gain {gain:.3f}")
    if short := np.sum(~result.converged & np.isfinite(result.incoherent)):
        facts.append(f"{short} not converged")
    if truth is not None:
        facts.append(f"median absolute error {np.nanmedian(np.abs(result.incoherent - truth)):.4f}")
    if detection is None:
        return ", ".join(facts) + ". There is no mask, so there is no search for planets."
    lines = [", ".join([*facts, f"background {detection.background:.4f}"]) + "."]
    lines.append(f"Matched to {detection.template.description}; errors from {detection.noise}.")
    if not detection.candidates:
        return "\n".join([*lines, "No candidates."])
    x, y = f"x ({result.sky.unit})", f"y ({result.sky.unit})"
    lines.append(
        f"{'#':>2} {x:>10} {y:>10} {'peak flux (photons)':>20} {'contrast':>9} {'S/N':>6} {'false alarm':>12}"
    )
    return "\n".join(
        lines + [_row(number, found, result.sky) for number, found in enumerate(detection.candidates, 1)]
    )


def _row(number: int, candidate: Candidate, sky: Sky) -> str:
    x, y = sky.offsets(candidate.row, candidate.column)
    flux = f"{candidate.flux:.4f} ± {candidate.flux_error:.4f}"
    contrast = f"{candidate.flux / sky.photons_per_contrast:.2e}" if sky.photons_per_contrast else "-"
    chance = (
        f"{candidate.false_alarm_probability:.1e}" if candidate.false_alarm_probability > 1e-15 else "< 1e-15"
    )
    return f"{number:>2} {x:>10.2f} {y:>10.2f} {flux:>20} {contrast:>9} {candidate.snr:>6.1f} {chance:>12}"
