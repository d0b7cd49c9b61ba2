"""The single panels of a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from estimator_tf.products.detection.listing import DETECTION_SNR
from estimator_tf.products.detection.matched_filter import contrast_curve
from estimator_tf.products.report.findings import Findings, is_corrected
from hcil_sim.core.sky import Sky

INTENSITY = "photons / pixel / frame"


def draw_sky(
    axes: Axes, sky: Sky, values: np.ndarray, title: str, unit: str = INTENSITY, frame: str = "", **style: Any
) -> None:
    """(N,) values as an image around the star, or against pixel number if there is no mask."""
    axes.set_title(title, parse_math=False)
    if sky.mask is None:
        axes.plot(values, ".", markersize=3)
        axes.set(xlabel="pixel number", ylabel=unit)
        return
    rows, columns = np.nonzero(sky.mask)
    x, y = sky.offsets(np.array([-0.5, len(sky.mask) - 0.5]), np.array([-0.5, sky.mask.shape[1] - 0.5]))
    image = axes.imshow(
        sky.image(values), origin="lower", extent=(x[0], x[1], y[0], y[1]), **{"cmap": "inferno", **style}
    )
    x, y = sky.offsets(
        np.array([rows.min() - 2, rows.max() + 2]), np.array([columns.min() - 2, columns.max() + 2])
    )
    axes.set(xlabel=f"x ({sky.unit}){frame}", ylabel=f"y ({sky.unit})", xlim=x, ylim=y, facecolor="0.85")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=unit)


def sky_frame(sky: Sky) -> str:
    return ", on the sky: north up, east left" if sky.north_up else ", on the sky at roll 0"


def draw_spectra(axes: Axes, findings: Findings) -> None:
    """Of the first source, or of the place where the S/N is highest."""
    result = findings.result
    detection = findings.detection
    places, scene = detection.scene.sources, detection.scene
    place = np.array(places[0] if len(places) else scene.images.grid[np.nan_to_num(detection.snr).argmax()])
    passbands, flux, error = findings.filters.spectrum(place)
    wavelengths = result.datasets["spectrum/wavelengths"]
    shares = passbands / passbands.sum(axis=1, keepdims=True)
    middles = shares @ wavelengths
    axes.errorbar(middles, flux, error, np.sqrt(np.abs(3 * (shares @ wavelengths**2 - middles**2))), "o")
    at = place / (result.sky.pixels_per_lambda_over_d or 1)
    axes.set(
        title=f"spectrum at ({at.real:.1f}, {at.imag:.1f}), over the star's",
        xlabel="wavelength",
        ylabel=f"peak {INTENSITY}",
    )


def draw_snr(axes: Axes, findings: Findings) -> None:
    """Firm candidates are red, and doubted ones squares."""
    result = findings.result
    detection = findings.detection
    top = max(DETECTION_SNR, np.nan_to_num(detection.snr).max())
    draw_sky(
        axes,
        detection.sky,
        detection.snr,
        f"{result.method}: matched filter",
        "S/N",
        sky_frame(result.sky),
        vmin=-3,
        vmax=top,
        cmap="viridis",
    )
    for number, candidate in enumerate(findings.candidates, 1):
        x, y = candidate.x, candidate.y
        color = "red" if candidate.snr >= DETECTION_SNR else "white"
        axes.plot(x, y, "s" if candidate.doubts else "o", markersize=20, fillstyle="none", color=color)
        axes.annotate(str(number), (float(x), float(y)), (9, 9), textcoords="offset points", color=color)


def draw_contrast_curves(axes: Axes, searches: Sequence[Findings]) -> None:
    first = searches[0].result
    sky = first.sky
    for findings in searches:
        result = findings.result
        separation, limit = contrast_curve(findings.detection)
        label = result.method + (" (from its scatter)" if result.sigma is None else "")
        axes.semilogy(separation, limit / (first.photons_per_flux_ratio or 1), label=label.replace("$", r"\$"))
    unit = "flux ratio" if sky.photons_per_contrast else f"peak {INTENSITY}"
    axes.set(
        title=f"5σ detection limit, {'' if is_corrected(first) else 'not '}corrected for throughput",
        xlabel=f"separation ({sky.unit})",
        ylabel=unit,
    )
    axes.legend()


def draw_time_series(axes: Axes, sky: Sky, series: np.ndarray, title: str) -> None:
    """A (T,) mean intensity, with contrast on a second axis if that is known."""
    axes.plot(np.arange(1, len(series) + 1), series, linewidth=0.6)
    axes.set(title=title, xlabel="frame", ylabel=INTENSITY, ylim=(0, None))
    if photons := sky.photons_per_contrast:
        contrast = axes.secondary_yaxis(
            "right", functions=(lambda y: np.divide(y, photons), lambda c: np.multiply(c, photons))
        )
        contrast.set_ylabel("contrast")


def draw_residuals(axes: Axes, datasets: Mapping[str, np.ndarray], first_frame: int) -> None:
    """A fit that holds has a χ² of 1 and a level of 0 throughout."""
    frames = first_frame + np.arange(len(datasets["residuals/level"]))
    axes.plot(frames, datasets["residuals/chi_square"], linewidth=0.5, label="χ² per sample")
    axes.plot(frames, datasets["residuals/level"], linewidth=0.5, label="counts over the model, less 1")
    left_out = frames[datasets["residuals/left_out"] != 0]
    if len(left_out):
        axes.plot(left_out, np.full(len(left_out), 0.5), "r|", label="left out")
    axes.set(title="residuals", xlabel="frame")
    axes.legend(loc="center right")


def draw_gains(axes: Axes, datasets: Mapping[str, np.ndarray]) -> None:
    """As maps of the mirrors side by side, or against the actuator's number if their places are unknown."""
    gains, errors = datasets["calibration/actuator_gain"], datasets["calibration/actuator_gain_sigma"]
    axes.set_title("actuator gains")
    if (mask := datasets.get("calibration/actuator_mask")) is None:
        axes.fill_between(np.arange(len(gains)), gains - errors, gains + errors, color="0.85", label="±σ")
        axes.plot(gains, ".", markersize=2)
        axes.set(xlabel="actuator", ylabel="true response over the Jacobian's")
        axes.legend()
        return
    maps = np.full(mask.shape, np.nan)
    maps[mask] = gains
    side_by_side = np.hstack(list(np.pad(maps, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)))
    image = axes.imshow(side_by_side, origin="lower", cmap="RdBu_r", norm=CenteredNorm(float(np.median(gains))))
    axes.set(xlabel="actuator column, mirror after mirror", ylabel="row", facecolor="0.85")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
