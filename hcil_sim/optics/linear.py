"""A linear model of a dug dark hole, from a file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hcil_sim.core.arguments import check_number
from hcil_sim.core.errors import InputError
from hcil_sim.core.sky import as_psf
from hcil_sim.core.starlight_model import AMOUNTS, IMAGES, MODES, check_starlight
from hcil_sim.optics.images import placed
from hcil_sim.optics.model import OpticalModel
from hcil_sim.optics.model_file import HIDDEN, ModelFields, ModelFile

USUAL_STEP_NM = 0.1
"""A file's drift modes are steps per frame. Each counts as this much wavefront, a scenario's default step."""
GEOMETRY = ("mask", "psf", "star_center", "pixels_per_lambda_over_d")
_OFF_CENTRE = 0.25
"""Pixels. A fit takes a peak that is nearer than this to the middle pixel for the optics' own asymmetry."""


class LinearModel(OpticalModel):
    """Its fields are in √photons per frame, and its wavefront is the amounts of its own modes."""

    def __init__(self, path: Path) -> None:
        file = ModelFile(path)
        self.fields: ModelFields = file.fields()
        if not self.fields.field.ndim:
            raise InputError(f"{path}: 'field' is one number, which serves only a forecast. Give each pixel's.")
        bands, pixels, actuators = self.fields.jacobian.shape
        mask, psf, star_center, sampling = (file.required(name) for name in GEOMETRY)
        optional = {
            name: file.optional(name) for name in ("actuator_mask", "photons_per_contrast", "plate_scale")
        }
        light = {name: file.optional(name) for name in (IMAGES, AMOUNTS, MODES, *HIDDEN)}
        try:
            super().__init__(
                mask,
                actuators,
                _one(sampling),
                star_center,
                self.fields.wavelengths,
                np.zeros(actuators),
                optional["actuator_mask"],
            )
            if self.mask.sum() != pixels:
                raise InputError(f"'mask' has {self.mask.sum()} true pixels, but 'jacobian' has {pixels}.")
            self._centred_psf = _centred(as_psf(psf, "'psf'"))
            self.photons_per_contrast = _positive("photons_per_contrast", optional["photons_per_contrast"])
            self.plate_scale = _positive("plate_scale", optional["plate_scale"])
            given = {name: values for name, values in light.items() if values is not None}
            self.declared = _checked_light(given, (IMAGES, AMOUNTS), pixels, bands)
            """The `starlight/` datasets. Their light is simulated, and the history is told of it."""
            self.hidden = _checked_light(given, HIDDEN, pixels, bands)
            """Likewise and by the same names, of light that the history is not told of."""
            if MODES in given:
                self.declared[MODES] = check_starlight({MODES: given[MODES]}, 0, pixels, bands).modes
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self.mode_fields = self.fields.drift_modes / USUAL_STEP_NM
        """(L, N, r) per nanometre."""

    def field(self, command: np.ndarray, wavefront: np.ndarray) -> np.ndarray:
        drift = self.mode_fields[..., : len(wavefront)] @ wavefront
        return np.asarray(self.fields.field + drift + self.fields.jacobian @ command.astype(np.float32))

    def jacobian(self, command: np.ndarray) -> np.ndarray:
        return self.fields.jacobian

    def _psf(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        return self._centred_psf

    def _source(self, command: np.ndarray, x: float, y: float) -> np.ndarray:
        return placed(self._centred_psf, (self._places() - complex(x, y)) * self.pixels_per_lambda_over_d)


def _one(values: np.ndarray) -> float:
    return values.item() if values.size == 1 else values  # type: ignore[return-value]


def _positive(name: str, values: np.ndarray | None) -> float | None:
    return None if values is None else check_number(name, _one(values), positive=True)


def _centred(psf: np.ndarray) -> np.ndarray:
    """Odd-sized, with its peak in the middle."""
    psf = np.nan_to_num(psf.astype(float))
    middle = complex(*((np.array(psf.shape) - 1) / 2)[::-1])
    row, column = np.unravel_index(psf.argmax(), psf.shape)
    nearby = np.linspace(-1, 1, 101)
    trials = (complex(column, row) - middle + nearby + 1j * nearby[:, None]).ravel()
    peak = trials[placed(psf, trials).argmax()]
    is_odd = all(length % 2 for length in psf.shape)
    if is_odd and max(abs(peak.real), abs(peak.imag)) < _OFF_CENTRE:
        return psf
    rows, columns = (np.arange(-(length // 2), length // 2 + 1) for length in psf.shape)
    image = placed(psf, peak + columns + 1j * rows[:, None])
    return np.asarray(image / image.max())


def _checked_light(
    given: Mapping[str, np.ndarray], names: tuple[str, str], pixels: int, bands: int
) -> dict[str, np.ndarray]:
    """The images and amounts under those names, by a history's names for them."""
    found = {ours: given[name] for ours, name in zip((IMAGES, AMOUNTS), names) if name in given}
    if AMOUNTS in found and IMAGES in found:
        found[AMOUNTS] = (
            found[AMOUNTS].reshape(-1, 1) if len(np.atleast_2d(found[IMAGES])) == 1 else found[AMOUNTS]
        )
    frames = len(np.atleast_1d(found.get(AMOUNTS, ())))
    try:
        model = check_starlight(found, frames, pixels, bands)
    except InputError as error:
        raise InputError(str(error).replace(IMAGES, names[0]).replace(AMOUNTS, names[1])) from None
    checked = {IMAGES: model.images, AMOUNTS: model.amounts}
    return {name: checked[name] for name in found}
