"""Roman's hybrid Lyot coronagraph and its observing scenario 11, as the simulator's files.

Usage: roman_model SOURCE TARGET

SOURCE holds an outside linear model, `broadband.npz`, and the mission's schedule, drift and jitter by the
minute, `os11.npz`. TARGET gets a model file that declares its starlight and one that does not, and a scenario
without a planet for each of the `RUNS` and `PLANS`. The loop is open.
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hcil_sim.optics.linear import USUAL_STEP_NM
from hcil_sim.simulation.scenario_file import scenario_of, to_toml

RUNS = ("Roman", "Roman_unrolled", "Roman_tenfold")
_PHOTONS_PER_CONTRAST = 3.6e7
"""Electrons per pixel per minute on a star of magnitude 5. This and the next three are estimates."""
_DARK = 0.067
_ZODI = 0.03
SPECKLES = 2e-8 * _PHOTONS_PER_CONTRAST
"""Their mean intensity, and the dither's."""
PLANS: dict[str, dict[str, float]] = {
    "undithered": {},
    "probed": {"schedule.reference_dither": SPECKLES},
    "dithered": {"control.open_loop_dither": SPECKLES},
}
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


def _write_models(model: Mapping[str, np.ndarray], schedule: Mapping[str, np.ndarray], target: Path) -> int:
    """Returns the number of their modes, which are the Zernikes from the fourth on."""
    amplitude = float(np.sqrt(_PHOTONS_PER_CONTRAST) / model["field_per_contrast"])
    static = model["polarized_fields"].mean(axis=0)
    higher_modes = model["modes"] / model["modes_nm_per_unit"]
    modes = amplitude * np.dstack([model["focus_astigmatism_per_nm"], higher_modes])
    arrays: dict[str, Any] = {
        "jacobian": np.float32(amplitude) * model["jacobian_left"] @ model["jacobian_right"],
        "drift_modes": USUAL_STEP_NM * modes,
        "field": static * np.sqrt(SPECKLES / _intensity(static).mean()),
        "wavelengths": _WAVELENGTH_NM * model["wavelengths"],
        "photons_per_contrast": _PHOTONS_PER_CONTRAST,
        **{name: model[name] for name in ("mask", "psf", "star_center", "pixels_per_lambda_over_d")},
    }
    images = _incoherent_images(model, amplitude)
    diameters = np.where(schedule["reference"], _REFERENCE_DIAMETER_MAS, _TARGET_DIAMETER_MAS)
    tilt_variances = schedule["jitter_mas"] ** 2 + (diameters[:, None] / 4) ** 2
    amounts = np.column_stack([np.ones(len(diameters)), tilt_variances])
    np.savez(target / "hidden.npz", **arrays, hidden_images=images, hidden_amounts=amounts)
    np.savez(
        target / "declared.npz",
        **arrays,
        starlight_images=images,
        starlight_amounts=amounts,
        starlight_modes=modes,
    )
    return int(modes.shape[-1])


def model_of(plan: str) -> str:
    """A probed plan is given the model's images and modes. The others get the jitter's telemetry."""
    return "declared.npz" if plan == "probed" else "hidden.npz"


def main(source: Path, target: Path) -> None:
    schedule = dict(np.load(source / "os11.npz"))
    target.mkdir(parents=True, exist_ok=True)
    modes = _write_models(dict(np.load(source / "broadband.npz")), schedule, target)
    zernikes = (schedule["zernikes_nm"] - schedule["zernikes_nm"][0])[:, :modes]
    for run in RUNS:
        np.save(target / f"{run}_drift.npy", zernikes * (10 if run.endswith("tenfold") else 1))
        for plan, keys in PLANS.items():
            columns = {
                "time": schedule["minute"],
                "reference": schedule["reference"],
                "flux": np.where(schedule["reference"], _REFERENCE_FLUX, 1.0),
                "roll": schedule["roll"] * (not run.endswith("unrolled")),
            }
            if plan != "probed":
                columns["jitter"] = schedule["jitter_mas"] ** 2
            np.savez(target / f"{run}_{plan}.npz", **columns)
            settings = {
                **{"scene.dark_current": _DARK, "scene.zodi": _ZODI, "scene.planet_peak": 0.0},
                **{"scene.planet_x": 6.0, "scene.exposure_time_s": 60.0},
                **{
                    "drift.zernike_step_nm": 0.0,
                    "drift.table": f"{run}_drift.npy",
                    "drift.table_first_mode": 1,
                },
                **{"control.controller": "open-loop", "schedule.table": f"{run}_{plan}.npz"},
                "observation.frames": len(zernikes),
            }
            (target / f"{run}_{plan}.toml").write_text(to_toml(scenario_of(None, settings | keys)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
