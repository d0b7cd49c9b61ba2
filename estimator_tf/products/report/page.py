"""Laying a report out on one page."""

import io
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator_tf.inputs.samples import pixel_blocks
from estimator_tf.products.report import panels
from estimator_tf.products.report.findings import Findings, all_warnings
from estimator_tf.products.report.words import describe
from estimator_tf.record import Record
from hcil_sim.core.errors import InputError
from hcil_sim.core.history import History
from hcil_sim.core.sky import Sky

Panel = Callable[[Axes], None]
_COLUMNS, _PANEL_INCHES, _LINE_INCHES, _TEXT_WIDTH = 3, (5.4, 3.9), 0.2, 170


class _Page(Figure):
    """A figure that a notebook can show although pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


class _Context(NamedTuple):
    """What the history adds to a report."""

    truth: np.ndarray | None = None
    series: np.ndarray | None = None
    series_title: str = ""


class Report(NamedTuple):
    figure: Figure
    text: str
    """What stands under the pictures, but for the warnings."""
    warnings: list[str]
    findings: Findings | None
    """Of the first result."""


def make_report(results: Sequence[Record], history: Path | None, fwhm: float | None) -> Report:
    """Search the results of one observation, and draw them."""
    context = _read_context(history, results[0]) if history else _Context()
    searches = [None if result.sky.mask is None else Findings(result, fwhm) for result in results]
    return report_of(results, searches, context)


def report_of(
    results: Sequence[Record], searches: list[Findings | None], context: _Context | None = None
) -> Report:
    context = context or _Context()
    text = "\n\n".join(describe(*pair, context.truth) for pair in zip(results, searches))
    warnings = list(dict.fromkeys(said for pair in zip(results, searches) for said in all_warnings(*pair)))
    lines = [*text.splitlines(), *(f"Warning: {warning}" for warning in warnings)]
    caption = "\n".join(textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="    ") for line in lines)
    return Report(_draw(_panels(results, searches, context), caption), text, warnings, searches[0])


def _read_context(path: Path, result: Record) -> _Context:
    with History(path) as history:
        masks = (history.sky.mask, result.sky.mask)
        same_mask = masks[0] is None or masks[1] is None or np.array_equal(masks[0], masks[1])
        if history.pixels != len(result.incoherent) or not same_mask:
            raise InputError(f"{path} has other pixels than the result. Give the history that it came from.")
        truth = history.optional("truth/incoherent", (history.pixels,))
        if (speckles := history.optional("truth/mean_speckle_intensity", (None,))) is not None:
            return _Context(truth, speckles, "mean speckle intensity")
        total, seen = np.zeros(history.frames), np.zeros(history.frames)
        for counts in map(history.counts, pixel_blocks(history)):
            total, seen = total + np.nansum(counts, axis=1), seen + np.sum(~np.isnan(counts), axis=1)
        return _Context(truth, total / np.where(seen > 0, seen, np.nan), "mean count")


def _panels(results: Sequence[Record], searches: list[Findings | None], context: _Context) -> list[Panel]:
    """Panels that are compared share their colour scale."""
    sky, truth = results[0].sky, context.truth
    shown = np.concatenate([result.incoherent for result in results])
    brightest = [np.nanmax(found.detection.image) for found in searches if found and found.candidates]
    scale = {"vmin": np.nanpercentile(shown, 2), "vmax": max([np.nanpercentile(shown, 99.5), *brightest])}
    error = 0 if truth is None else np.nanpercentile(np.abs([r.incoherent - truth for r in results]), 99) + 1e-9
    chosen: list[Panel] = []

    def add_map(values: np.ndarray, title: str, grid: Sky, on_sky: bool, **style: Any) -> None:
        frame = panels.sky_frame(grid) if on_sky else ", on the camera"
        chosen.append(partial(panels.draw_sky, sky=grid, values=values, title=title, frame=frame, **style))

    # The sky's panels stand together, and the camera's after them.
    for result, findings in zip(results, searches):
        name = result.method
        detection = findings.detection if findings else None
        turned = detection is not None and not result.visits and detection.image is not result.incoherent
        if detection and turned:
            add_map(detection.image, f"{name}: the sky", detection.sky, True)
        else:
            add_map(result.incoherent, f"{name}: incoherent intensity", result.sky, True, **scale)
        if findings:
            chosen.append(partial(panels.draw_snr, findings=findings))
        if detection and detection.sigma is not None and (turned or truth is None):
            add_map(
                detection.sigma,
                f"{name}: σ",
                detection.sky,
                True,
                cmap="cividis",
                vmax=np.nanpercentile(detection.sigma, 99),
            )
        elif result.sigma is not None and truth is None:
            add_map(result.sigma, f"{name}: σ", result.sky, False)
        if turned:
            add_map(result.incoherent, f"{name}: incoherent intensity", result.sky, False, **scale)
        if truth is not None:
            add_map(
                result.incoherent - truth,
                f"{name}: error",
                result.sky,
                not turned,
                cmap="RdBu_r",
                vmin=-error,
                vmax=error,
            )
    if truth is not None:
        add_map(truth, "truth", sky, not turned, **scale)
    if searches[0] and len(results[0].passbands) > 1:
        chosen.append(partial(panels.draw_spectra, findings=searches[0]))
    if any(searches):
        chosen.append(partial(panels.draw_contrast_curves, searches=list(filter(None, searches))))
    if context.series is not None:
        chosen.append(
            partial(panels.draw_time_series, sky=sky, series=context.series, title=context.series_title)
        )
    datasets = results[0].datasets
    first_frame = int(results[0].attributes.get("first_frame", 0))
    if "residuals/chi_square" in datasets:
        chosen.append(partial(panels.draw_residuals, datasets=datasets, first_frame=first_frame))
    if "calibration/actuator_gain" in datasets:
        chosen.append(partial(panels.draw_gains, datasets=datasets))
    return chosen


def _draw(chosen: list[Panel], caption: str) -> Figure:
    columns = 2 if len(chosen) == 4 else _COLUMNS
    rows = -(-len(chosen) // columns)
    heights = [rows * _PANEL_INCHES[1], _LINE_INCHES * (caption.count("\n") + 2)]
    figure = _Page((_COLUMNS * _PANEL_INCHES[0], sum(heights)), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    pictures, words = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for index, draw in enumerate(chosen, 1):
        draw(pictures.add_subplot(rows, columns, index))
    words.text(0.03, 0.95, caption, family="monospace", verticalalignment="top", parse_math=False)
    return figure
