"""How each direction of the drift moves: as a random walk, and beside it smoothly or anew in every frame.

Thermal drift is smooth, and the noise of a low-order loop is white. The input is a table from
`Timeline.spectrum`, in which a row has the variance noise + step/ω + smooth/ω² + white·weight.
"""

from typing import NamedTuple

import numpy as np

from hcil_sim.core.scales import ratio
from hcil_sim.core.significance import TO_EXTEND, threshold

SMOOTH_FUNCTIONS = 32
"""The slowest functions of time, on which the smooth part lies. They hold all but 10⁻⁵ of it."""
_SCORING_STEPS = 30
_BANDS = 48
"""Of the faster rows, in which their power is summed."""
_LEAST_STEP = 0.03
"""Of the lowest ω. Beside the other parts, a walk this slow changes nothing and keeps the smoother regular."""


class Spectra(NamedTuple):
    """(k,) variances of independent directions."""

    steps: np.ndarray
    """Of the walk, per unit of time."""
    smooth: np.ndarray
    white: np.ndarray

    @classmethod
    def of_walks(cls, steps: np.ndarray) -> "Spectra":
        return cls(steps, np.zeros(len(steps)), np.zeros(len(steps)))

    def select(self, chosen: slice | np.ndarray) -> "Spectra":
        return Spectra._make(part[chosen] for part in self)

    def joined(self, other: "Spectra") -> "Spectra":
        return Spectra._make(np.append(*pair) for pair in zip(self, other))

    @property
    def beyond_walks(self) -> np.ndarray:
        """(k,) bool."""
        return np.asarray((self.smooth > 0) | (self.white > 0))

    def variances(self, omega: np.ndarray) -> np.ndarray:
        """(r, k) along slow functions of these ω, in frames of the mean weight."""
        return np.asarray(self.steps / omega[:, None] + self.smooth / omega[:, None] ** 2 + self.white)


def learn_spectra(
    table: np.ndarray, omega: np.ndarray, weights: np.ndarray, noise: np.ndarray, steps: np.ndarray
) -> Spectra:
    """For the k columns of a table, with (k,) noise variances and the (k,) steps that they have as pure walks.

    A further part is used only where it is significant. It comes in gradually, so that rounds do not flicker.
    """
    slow = np.arange(len(omega)) < SMOOTH_FUNCTIONS
    # Rows of one band share a weight too, since the frames of a bright star have far more.
    edges = np.geomspace(SMOOTH_FUNCTIONS, max(len(omega), SMOOTH_FUNCTIONS + 1), _BANDS)
    rows = np.arange(len(omega))
    bands = np.where(slow, rows, SMOOTH_FUNCTIONS + np.searchsorted(edges, rows))
    _, band_of = np.unique([bands, np.round(np.log2(weights))], axis=1, return_inverse=True)
    band_of = band_of.ravel()
    counts = np.bincount(band_of)
    patterns = np.array([np.bincount(band_of, each) / counts for each in (1 / omega, slow / omega**2, weights)])
    power = np.zeros((len(counts), table.shape[1]))
    np.add.at(power, band_of, table**2)

    def fitted(used: list[int]) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.zeros((3, len(steps)))
        sizes[used], deviance = _likeliest(power, counts, noise, patterns[used])
        return sizes, deviance

    limit = threshold(TO_EXTEND, 2 * len(steps)) ** 2
    _, as_walk = fitted([0])
    spectra = np.array(Spectra.of_walks(steps))
    least_cost = as_walk.copy()
    for used in ([0, 1], [0, 2], [0, 1, 2]):
        sizes, deviance = fitted(used)
        cost = deviance + limit * (len(used) - 1)
        better = cost < least_cost
        share = np.minimum((least_cost - cost) / limit, 1)
        spectra = np.where(better, spectra + share * (sizes - spectra), spectra)
        least_cost = np.minimum(cost, least_cost)
    found = Spectra._make(spectra)
    return found._replace(steps=np.maximum(found.steps, found.beyond_walks * _LEAST_STEP * omega[0]))


def _likeliest(
    power: np.ndarray, counts: np.ndarray, noise: np.ndarray, patterns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (j, k) θ ≥ 0, if (B,) `counts` normals of variance noise + θ·patterns sum to the (B, k) `power`.

    Also returns the (k,) deviances. It is Fisher's scoring, one size at a time.
    """
    excess = np.maximum(power.sum(axis=0) - noise * counts.sum(), 1)
    sizes = excess / (len(patterns) * patterns @ counts)[:, None]
    for _ in range(_SCORING_STEPS):
        for index, pattern in enumerate(patterns):
            inverse = 1 / (noise + patterns.T @ sizes)
            relative = pattern[:, None] * inverse
            change = ratio(np.sum(relative * (power * inverse - counts[:, None]), axis=0), counts @ relative**2)
            sizes[index] = np.maximum(sizes[index] + change, sizes[index] / 10)
    variance = noise + patterns.T @ sizes
    return sizes, np.sum(power / variance, axis=0) + counts @ np.log(variance)
