"""The words and numbers of a report."""

import csv
from pathlib import Path

import numpy as np

from estimator_tf.inputs.wording import name_pixels
from estimator_tf.products.detection.matched_filter import Detection
from estimator_tf.products.photometry import error_budget
from estimator_tf.record import Candidate, Record
from hcil_sim.core.output import replacing
from hcil_sim.core.sky import Sky


def describe(result: Record, detection: Detection | None, truth: np.ndarray | None) -> str:
    """The fit, its score if the truth is known, and the table of candidates."""
    facts = [f"{result.method}: {len(result.incoherent)} pixels"]
    gain = result.attributes.get("jacobian_gain")
    if isinstance(gain, float) and np.isfinite(gain):
        facts.append(f"Jacobian gain {gain:.3f}")
    if short := np.sum(~result.converged & np.isfinite(result.incoherent)):
        facts.append(f"{short} not converged")
    if truth is not None:
        facts.append(f"median absolute error {np.nanmedian(np.abs(result.incoherent - truth)):.4f}")
    if detection is None:
        return ", ".join(facts) + ". There is no mask, so there is no search for planets."
    lines = [", ".join([*facts, f"background {detection.background:.4f}"]) + "."]
    lines.append(f"Matched to {detection.template.description}; errors from {detection.noise}.")
    lines += [
        *result.sky.assumptions,
        *detection.template.notes,
        frame_of(result, detection),
        corrected(result),
    ]
    lines += [limits(result, budget)] if (budget := error_budget(detection.scene)) else []
    if detection.extended:
        lines.append(f"Extended light was fitted as {' and '.join(detection.extended)}.")
    if detection.scene.ghosts:
        count = len(detection.scene.ghosts)
        lines.append(f"{count} point(s) of light stay on the camera, and were taken for the instrument's.")
    if detection.defects:
        lines.append(
            f"Left out as too sharp for a source: {name_pixels(np.sort(detection.defects), result.sky.mask)}."
        )
    if not detection.candidates:
        return "\n".join([*lines, "No candidates."])
    x, y = f"x ({result.sky.unit})", f"y ({result.sky.unit})"
    title = (
        f"{'#':>2} {x:>10} {y:>10} {'peak flux (photons)':>20} {'contrast':>9} {'S/N':>6} {'false alarm':>12}"
    )
    title += (
        f" {'separation (arcsec)':>20}" * bool(result.sky.plate_scale)
        + f" {'PA (degrees)':>16}" * result.sky.north_up
    )
    numbered = list(enumerate(detection.candidates, 1))
    rows = [_row(number, found, result.sky) for number, found in numbered]
    doubts = [f"Candidate {number}: {doubt}" for number, found in numbered for doubt in found.doubts]
    return "\n".join([*lines, title, *rows, *doubts])


def all_warnings(result: Record, detection: Detection | None) -> list[str]:
    """The result's, and those of the PSF that it was searched with."""
    return list(dict.fromkeys([*result.warnings, *(detection.template.faults if detection else ())]))


def frame_of(result: Record, detection: Detection) -> str:
    """Which frame the places are in."""
    visits = detection.scene.images.visits
    frame = "on the sky, north up and east left" if result.sky.north_up else "on the sky at roll 0"
    views = sum(len(visit.turns) for visit in visits)
    source = f", from {views} views" * (views > 1) + f" in {len(visits)} visits" * (len(visits) > 1)
    return (
        "Places are "
        f"{frame}{source}{', without the light of the instrument' * any(v.shows_sky for v in visits)}."
    )


def is_corrected(result: Record) -> bool:
    return (result.visits or [result])[0].sky.throughput is not None


def corrected(result: Record) -> str:
    if is_corrected(result):
        return "Fluxes and limits are corrected for the throughput."
    return "Fluxes and limits are not corrected for throughput (--throughput)."


def limits(result: Record, budget: dict[str, float]) -> str:
    """What limits a planet's flux, and what would help."""
    visits = result.visits or [result]
    band = len(result.datasets.get("spectrum/wavelengths", ())) > 1
    dig = all(visit.views is not None and np.isnan(visit.views.roll).any() for visit in visits)
    static = "more and brighter frames of the dig, or rolls" if dig else "a stronger dither, or rolls"
    helps = {
        "photons": "a longer exposure, or a darker hole",
        "static field": "keep the dig's frames, or add rolls" if band and not dig else static,
        "drift": "a stronger dither, or a steadier bench",
        "instrument": "a better Jacobian, or less jitter",
    }
    shares = ", ".join(f"{name} {share:.0%}" for name, share in budget.items())
    worst = max(budget, key=budget.__getitem__)
    return f"A planet's variance: {shares}.\nIt is limited by the {worst}. What would help: {helps[worst]}."


def _row(number: int, candidate: Candidate, sky: Sky) -> str:
    x, y = candidate.x, candidate.y
    flux = f"{candidate.flux:.4f} ± {candidate.flux_error:.4f}"
    contrast = f"{candidate.flux / sky.photons_per_contrast:.2e}" if sky.photons_per_contrast else "-"
    chance = (
        f"{candidate.false_alarm_probability:.1e}" if candidate.false_alarm_probability > 1e-15 else "< 1e-15"
    )
    row = f"{number:>2} {x:>10.2f} {y:>10.2f} {flux:>20} {contrast:>9} {candidate.snr:>6.1f} {chance:>12}"
    separation = f"{candidate.separation:.4f} ± {candidate.separation_error:.4f}"
    angle = f"{candidate.position_angle:.2f} ± {candidate.position_angle_error:.2f}"
    return row + f" {separation:>20}" * bool(sky.plate_scale) + f" {angle:>16}" * sky.north_up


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
    polar = ["separation", "separation_error"] * bool(result.sky.plate_scale) + [
        "position_angle",
        "position_angle_error",
    ] * result.sky.north_up
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file)
        writer.writerow([*names, "contrast", "contrast_error", "unit", *polar])
        for found in detection.candidates:
            contrasts = [f"{flux / photons:.6g}" if photons else "" for flux in (found.flux, found.flux_error)]
            writer.writerow(
                [
                    *(f"{getattr(found, name):.6g}" for name in names),
                    *contrasts,
                    unit,
                    *(f"{getattr(found, name):.6g}" for name in polar),
                ]
            )
