"""Recovering the planet."""

import numpy as np
from matplotlib.colors import LogNorm

from estimator_tf.products.detection.matched_filter import DETECTION_SNR, detect
from estimator_tf.products.report.maps import PHOTONS
from tools.figures.drawing import Drawing, band, binned, canvas, draw_sky
from tools.runs import Runs, by_seed, spread

_PAPER_FRAMES, _EARLY_FRAMES = 2000, 1000


def figure8(runs: Runs) -> Drawing:
    frames, planet = runs.lengths("closed", "adam")[-1], runs.read("closed", 0, "truth/planet")
    cases = (
        ("open", "psf-subtraction", "(a) open loop, PSF subtraction"),
        ("closed", "adam", "(b) closed loop, a posteriori"),
    )
    figure, grid = canvas(3, width=5.2, height=3.4)
    plotted, summary = {}, {}
    for axes, (name, method, title) in zip(grid, cases):
        results = [runs.result(name, seed, method, frames) for seed in runs.seeds]
        plotted[method] = results[0].incoherent
        draw_sky(axes, runs.sky(name), plotted[method], title, norm=LogNorm(0.25, 10, clip=True))
        summary[f"{method}, error on the planet"] = spread(
            np.abs(runs.planet_errors(name, method, frames)).mean(axis=1)
        )
        searches, peak = [detect(result) for result in results], planet.argmax()
        snr = np.array([found.snr[peak] for found in searches])
        summary[f"{method}, S/N at the planet"] = spread(snr)
        summary[f"{method}, S/N at the planet, by seed"] = by_seed(snr)
        summary[f"{method}, flux at the planet, by seed"] = by_seed(
            snr * [found.flux_error[peak] for found in searches]
        )
        summary[f"{method}, candidates above {DETECTION_SNR:g}σ, by seed"] = by_seed(
            sum(each.snr >= DETECTION_SNR for each in found.candidates) for found in searches
        )
    title = "(c) the same, on a scale of its own"
    draw_sky(grid[2], runs.sky("closed"), plotted["adam"], title, vmin=0.28, vmax=0.5)
    return Drawing(figure, summary, plotted)


def _error_against_time(runs: Runs, name: str, methods: dict[str, str], title: str) -> Drawing:
    figure, axes = canvas(width=9, height=5)
    speckles, lengths = runs.speckles(name), np.array(runs.lengths(name, "newton"))
    plotted = {"closed loop": band(axes, *binned(speckles, 50), "closed-loop speckles", color="C0")}
    summary = {}
    if name == "closed":
        plotted["open loop"] = band(axes, *binned(runs.speckles("open"), 50), "open-loop speckles", color="k")
    axes.axhline(runs.read(name, 0, "truth/planet").max(), color="C2", linestyle="-.", label="planet's peak")
    for (method, label), color in zip(methods.items(), ("C3", "0.5", "C4")):
        signed = np.stack([runs.planet_errors(name, method, frames) for frames in lengths], axis=1)
        errors, early = np.abs(signed).mean(axis=2), lengths <= max(_EARLY_FRAMES, lengths[1])
        plotted[method] = band(axes, lengths, errors, label, color=color, marker="o")
        summary.update(
            {f"{method}, {frames} frames": spread(column) for frames, column in zip(lengths, errors.T)}
        )
        summary[f"{method}, early slope"] = spread(
            np.polyfit(np.log(lengths[early]), np.log(errors[:, early].T), 1)[0]
        )
        for frames, bias in zip(lengths[-2:], signed.mean(axis=2).T[-2:]):
            summary[f"{method}, bias at {frames} frames"] = spread(bias)
    at = np.abs(lengths - _PAPER_FRAMES).argmin()
    errors = plotted["newton"]["seeds"]
    summary[f"speckles over error, {lengths[at]} frames"] = spread(
        speckles[:, : lengths[at]].mean(axis=1) / errors[:, at]
    )
    axes.plot(
        lengths, errors[:, 0].mean() * np.sqrt(lengths[0] / lengths), "k--", linewidth=1, label="$k^{-0.5}$"
    )
    axes.set(
        title=title, xlabel="frames k (2000 frames are 56 hours)", ylabel=PHOTONS, xscale="log", yscale="log"
    )
    axes.set(xlim=(0.8 * lengths[0], 1.1 * lengths[-1]), ylim=(0.005, 200))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return Drawing(figure, summary, plotted)


_METHODS = {"newton": "error, the paper's estimator", "oracle": "error, true speckles known"}


def figure9(runs: Runs) -> Drawing:
    return _error_against_time(runs, "closed", {**_METHODS, "low-rank": "error, low-rank"}, "Full optics")


def figure9_linear(runs: Runs) -> Drawing:
    return _error_against_time(runs, "linear", _METHODS, "Linear optics, exact Jacobian")
