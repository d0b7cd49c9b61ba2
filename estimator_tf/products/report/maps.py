"""Images about the star, with what a reader needs to place them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import ScalarFormatter

from estimator_tf.products.detection.listing import DETECTION_SNR
from estimator_tf.products.report.findings import Findings
from hcil_sim.core.sky import Sky

PHOTONS = "photons / pixel / frame"
_OUTLINE = [patheffects.withStroke(linewidth=2.2, foreground="white")]
_MARGIN = 2.0
"""Pixels around what is shown."""


class Frame(NamedTuple):
    """How offsets from the star, in the sky's unit, are shown."""

    sky: Sky
    on_sky: bool
    """Otherwise it is the camera's view."""

    @property
    def scale(self) -> float:
        """Shown units per unit of the sky."""
        sky = self.sky
        return sky.plate_scale * (sky.pixels_per_lambda_over_d or 1) if sky.plate_scale else 1.0

    @property
    def unit(self) -> str:
        return "arcsec" if self.sky.plate_scale else self.sky.unit

    @property
    def has_north(self) -> bool:
        return self.on_sky and self.sky.north_up

    def shown(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Right ascension rises to the east, which is left."""
        return np.multiply(x, -self.scale if self.has_north else self.scale), np.multiply(y, self.scale)

    @property
    def labels(self) -> tuple[str, str]:
        if self.has_north:
            return f"ΔRA ({self.unit})", f"ΔDec ({self.unit})"
        where = "" if self.on_sky else " on the camera"
        return f"x{where} ({self.unit})", f"y{where} ({self.unit})"


def draw_map(axes: Axes, frame: Frame, values: np.ndarray, label: str = PHOTONS, **style: Any) -> None:
    """(N,) values as an image, or against the pixel's number if there is no mask."""
    sky = frame.sky
    if sky.mask is None:
        axes.plot(values, ".", markersize=3)
        axes.set(xlabel="Pixel number", ylabel=label)
        return
    height, width = sky.mask.shape
    x, y = frame.shown(*sky.offsets(np.array([-0.5, height - 0.5]), np.array([-0.5, width - 0.5])))
    style = {"cmap": "inferno", "interpolation": "none", **style}
    image = axes.imshow(sky.image(values), origin="lower", extent=(x[0], x[1], y[0], y[1]), **style)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if isinstance(bar.formatter, ScalarFormatter):
        bar.ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)

    places = np.argwhere(sky.image(np.isfinite(values)) == 1).astype(float)
    places = np.vstack([places, sky.center])
    rows, columns = np.transpose([places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN])
    x, y = frame.shown(*sky.offsets(rows, columns))
    xlabel, ylabel = frame.labels
    axes.set(xlabel=xlabel, ylabel=ylabel, xlim=x, ylim=y, facecolor="0.92")
    if sky.star_center:
        axes.plot(0, 0, "*", markersize=9, color="black", markeredgecolor="white", markeredgewidth=0.5)
    if frame.has_north:
        _draw_compass(axes)


def _draw_compass(axes: Axes) -> None:
    """In the upper right corner. Its size is in points, so that it suits any axes."""
    corner = (0.94, 0.8)
    for letter, step in (("N", (0, 19)), ("E", (-19, 0))):
        axes.annotate(
            letter,
            corner,
            step,
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            path_effects=_OUTLINE,
            arrowprops={"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "path_effects": _OUTLINE},
        )


def draw_psf_size(axes: Axes, frame: Frame, width: float) -> None:
    """A circle of that full width at half maximum, in pixels, in a strip that is added at the bottom."""
    size = width * frame.scale / (frame.sky.pixels_per_lambda_over_d or 1)
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom - size, top)
    center = (left + np.copysign(size, right - left), bottom - 0.2 * size)
    axes.add_patch(Circle(center, size / 2, facecolor="white", edgecolor="black", linewidth=0.8))
    start = (center[0] + np.copysign(size / 2, right - left), center[1])
    axes.annotate(
        "FWHM",
        start,
        (2, 0),
        textcoords="offset points",
        va="center",
        fontsize="x-small",
        path_effects=_OUTLINE,
    )


def mark_candidates(axes: Axes, frame: Frame, findings: Findings) -> None:
    """Those above 5σ are red, and doubted ones squares."""
    for number, candidate in enumerate(findings.candidates, 1):
        x, y = map(float, frame.shown(candidate.x, candidate.y))
        color = "red" if candidate.snr >= DETECTION_SNR else "0.3"
        marker = "s" if candidate.doubts else "o"
        axes.plot(x, y, marker, markersize=17, fillstyle="none", color=color, path_effects=_OUTLINE)
        axes.annotate(
            str(number), (x, y), (8, 8), textcoords="offset points", color=color, path_effects=_OUTLINE
        )
