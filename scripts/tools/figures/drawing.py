"""What the figures share."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from estimator_tf.products.report.maps import PHOTONS, Frame, draw_map
from hcil_sim.core.sky import Sky


class Drawing(NamedTuple):
    figure: Figure
    summary: dict[str, str]
    """The numbers that test the paper's claim."""
    plotted: dict[str, Any]


def canvas(
    columns: int = 1, rows: int = 1, width: float = 6.0, height: float = 4.2, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure((columns * width, rows * height), layout=ConstrainedLayoutEngine(w_pad=0.12))
    return figure, figure.subplots(rows, columns, **options)


def binned(series: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Frame numbers, and the means of (seeds, T) series over runs of `length` frames."""
    bins = series.shape[1] // length
    return (np.arange(bins) + 0.5) * length, series[:, : bins * length].reshape(len(series), bins, length).mean(
        axis=2
    )


def band(axes: Any, x: np.ndarray, series: np.ndarray, label: str, **style: Any) -> dict[str, np.ndarray]:
    """The mean over seeds as a line, with their range shaded."""
    (line,) = axes.plot(x, series.mean(axis=0), label=label, **style)
    axes.fill_between(
        x, series.min(axis=0), series.max(axis=0), color=line.get_color(), alpha=0.15, linewidth=0
    )
    return {"x": x, "seeds": series}


def draw_sky(axes: Axes, sky: Sky, values: np.ndarray, title: str, unit: str = PHOTONS, **style: Any) -> None:
    draw_map(axes, Frame(sky, on_sky=True), values, unit, **style)
    axes.set_title(title)
