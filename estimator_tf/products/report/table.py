"""The words and numbers of a report."""

import csv
from pathlib import Path

import numpy as np

from estimator_tf.inputs.wording import name_pixels
from estimator_tf.products.detection.matched_filter import Detection
from estimator_tf.record import Candidate, Record
from hcil_sim.core.output import replacing
from hcil_sim.core.sky import Sky


def describe(result: Record, detection: Detection | None, truth: np.ndarray | None) -> str:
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
    lines += result.sky.assumptions
    if result.views is not None and len(result.views.roll) > 1:
        lines.append(
            f"The sky at roll 0, from {len(result.views.roll)} views, without the instrument's own light."
        )
    if detection.extended:
        lines.append(f"Extended light was fitted as {' and '.join(detection.extended)}.")
    if detection.defects:
        lines.append(f"Defects, not planets: {name_pixels(np.sort(detection.defects), result.sky.mask)}.")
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
    x, y = candidate.x, candidate.y
    flux = f"{candidate.flux:.4f} ± {candidate.flux_error:.4f}"
    contrast = f"{candidate.flux / sky.photons_per_contrast:.2e}" if sky.photons_per_contrast else "-"
    chance = (
        f"{candidate.false_alarm_probability:.1e}" if candidate.false_alarm_probability > 1e-15 else "< 1e-15"
    )
    return f"{number:>2} {x:>10.2f} {y:>10.2f} {flux:>20} {contrast:>9} {candidate.snr:>6.1f} {chance:>12}"


def write_table(result: Record, detection: Detection, path: Path) -> None:
    """The candidates as CSV, one to a row."""
    unit = "lambda/D" if result.sky.pixels_per_lambda_over_d else "pixels"
    photons = result.sky.photons_per_contrast
    names = (
        "x",
        "y",
        "x_error",
        "y_error",
        "flux",
        "flux_error",
        "snr",
        "false_alarm_probability",
        "row",
        "column",
    )
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file)
        writer.writerow([*names, "contrast", "contrast_error", "unit"])
        for found in detection.candidates:
            contrasts = [f"{flux / photons:.6g}" if photons else "" for flux in (found.flux, found.flux_error)]
            writer.writerow([*(f"{getattr(found, name):.6g}" for name in names), *contrasts, unit])
