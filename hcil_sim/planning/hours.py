"""A forecast in a proposal's units: hours, flux ratios and arcseconds."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.core.arguments import check_number
from hcil_sim.core.errors import InputError
from hcil_sim.planning import left_out
from hcil_sim.planning.places import Ring
from hcil_sim.planning.setting import Setting
from hcil_sim.planning.strategies import WAYS, Strategy, as_planned, at_its_best
from hcil_sim.planning.target import Target, electron_rate, lambda_over_d
from hcil_sim.simulation.models import GivenModel, open_model
from hcil_sim.simulation.scenario_file import scenario_of

LONGEST_HOURS = 1e4
"""Over a year. What takes longer is given as infinite."""
_MOST_STEPS = 12
_SETTLED = 0.01
"""Of the variance."""
_CORE = 0.5
"""Of a planet's peak. Exposure-time calculators count the starlight in the pixels above it."""


class HoursForecast:
    """What `forecast_hours` returns. Hours are the telescope's, with those on a reference star.

    Attributes:
        way: "closed loop", "dither" (throughout an open loop), "probes" (on the reference star) or "none".
        rolls: whether the telescope rolls.
        dither: the contrast that it or the probes add, in the mean over the dark hole.
        planned_hours: the scenario's length.
        error: of a faint planet's flux ratio at the target's separation, after those.
        post_processing_factor: the raw starlight there, over the part of that error which is not its photon
            noise. Give it to an exposure-time calculator, which then finds that error. It may be infinite.
        left_out: the scenario's settings that the forecast does not count.

    Example:
        print(in_hours.way, in_hours.error, in_hours.post_processing_factor, in_hours.left_out)
    """

    def __init__(self, strategy: Strategy, target: Target, photons_per_flux_ratio: float) -> None:
        scenario = strategy.setting.scenario
        self._strategy = strategy
        self._target = target
        self._photons = photons_per_flux_ratio
        self.way: str = strategy.way
        self.rolls = strategy.rolls
        self.dither = strategy.dither / photons_per_flux_ratio
        self.planned_hours = float(strategy.schedule.exposure.sum()) * scenario.scene.exposure_time_s / 3600
        self.error = strategy.error / photons_per_flux_ratio
        self.post_processing_factor = _post_processing_factor(strategy)
        closed = strategy.way == "closed loop"
        self.left_out = left_out.left_out(
            scenario, left_out.BY_A_CLOSED_LOOP if closed else left_out.BY_AN_OPEN_LOOP
        )

    def hours_to(self, snr: float = 5.0) -> float:
        """The hours in which the target's planet reaches that S/N; infinite past 10,000.

        Args:
            snr: its flux over that flux's error, which counts its own photon noise.

        Example:
            in_hours.hours_to(5)
        """
        flux = self._target.flux_ratio * self._photons
        wanted = (flux / check_number("snr", snr, positive=True)) ** 2
        longest = np.log(LONGEST_HOURS / self.planned_hours)

        def excess(log_length: float) -> float:
            ring = self._strategy.ring
            length = float(np.exp(log_length))
            return float(
                np.log(
                    self._with_own_light(self._strategy.variances(ring, length), ring, flux, length) / wanted
                )
            )

        # Secants, which start from the slope of photon noise.
        log_length = min(0.0, longest)
        miss = excess(log_length)
        slope = -1.0
        for _ in range(_MOST_STEPS):
            if not np.isfinite(miss) or (miss > 0 and log_length == longest):
                return np.inf
            if abs(miss) < _SETTLED:
                break
            step = min(-miss / slope, longest - log_length)
            next_miss = excess(log_length + step)
            slope = float(np.clip((next_miss - miss) / step, -3, -0.1))
            log_length += step
            miss = next_miss
        return float(self.planned_hours * np.exp(log_length + miss))

    def contrast_curve(self, hours: float | None = None, snr: float = 5.0) -> tuple[np.ndarray, np.ndarray]:
        """Separations in arcseconds across the dark hole, and the flux ratio that reaches that S/N at each.

        The target's throughput is taken for all of them.

        Args:
            hours: by default the `planned_hours`.
            snr: as in `hours_to`.

        Example:
            separations, flux_ratios = in_hours.contrast_curve(hours=10)
        """
        from scipy.optimize import brentq  # It is slow to load.

        snr = check_number("snr", snr, positive=True)
        length = 1.0 if hours is None else check_number("hours", hours, positive=True) / self.planned_hours
        camera = self._strategy.setting.camera

        def limit(ring: Ring) -> float:
            variances = self._strategy.variances(ring, length)
            faint = snr * np.sqrt(variances.mean())
            if not np.isfinite(faint):
                return np.inf

            def excess(log_factor: float) -> float:
                flux = faint * np.exp(log_factor)
                return float(np.log(flux**2 / self._with_own_light(variances, ring, flux, length) / snr**2))

            return float(faint * np.exp(brentq(excess, -1, 30)))

        limits = np.array([limit(camera.ring(separation)) for separation in camera.separations])
        return camera.separations * lambda_over_d(self._target), limits / self._photons

    def compare(self) -> list["HoursForecast"]:
        """Each way to observe, with rolls and without, at its best dither. The least `error` comes first.

        All take the `planned_hours`. Where the scenario has no rolls, they are ±13°. Where it has no reference
        star, "probes" and "none" spend a fifth of the time on one.

        Example:
            best = in_hours.compare()[0]
        """
        strategies = compared(self._strategy.setting, self._strategy.ring)
        forecasts = [HoursForecast(each, self._target, self._photons) for each in strategies]
        return sorted(forecasts, key=lambda each: each.error)

    def _with_own_light(self, variances: np.ndarray, ring: Ring, flux: float, length: float) -> float:
        """The mean variance for a planet of that flux. All else counts as even light that does as much."""
        strategy = self._strategy
        exposure = length * strategy.target_exposure
        background = exposure * variances * np.sum(ring.images**2, axis=1)
        by_pixel = background[:, None] + strategy.setting.light.excess_noise * flux * ring.images
        with np.errstate(divide="ignore"):
            return float(np.mean(1 / (exposure * np.sum(ring.images**2 / by_pixel, axis=1))))


