"""Roman's observing scenario 11 on its hybrid Lyot coronagraph, without a planet, as a history.

Usage: roman_scenario FOLDER PLAN SEED HISTORY.h5

FOLDER holds an outside linear model, `broadband.npz`, and the mission's schedule, drift and jitter by the
minute, `os11.npz`. PLAN is words joined by "_": `undithered`, `probed` or `dithered`, and any of `unrolled` and
`tenfold` (the drift). The loop is open. A probed plan is also given the model's images and modes.
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hcil_sim.core.history_writer import Header, write_history
from hcil_sim.core.sky import Sky
from hcil_sim.core.starlight_model import AMOUNTS, IMAGES, MODES

_PHOTONS_PER_CONTRAST = 3.6e7
"""Electrons per pixel per minute on a star of magnitude 5. This and the next three are estimates."""
_DARK = 0.067
_ZODI = 0.03
_SPECKLES = 2e-8 * _PHOTONS_PER_CONTRAST
"""Their mean intensity, and the dither's."""
_REFERENCE_FLUX = 13.0
_TARGET_DIAMETER_MAS = 0.9
_REFERENCE_DIAMETER_MAS = 0.4
_TILT_NM_PER_MAS = 2.864
_WAVELENGTH_NM = 575.0


def _intensity(fields: np.ndarray) -> np.ndarray:
    """Of (L, ...) fields."""
    return np.asarray(np.sum(np.abs(fields) ** 2, axis=0))


def _incoherent_images(model: Mapping[str, np.ndarray], amplitude: float) -> np.ndarray:
    """(3, N) the polarisations' light, and that of each tilt per square milliarcsecond."""
    states = model["polarized_fields"]
    polarised = np.mean([_intensity(state - states.mean(axis=0)) for state in states], axis=0)
    tilts = _intensity(model["tilt"] * _TILT_NM_PER_MAS / model["tilt_nm_per_unit"])
    return amplitude**2 * np.vstack([polarised, tilts.T])


def main(folder: Path, plan: set[str], seed: int, history: Path) -> None:
    model = dict(np.load(folder / "broadband.npz"))
    schedule = dict(np.load(folder / "os11.npz"))
    generator = np.random.default_rng(seed)
    amplitude = float(np.sqrt(_PHOTONS_PER_CONTRAST) / model["field_per_contrast"])
    reference = schedule["reference"]
    flux = np.where(reference, _REFERENCE_FLUX, 1.0)

    static = model["polarized_fields"].mean(axis=0)
    static *= np.sqrt(_SPECKLES / _intensity(static).mean())
    higher_modes = model["modes"] / model["modes_nm_per_unit"]
    modes = (amplitude * np.dstack([model["focus_astigmatism_per_nm"], higher_modes])).astype(np.complex64)
    zernikes = (schedule["zernikes_nm"] - schedule["zernikes_nm"][0])[:, : modes.shape[-1]]
    zernikes *= 10 if "tenfold" in plan else 1

    left = np.float32(amplitude) * model["jacobian_left"]
    right = model["jacobian_right"]
    dithered = np.full(len(flux), "dithered" in plan) | (reference & ("probed" in plan))
    normals = generator.standard_normal((len(flux), right.shape[1]), np.float32)
    commands = np.float32(np.sqrt(_SPECKLES) / amplitude) * dithered[:, None] * normals
    field = static[..., None] + left @ (right @ commands.T) + modes @ zernikes.T.astype(np.float32)

    images = _incoherent_images(model, amplitude)
    diameters = np.where(reference, _REFERENCE_DIAMETER_MAS, _TARGET_DIAMETER_MAS)
    jitter = schedule["jitter_mas"] ** 2
    amounts = np.column_stack([np.ones(len(flux)), jitter + (diameters[:, None] / 4) ** 2])
    starlight = flux[:, None] * (_intensity(field).T + amounts @ images)
    counts = generator.poisson(starlight + _DARK + _ZODI * ~reference[:, None])

    pixels = counts.shape[1]
    datasets = {
        "jacobian": left @ right,
        "wavelengths": _WAVELENGTH_NM * model["wavelengths"],
        "dark_current": _DARK,
        "truth/incoherent": np.full(pixels, _DARK + _ZODI),
        "truth/planet": np.zeros(pixels),
    }
    frames = {
        "counts": counts.astype(np.float32),
        "commands": commands,
        "time": schedule["minute"],
        "reference": reference,
        "flux": flux,
        "roll": schedule["roll"] * ("unrolled" not in plan),
    }
    if "probed" in plan:
        datasets |= {IMAGES: images, MODES: modes, AMOUNTS: amounts}
    else:
        frames["jitter"] = jitter
    sampling = float(model["pixels_per_lambda_over_d"])
    sky = Sky(model["mask"], sampling, tuple(model["star_center"]), model["psf"], _PHOTONS_PER_CONTRAST)
    write_history(history, Header(datasets, sky), frames)


if __name__ == "__main__":
    main(Path(sys.argv[1]), set(sys.argv[2].split("_")), int(sys.argv[3]), Path(sys.argv[4]))
