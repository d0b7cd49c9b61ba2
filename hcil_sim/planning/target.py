"""A star, its planet and the telescope, and the photons that they make."""

import math
from dataclasses import dataclass, fields

from hcil_sim.core.arguments import is_number
from hcil_sim.core.errors import InputError

_ZERO_POINT = 3631e-26 / 6.62607015e-34
"""Photons per second, square metre and unit of ln λ, from a star of AB magnitude 0: 3631 Jy over Planck's h."""
_ARCSECONDS = 180 / math.pi * 3600
_RANGES = {
    "magnitude": (-30, 40),
    "flux_ratio": (0, 1),
    "separation": (0, 3600),
    "diameter": (0, 1000),
    "throughput": (0, 1),
    "wavelength": (10, 1e5),
    "bandwidth": (0, 1),
    "zodi": (0, 100),
}
"""Above the first, and up to the second. They catch metres for nanometres, and percentages."""


@dataclass(frozen=True)
class Target:
    """What a proposal states.

    Args:
        magnitude: the star's AB magnitude in the band. Near 550 nm that is its V magnitude.
        flux_ratio: the planet's, over the star.
        separation: the planet's, in arcseconds.
        diameter: the telescope's, in metres.
        throughput: the share of a planet's photons on a full disc of that diameter that become electrons in
            its image. It counts the obscuration, the optics, the coronagraph and the quantum efficiency.
        wavelength: the band's middle, in nanometres.
        bandwidth: the band's width, over that wavelength.
        zodi: the sky's AB magnitudes per square arcsecond, with the exozodi. By default the scenario's photons.

    Example:
        hcil_sim.Target(5.0, 1e-8, 0.25, diameter=2.4, throughput=0.05, wavelength=575, bandwidth=0.1)
    """

    magnitude: float
    flux_ratio: float
    separation: float
    diameter: float
    throughput: float
    wavelength: float
    bandwidth: float
    zodi: float | None = None

    def __post_init__(self) -> None:
        for part in fields(self):
            value = getattr(self, part.name)
            low, high = _RANGES[part.name]
            if not (is_number(value) and low < value <= high) and not (value is None is part.default):
                raise InputError(f"{part.name} is {value!r}. Give a number above {low:g}, up to {high:g}.")


def lambda_over_d(target: Target) -> float:
    """In arcseconds."""
    return 1e-9 * target.wavelength / target.diameter * _ARCSECONDS


def electron_rate(target: Target, magnitude: float) -> float:
    """Per second, in the whole image of a point source that passes the coronagraph as the planet does."""
    area = math.pi * target.diameter**2 / 4
    return float(_ZERO_POINT * target.bandwidth * 10 ** (-0.4 * magnitude) * area * target.throughput)
