"""The matched filter's S/N map, its candidates and its contrast curve.

A flux is the planet's peak intensity above a uniform background, in photons per pixel per frame.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import correlate

from estimator_tf.detection.template import Template, make_template
from estimator_tf.result import Result

DETECTION_SNR = 5.0
_CANDIDATE_SNR = 3.5
_MOST_CANDIDATES = 10
_TRUSTED_SCATTER = 1.25
_PASSES = 3


class Candidate(NamedTuple):
    row: float
    column: float
    flux: float
    flux_error: float
    false_alarm_probability: float

    @property
    def snr(self) -> float:
        return self.flux / self.flux_error


class Detection(NamedTuple):
    snr: np.ndarray
    """(N,) of a planet centred on each pixel."""
    flux_error: np.ndarray
    """(N,)."""
    background: float
    candidates: list[Candidate]
    template: Template
    noise: str
    """Where the errors come from, in words."""


class _Filter:
    """Weighted least squares of the template against (N,) values."""

    def __init__(self, mask: np.ndarray, template: Template, weights: np.ndarray) -> None:
        self.mask, self.template, self.weights = mask, template, weights
        power, overlap = self._correlate(weights, template.image**2), self._correlate(weights, template.image)
        self._power = np.where(weights > 0, power, np.nan)
        # The background is fitted too, which costs a little of the information.
        self.error = np.maximum(self._power - overlap**2 / weights.sum(), 1e-6 * self._power) ** -0.5

    def _correlate(self, values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        image = np.zeros(self.mask.shape)
        image[self.mask] = values
        return correlate(image, kernel, mode="same")[self.mask]

    def snr(self, values: np.ndarray) -> np.ndarray:
        return self._correlate(self.weights * values, self.template.image) / self._power / self.error

    def fit(self, values: np.ndarray, pixel: int) -> tuple[np.ndarray, float, float]:
        """The position within a pixel of `pixel`, the flux and its error."""

        def measure(position: np.ndarray) -> tuple[float, float]:
            shape = self.template.placed(position[0], position[1], self.mask)
            shape = shape - np.average(shape, weights=self.weights)
            power = self.weights @ shape**2 + 1e-300
            return self.weights @ (shape * values) / power, power**-0.5

        start = np.argwhere(self.mask)[pixel].astype(float)
        bounds = list(zip(start - 1, start + 1))
        best = minimize(lambda position: -np.divide(*measure(position)), start, bounds=bounds, tol=1e-6).x
        return best, *measure(best)


def detect(result: Result, fwhm: float | None = None) -> Detection:
    """Search a result that has a mask."""
    mask, template = result.sky.mask, make_template(result.sky, fwhm)
    assert mask is not None
    sigma = np.ones(len(result.incoherent)) if result.sigma is None else result.sigma
    usable = np.isfinite(result.incoherent) & (sigma > 0) & np.isfinite(sigma)
    values, weights = np.where(usable, result.incoherent, 0), usable / np.where(usable, sigma, 1) ** 2
    matched, rest = _Filter(mask, template, weights), values
    for _ in range(_PASSES):
        scatter = _clipped_rms(matched.snr(rest - np.average(rest, weights=weights)))
        scale = 1.0 if result.sigma is not None and scatter < _TRUSTED_SCATTER else scatter
        candidates, rest = _extract(matched, values, scale)
    background = float(np.average(rest, weights=weights))
    if result.sigma is None:
        noise = "the map's own scatter, which is too small if the method clips at the dark current"
    else:
        noise = "the estimate's σ" + (f", times {scale:.2f} to match the map's scatter" if scale > 1 else "")
    snr = matched.snr(values - background) / scale
    return Detection(snr, scale * matched.error, background, candidates, template, noise)


def _extract(matched: _Filter, values: np.ndarray, scale: float) -> tuple[list[Candidate], np.ndarray]:
    """Take peaks out one by one, so that a planet's wings are no candidates.

    Also returns the values less the firm detections, from which the noise is judged.
    """
    candidates: list[Candidate] = []
    remaining = rest = values
    while len(candidates) < _MOST_CANDIDATES:
        peak = int(np.nanargmax(matched.snr(remaining - np.average(remaining, weights=matched.weights))))
        (row, column), flux, error = matched.fit(remaining, peak)
        snr = flux / (scale * error)
        if not snr >= _CANDIDATE_SNR:
            break
        chance = matched.template.false_alarm_probability(snr, matched.mask)
        candidates.append(Candidate(row, column, flux, scale * error, chance))
        remaining = remaining - flux * matched.template.placed(row, column, matched.mask)
        rest = remaining if snr >= DETECTION_SNR else rest
    return candidates, rest


def _clipped_rms(snr: np.ndarray) -> float:
    """The r.m.s. of the values within 4 times it, approached from below so that planets cannot inflate it."""
    sizes = np.abs(snr[np.isfinite(snr)])
    rms = 1.4826 * np.median(sizes)
    for _ in range(5):
        rms = np.sqrt(np.mean(sizes[sizes <= 4 * rms] ** 2))
    return max(float(rms), 1e-12)


def contrast_curve(result: Result, detection: Detection) -> tuple[np.ndarray, np.ndarray]:
    """Separations in the sky's unit, and the median 5σ flux in the one-pixel annulus at each."""
    assert result.sky.mask is not None
    separation = np.hypot(*result.sky.offsets(*np.nonzero(result.sky.mask)))
    known = np.isfinite(detection.flux_error)
    annulus = np.where(known, np.rint(separation * (result.sky.pixels_per_lambda_over_d or 1)), -1)
    rings = [annulus == ring for ring in np.unique(annulus[known])]
    limits = [DETECTION_SNR * np.median(detection.flux_error[ring]) for ring in rings]
    return np.array([separation[ring].mean() for ring in rings]), np.array(limits)
