"""The incoherent light: the sky, which turns with the roll, and what stays with the instrument."""

from functools import lru_cache

import numpy as np

from hcil_sim.scenario import Scene
from hcil_sim.starlight import Starlight

_ROLL_GRAIN = 0.1
"""Degrees to which a roll is rounded: 0.01 λ/D at the hole's edge."""


class IncoherentLight:
    """(N,) images in photons per unit exposure."""

    def __init__(self, scene: Scene, star: Starlight) -> None:
        self._scene, self._star = scene, star
        self._ghost = scene.ghost_peak and scene.ghost_peak * star.source(scene.ghost_x, scene.ghost_y)
        self._glow = scene.jitter_glow and scene.jitter_glow * star.jitter_glow()
        self._planet = lru_cache(8)(self._turned_planet)

    def _turned_planet(self, grains: int) -> np.ndarray:
        place = complex(self._scene.planet_x, self._scene.planet_y) * np.exp(
            1j * np.radians(grains * _ROLL_GRAIN)
        )
        return self._scene.planet_peak * self._star.source(place.real, place.imag)

    def planet(self, roll: float = 0.0) -> np.ndarray:
        return self._planet(round(roll / _ROLL_GRAIN))

    def steady(self, roll: float, flux: float, reference: bool) -> np.ndarray:
        """All but the speckles and the jitter's glow."""
        sky = (self._scene.zodi + self.planet(roll)) * (not reference)
        return self._scene.dark_current + sky + flux * self._ghost

    def glow(self, jitter: float) -> np.ndarray | float:
        return jitter * self._glow