def compared(setting: Setting, ring: Ring) -> list[Strategy]:
    return [at_its_best(setting, way, rolls, ring) for way in WAYS for rolls in (True, False)]


def _post_processing_factor(strategy: Strategy) -> float:
    variance = strategy.error**2
    light = strategy.setting.light
    images = strategy.ring.images
    starlight = np.sum(light.static**2, axis=1) + strategy.incoherent
    cores = images > _CORE * images.max(axis=1, keepdims=True)
    in_cores = cores @ starlight
    as_flux = np.mean(in_cores / np.sum(cores * images, axis=1))
    background = light.dark + light.sky + np.mean(in_cores / cores.sum(axis=1))
    noise = light.excess_noise * background + light.read_variance
    by_photons = np.mean(noise / (strategy.target_exposure * np.sum(images**2, axis=1)))
    return float(as_flux / np.sqrt(variance - by_photons)) if variance > by_photons else np.inf


def forecast_hours(
    target: Target,
    model: GivenModel | None = None,
    scenario: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
) -> HoursForecast:
    """The hours that a planet takes, on the instrument and under the plan that `simulate` would use.

    The scenario's starlight, dither and probes keep their contrast, and so scale with the target's brightness.
    A frame lasts `scene.exposure_time_s`. A wrong argument raises `InputError`.

    Args:
        target: the star, the planet and the telescope.
        model, scenario, set: as in `simulate`. A model's file needs `photons_per_contrast`.

    Example:
        in_hours = hcil_sim.forecast_hours(target, scenario=scenario)
    """
    if not isinstance(target, Target):
        raise InputError(f"target is a {type(target).__name__}. Give a hcil_sim.Target.")
    settings = scenario_of(Path(scenario) if scenario else None, set or {})
    return in_hours(Setting(settings, open_model(model, settings)), target)


def in_hours(setting: Setting, target: Target) -> HoursForecast:
    """The setting is brought to the target's light."""
    if setting.star.photons_per_contrast is None:
        raise InputError("The model's file has no 'photons_per_contrast', so its contrast is unknown. Add it.")
    camera = setting.camera
    unit = lambda_over_d(target)
    inner, outer = np.multiply(camera.reach, unit)
    if not inner <= target.separation <= outer:
        raise InputError(
            f"separation is {target.separation:g} arcseconds, outside the dark hole. On this telescope that "
            f"spans {inner:.3g} to {outer:.3g}."
        )
    seconds = setting.scenario.scene.exposure_time_s
    photons_per_flux_ratio = float(electron_rate(target, target.magnitude) * seconds / camera.psf.sum())
    setting.brightness = photons_per_flux_ratio / setting.star.photons_per_contrast
    if target.zodi is not None:
        setting.sky = electron_rate(target, target.zodi) * seconds * (unit / camera.sampling) ** 2
    strategy = as_planned(setting, camera.ring(target.separation / unit))
    return HoursForecast(strategy, target, photons_per_flux_ratio)
