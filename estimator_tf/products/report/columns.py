"""The candidates as a table, for CSV and FITS."""

import csv
import re
from pathlib import Path

import numpy as np

from estimator_tf.products.report.findings import Findings
from estimator_tf.products.vetting.battery import TESTS
from hcil_sim.core.output import replacing

_PLAIN = (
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


def candidate_columns(findings: Findings) -> dict[str, np.ndarray]:
    """By name, with a row for each candidate. NaN stands for what is unknown."""
    result = findings.result
    sky = result.sky
    candidates = findings.candidates

    def numbers(*names: str) -> dict[str, np.ndarray]:
        return {name: np.array([getattr(each, name) for each in candidates], float) for name in names}

    columns = numbers(*_PLAIN)
    photons = result.photons_per_flux_ratio or np.nan
    columns["contrast"] = columns["flux"] / photons
    columns["contrast_error"] = columns["flux_error"] / photons
    columns["unit"] = np.full(len(candidates), "lambda/D" if sky.pixels_per_lambda_over_d else "pixels")
    if sky.plate_scale:
        columns |= numbers("separation", "separation_error")
    if sky.north_up:
        columns |= numbers("position_angle", "position_angle_error")
    if result.mjd is not None:
        dates = [visit.mjd for visit in result.visits or [result]]
        tracks = [each.track for each in findings.detection.listed]
        columns["mjd"] = np.array([dates[each.lead] if len(each.places) > 1 else result.mjd for each in tracks])
    columns["motion_x"], columns["motion_y"] = np.reshape([each.motion for each in candidates], (-1, 2)).T
    if len(result.injected):
        columns["fake"] = np.array([findings.is_fake(each) for each in candidates], bool)

    for name in TESTS:
        title = re.sub(r"\W+", "_", name.replace("'", ""))
        columns[title] = np.array([each.tests[name].outcome.value for each in candidates], str)
        columns[f"{title}_sigma"] = np.array([each.tests[name].sigma for each in candidates], float)
    columns["doubts"] = np.array([in_ascii(" ".join(each.doubts)) for each in candidates], str)
    advice = [in_ascii(" ".join(each.advice)) for each in candidates]
    columns["to_settle"] = np.array(advice, str)
    return columns | _spectrum_columns(findings)


def _spectrum_columns(findings: Findings) -> dict[str, np.ndarray]:
    """The filters count from 1."""
    spectra = findings.spectra
    columns = {}
    for index, wavelength in enumerate(findings.wavelengths if spectra else ()):
        columns[f"wavelength_{index + 1}"] = np.full(len(spectra), wavelength)
        columns[f"flux_{index + 1}"] = np.array([each.flux[index] for each in spectra])
        columns[f"flux_error_{index + 1}"] = np.array([each.error[index] for each in spectra])
        for other in range(index):
            covariances = [each.covariance[other, index] for each in spectra]
            columns[f"covariance_{other + 1}_{index + 1}"] = np.array(covariances)
    return columns


def in_ascii(text: str) -> str:
    return text.replace("σ", " sigma").replace("±", "+/-").replace("λ", "lambda")


def write_table(findings: Findings, path: Path) -> None:
    """As CSV. What is unknown is left empty."""
    columns = candidate_columns(findings)

    def cell(name: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:.{12 if name == 'mjd' else 6}g}"

    with replacing(path) as temporary, temporary.open("w", newline="", encoding="ascii") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(map(cell, columns, row) for row in zip(*columns.values()))
