"""The incoherent light: the sky, which turns with the roll, and what stays with the instrument."""

from functools import lru_cache

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.core.starlight_model import AMOUNTS, IMAGES
from hcil_sim.scenario import Scenario
from hcil_sim.starlight import Starlight

_ROLL_GRAIN = 0.1
"""Degrees to which a roll is rounded: 0.01 λ/D at the hole's edge."""


class IncoherentLight:
    """(N,) images in photons per unit exposure."""

    def __init__(self, scenario: Scenario, star: Starlight) -> None:
        scene = scenario.scene
        self._scene = scene
        self._star = star
        self._reference_disc = scene.star_disc_light * scenario.schedule.reference_diameter**2
        self._ghost = scene.ghost_peak and scene.ghost_peak * star.source(scene.ghost_x, scene.ghost_y)
        self._polarized = scene.polarized_light and scene.polarized_light * star.polarized_glow()
        self._tilted = star.jitter_glow() if scene.jitter_glow or scene.star_disc_light else 0.0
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
        disc = self._reference_disc if reference else self._scene.star_disc_light
        return self._scene.dark_current + sky + flux * (self._ghost + self._polarized + disc * self._tilted)

    def glow(self, jitter: float) -> np.ndarray | float:
        return jitter * (self._scene.jitter_glow * self._tilted)

    def declared(self, conditions: Conditions) -> dict[str, np.ndarray]:
        """The `starlight/images` and `starlight/amounts` of a perfect model, which knows of no ghost."""
        scene = self._scene
        images = []
        amounts = []
        if scene.polarized_light:
            images.append(self._polarized)
            amounts.append(np.ones(len(conditions.flux)))
        if scene.jitter_glow or scene.star_disc_light:
            disc = np.where(conditions.reference, self._reference_disc, scene.star_disc_light)
            images.append(self._tilted)
            amounts.append(disc + scene.jitter_glow * conditions.jitter[:, 0])
        return {IMAGES: np.array(images), AMOUNTS: np.transpose(amounts)} if images else {}
