"""Holding the dark hole."""

from functools import partial

import numpy as np
from matplotlib.colors import LogNorm

from estimator_tf.products.report.maps import PHOTONS
from tools.figures.drawing import Drawing, band, binned, canvas, draw_sky
from tools.runs import Runs, by_seed, spread

_BIN, _LATE, _SETTLING = 50, 500, 300


def figure5(runs: Runs) -> Drawing:
    series, sky = {name: runs.speckles(name) for name in ("open", "closed")}, runs.sky("closed")
    last = series["open"].shape[1]
    figure, grid = canvas(3, 2, width=5.4, height=3.4)
    plotted = {}
    for row, name in zip(grid, series):
        for axes, frame in zip(row, (1, last // 4, last)):
            title = f"{name} loop, frame {frame}"
            plotted[title] = runs.read(name, 0, "truth/speckle_intensity", frame - 1)
            draw_sky(axes, sky, plotted[title], title, norm=LogNorm(0.03, 300))
    summary = {
        f"{name} loop, last {_LATE} frames": spread(s[:, -_LATE:].mean(axis=1)) for name, s in series.items()
    }
    for name in ("closed", "unguarded"):
        means = binned(runs.speckles(name), _BIN)[1]
        summary[f"{name}, worst {_BIN} frames, by seed"] = by_seed(means.max(axis=1))
        summary[f"{name}, median, by seed"] = by_seed(np.median(means, axis=1))
    return Drawing(figure, summary, plotted)


def figure6(runs: Runs) -> Drawing:
    figure, (left, right) = canvas(2, sharey=True)
    plotted = {"open loop": band(left, *binned(runs.speckles("open"), _BIN), "open loop", color="k")}
    summary = {}
    for name, label, color in (
        ("fixed", "no recalibration", "C0"),
        ("closed", "recalibrated every 500 frames", "C3"),
    ):
        errors = runs.each(partial(runs.read, name, dataset="truth/field_error"))
        for axes, what, series in ((left, "intensity", runs.speckles(name)), (right, "error", errors)):
            plotted[f"{what}, {label}"] = band(axes, *binned(series, _BIN), label, color=color)
            summary[f"{what}, {label}, frames 100 to 600"] = spread(series[:, 100 : 100 + _LATE].mean(axis=1))
            summary[f"{what}, {label}, last {_LATE}"] = spread(series[:, -_LATE:].mean(axis=1))
    left.set(title="(a) mean speckle intensity", xlabel="frame", ylabel=PHOTONS, yscale="log")
    right.set(title="(b) the EKF's mean squared field error", xlabel="frame")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return Drawing(figure, summary, plotted)


def figure7(runs: Runs) -> Drawing:
    figure, panels = canvas(2, sharey=True)
    plotted, summary = {}, {}
    pairs = (
        ("dither-tuned", "probe-tuned", "(a) each tuned for contrast"),
        ("closed", "probe", "(b) equal added light, 0.5"),
    )
    for axes, (dithered, probed, title) in zip(panels, pairs):
        probe = runs.speckles(probed)
        dither = runs.speckles(dithered)[:, : probe.shape[1]]
        curves = {
            "dither": (dither, 1, "C3"),
            **{
                label: (probe[:, step::3], 3, color)
                for step, (label, color) in enumerate(
                    (("unprobed", "C0"), ("+ probe", "C2"), ("− probe", "C4"))
                )
            },
        }
        for label, (series, stride, color) in curves.items():
            frames, means = binned(series, 60 // stride)
            plotted[f"{title}: {label}"] = band(axes, stride * frames, means, label, color=color)
            summary[f"{title}: {label}"] = spread(series[:, _SETTLING // stride :].mean(axis=1))
        summary[f"{title}: whole cycle"] = spread(probe[:, _SETTLING:].mean(axis=1))
        axes.set(title=title, xlabel="frame")
    panels[0].set(ylabel=f"mean speckles ({PHOTONS})", ylim=(0, min(3, np.max(panels[0].get_ylim()))))
    panels[0].legend(loc="lower center", ncols=4)
    return Drawing(figure, summary, plotted)
