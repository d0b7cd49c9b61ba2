"""The incoherent light: the sky, which turns with the roll, and what stays with the instrument."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from hcil_sim.core.conditions import Conditions
from hcil_sim.core.errors import InputError
from hcil_sim.core.starlight_model import AMOUNTS, IMAGES, MODES
from hcil_sim.simulation.scenario import Scenario
from hcil_sim.simulation.starlight import Starlight

_ROLL_GRAIN = 0.1
"""Degrees to which a roll is rounded: 0.01 λ/D at the hole's edge."""


class IncoherentLight:
    """(N,) images in photons per unit exposure."""

    def __init__(self, scenario: Scenario, star: Starlight, conditions: Conditions) -> None:
        scene = scenario.scene
        self._scene = scene
        self._star = star
        self._conditions = conditions
        self._dig_frames = scenario.dig.frames
        self._reference_disc = scene.star_disc_light * scenario.schedule.reference_diameter**2
        self._ghost = scene.ghost_peak and scene.ghost_peak * star.source(scene.ghost_x, scene.ghost_y)
        self._polarized = scene.polarized_light and scene.polarized_light * star.polarized_glow()
        self._tilted = star.jitter_glow() if scene.jitter_glow or scene.star_disc_light else 0.0
        self._planet = lru_cache(8)(self._turned_planet)
        self._hidden = self._by_frame(star.file.hidden) if star.file else {}
        self._of_the_file = self._by_frame(star.file.declared) if star.file else {}
        self.declared = self._perfect_model() if scene.declare_starlight else {}
        """The history's `starlight/` datasets."""
        self.declared |= self._of_the_file

    def _by_frame(self, light: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With a row of amounts for each frame. The dig's frames have the first."""
        if IMAGES not in light:
            return dict(light)
        frames = len(self._conditions.time) - self._dig_frames
        amounts = light.get(AMOUNTS, np.ones((frames, len(light[IMAGES]))))
        if len(amounts) < frames:
            raise InputError(
                f"The model's amounts have {len(amounts)} rows. Give one for each of the {frames} frames."
            )
        return {**light, AMOUNTS: np.pad(amounts[:frames], ((self._dig_frames, 0), (0, 0)), "edge")}

    def _turned_planet(self, grains: int) -> np.ndarray:
        turn = np.exp(1j * np.radians(grains * _ROLL_GRAIN))
        place = complex(self._scene.planet_x, self._scene.planet_y) * turn
        return self._scene.planet_peak * self._star.source(place.real, place.imag)

    def planet(self, roll: float = 0.0) -> np.ndarray:
        return self._planet(round(roll / _ROLL_GRAIN))

    def steady(self, roll: float, flux: float, reference: bool) -> np.ndarray:
        """All but the speckles and the `glow`."""
        sky = (self._scene.zodi + self.planet(roll)) * (not reference)
        return self._scene.dark_current + sky + flux * self.steady_starlight(reference)

    def steady_starlight(self, reference: bool) -> np.ndarray | float:
        disc = self._reference_disc if reference else self._scene.star_disc_light
        return self._ghost + self._polarized + disc * self._tilted

    def glow(self, frame: int) -> np.ndarray | float:
        """At unit flux: the jitter's, and the light of a model file's images."""
        glow = self._conditions.jitter[frame, 0] * (self._scene.jitter_glow * self._tilted)
        return glow + _image(self._of_the_file, frame) + _image(self._hidden, frame)

    def by_knowledge(self, frame: int, reference: bool) -> tuple[np.ndarray, np.ndarray]:
        """A frame's incoherent starlight at unit flux: what the history declares, and the rest."""
        nothing = np.zeros(len(self._star.reference_intensity))
        declared = nothing + _image(self.declared, frame)
        return declared, np.maximum(self.steady_starlight(reference) + self.glow(frame) - declared, 0)

    def mean_on_target(self) -> np.ndarray:
        """The `steady` light in the camera's frame, over the target's exposure."""
        target = self._conditions.select(~self._conditions.reference)
        if not len(target.time):
            return self.steady(0, 1, False)
        flux = np.average(target.flux, weights=target.exposure)
        rolls, view = np.unique(target.roll.round(1), return_inverse=True)
        images = [self.steady(roll, flux, False) for roll in rolls]
        return np.asarray(np.average(images, axis=0, weights=np.bincount(view, target.exposure)))

    def _perfect_model(self) -> dict[str, np.ndarray]:
        """It knows of no ghost."""
        scene = self._scene
        conditions = self._conditions
        images = []
        amounts = []
        if scene.polarized_light:
            images.append(self._polarized)
            amounts.append(np.ones(len(conditions.flux)))
        if scene.jitter_glow or scene.star_disc_light:
            disc = np.where(conditions.reference, self._reference_disc, scene.star_disc_light)
            images.append(self._tilted)
            amounts.append(disc + scene.jitter_glow * conditions.jitter[:, 0])
        model = {MODES: self._star.mode_fields.astype(np.complex64)}
        return model | ({IMAGES: np.array(images), AMOUNTS: np.transpose(amounts)} if images else {})


def _image(light: Mapping[str, np.ndarray], frame: int) -> np.ndarray | float:
    return light[AMOUNTS][frame] @ light[IMAGES] if IMAGES in light else 0.0
