"""The paper's per-pixel extended Kalman filter, for all pixels at once, with a guard against lost lock."""

from typing import NamedTuple

import numpy as np

from hcil_sim.io.prior import Prior

INCOHERENT_INITIAL_VARIANCE = 1e-2
"""σ²_I,0, in photons²."""
INCOHERENT_STEP_VARIANCE = 1e-7
"""σ²_I, in photons² per frame."""
_LEAST_VARIANCE = 1e-3
_FAINT = 1.0
"""Below this variance one or two photons are no cause for alarm, however many σ they are."""
_MEMORY = 0.1
_LOST_LOCK = 3.5
_LARGEST_SURPRISE = 12.0
_OUTLIER = 100.0


class FilterState(NamedTuple):
    """(N,) arrays: the estimate (x + iy, i), its covariance, and the guard's running means."""

    x: np.ndarray
    y: np.ndarray
    i: np.ndarray
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray
    xi: np.ndarray
    yi: np.ndarray
    ii: np.ndarray
    surprise: np.ndarray
    brightness: np.ndarray


class PixelFilter:
    """Tracks each pixel's open-loop field and, with `estimate_incoherent`, its incoherent intensity.

    Without `guard` this is the paper's appendix. With it, the predicted count and its variance gain
    their second-order terms, a lone wild count is ignored, and a pixel whose counts keep surprising
    the filter starts afresh.
    """

    def __init__(
        self,
        prior: Prior,
        dark_current: np.ndarray,
        read_noise: np.ndarray | float = 0.0,
        estimate_incoherent: bool = True,
        guard: bool = True,
    ) -> None:
        zero = np.zeros(len(prior.drift_mean))
        self._dark_current, self._read_variance, self._guard = dark_current + zero, read_noise**2, guard
        self._drift_mean = prior.drift_mean.T.astype(float, order="C")
        self._drift = _entries(prior.drift_covariance)
        self._incoherent_step = INCOHERENT_STEP_VARIANCE * estimate_incoherent
        self._incoherent_initial = INCOHERENT_INITIAL_VARIANCE * estimate_incoherent
        x, y = prior.initial_mean.T.astype(float, order="C")
        xx, xy, yy = _entries(prior.initial_covariance)
        ii = zero + self._incoherent_initial
        self.state = FilterState(x, y, self._dark_current, xx, xy, yy, zero, zero, ii, zero + 1, xx + yy)
        self.recoveries = np.zeros(len(zero), int)
        """(N,) how often the guard has restarted each pixel."""
        self.surprise, self.predicted_variance = zero, zero + 1
        """(N,) the last frame's squared normalised innovation, NaN where missing, and its normaliser."""

    @property
    def field(self) -> np.ndarray:
        """(N,) open-loop field after the last frame."""
        field = np.empty(len(self.state.x), np.complex64)
        field.real, field.imag = self.state.x, self.state.y
        return field

    @property
    def incoherent(self) -> np.ndarray:
        """(N,) third state, in photons per frame."""
        return self.state.i

    def update(self, counts: np.ndarray, control_field: np.ndarray) -> None:
        """Take in one frame's (N,) counts, NaN where missing, exposed with the (N,) field G u."""
        s = self._predict()
        hx, hy = 2 * (s.x + control_field.real), 2 * (s.y + control_field.imag)
        px, py, pi = s.xx * hx + s.xy * hy + s.xi, s.xy * hx + s.yy * hy + s.yi, s.xi * hx + s.yi * hy + s.ii
        expected = np.maximum(s.i, self._dark_current) + 0.25 * (hx * hx + hy * hy)
        variance = hx * px + hy * py + pi + self._read_variance
        if self._guard:
            expected += s.xx + s.yy
            variance += 2 * (s.xx * s.xx + s.yy * s.yy) + 4 * (s.xy * s.xy)
        variance += np.maximum(expected, _LEAST_VARIANCE)
        innovation = counts - expected
        self.surprise, self.predicted_variance = innovation * innovation / variance, variance
        surprise = self.surprise * np.minimum(variance / _FAINT, 1)
        used = surprise < (_OUTLIER if self._guard else np.inf)
        innovation = np.where(used, innovation, 0.0)
        weight = used / variance
        kx, ky, ki = px * weight, py * weight, pi * weight
        self.state = FilterState(
            s.x + kx * innovation,
            s.y + ky * innovation,
            s.i + ki * innovation,
            s.xx - kx * px,
            s.xy - kx * py,
            s.yy - ky * py,
            s.xi - kx * pi,
            s.yi - ky * pi,
            s.ii - ki * pi,
            s.surprise,
            s.brightness,
        )
        if self._guard:
            self._watch(counts, surprise, control_field)

    def _predict(self) -> FilterState:
        s, (xx, xy, yy) = self.state, self._drift
        return s._replace(
            x=s.x + self._drift_mean[0],
            y=s.y + self._drift_mean[1],
            xx=s.xx + xx,
            xy=s.xy + xy,
            yy=s.yy + yy,
            ii=s.ii + self._incoherent_step,
        )

    def _watch(self, counts: np.ndarray, surprise: np.ndarray, control_field: np.ndarray) -> None:
        """Restart the pixels whose running mean of squared normalised innovations is too high.

        One sample's share is capped, so that neither a cosmic ray nor Poisson's tail restarts a pixel.
        """
        s, rate = self.state, _MEMORY * ~np.isnan(counts)
        self.state = s = s._replace(
            surprise=s.surprise + rate * (np.fmin(surprise, _LARGEST_SURPRISE) - s.surprise),
            brightness=s.brightness + rate * (np.fmax(counts, 0) - s.brightness),
        )
        lost = np.flatnonzero(s.surprise > _LOST_LOCK)
        if len(lost):
            s.x[lost], s.y[lost] = -control_field.real[lost], -control_field.imag[lost]
            s.xx[lost] = s.yy[lost] = np.maximum(s.brightness[lost], counts[lost]) / 2
            s.xy[lost] = s.xi[lost] = s.yi[lost] = 0
            s.i[lost], s.ii[lost], s.surprise[lost] = self._dark_current[lost], self._incoherent_initial, 1
            self.recoveries[lost] += 1


def _entries(covariance: np.ndarray) -> np.ndarray:
    return np.array([covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]], float)
