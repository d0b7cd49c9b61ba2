"""Another simulator's Lyot coronagraph, as a model file. Usage: lyot_model SOURCE.npz MODEL.npz

The source holds `jacobian`, drift `modes`, initial `field`, `planet` and `mask`, in one wavelength or at
several `wavelengths`. The scales are those of the history that comes with it.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.optics.images import stamp_around

SCENE = {"scene.dark_current": 0.2, "scene.zodi": 0.15, "scene.planet_peak": 0.25, "scene.planet_x": 5.0}
_SCALES = {"jacobian": 1.0, "modes": 0.08, "field": 0.6}
_SAMPLING = 3.0
_PSF_RADIUS = 6


def write_model(source: Path, target: Path, broadband: bool = False) -> None:
    """In its central wavelength alone, unless it is to be `broadband`."""
    with np.load(source) as arrays:
        wavelengths = arrays.get("wavelengths", np.ones(1))
        mask = arrays["mask"] != 0
        middle = len(wavelengths) // 2
        bands = slice(None) if broadband else slice(middle, middle + 1)
        share = np.sqrt(len(wavelengths) / len(wavelengths[bands]))
        fields = {
            name: scale * share * arrays[name].reshape(len(wavelengths), mask.sum(), -1)[bands]
            for name, scale in _SCALES.items()
        }
        planet = np.zeros(mask.shape)
        planet[mask] = arrays["planet"]
    model: dict[str, Any] = {
        "jacobian": fields["jacobian"],
        "drift_modes": fields["modes"],
        "field": fields["field"][..., 0],
        "wavelengths": wavelengths[bands],
        "mask": mask,
        "psf": stamp_around(planet, np.argwhere(planet == planet.max())[0], _PSF_RADIUS),
        "star_center": (np.array(mask.shape) - 1) / 2,
        "pixels_per_lambda_over_d": _SAMPLING,
    }
    np.savez(target, **model)


if __name__ == "__main__":
    write_model(Path(sys.argv[1]), Path(sys.argv[2]))
