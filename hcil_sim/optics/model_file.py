"""The arrays of a linear model, from a file that names them, or from a folder with a file for each."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hcil_sim.core.arrays import read_array
from hcil_sim.core.errors import InputError, MissingArray
from hcil_sim.core.hdf5_datasets import open_to_read
from hcil_sim.core.mappings import OF_THE_MASK

HIDDEN = ("hidden/images", "hidden/amounts")


class ModelFields(NamedTuple):
    """In √photons per frame."""

    jacobian: np.ndarray
    """(L, N, A)."""
    drift_modes: np.ndarray
    """(L, N, r); the field's step per frame is these times unit normals."""
    field: np.ndarray
    """(L, N); or one real number, its mean intensity."""
    wavelengths: np.ndarray | None


class ModelFile:
    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path}: no such file. Check the name, or write a factory as MODULE:FUNCTION.")
        self._path = path

    def fields(self) -> ModelFields:
        """All that a forecast in frames needs."""
        jacobian = self.required("jacobian")
        if jacobian.ndim not in (2, 3) or not np.iscomplexobj(jacobian) or not jacobian.any():
            raise self._fault("jacobian", jacobian, "complex fields of shape (N, A) or (L, N, A), not all zero")
        shape = jacobian.shape[:-1]
        jacobian = np.ascontiguousarray(jacobian.reshape(-1, *jacobian.shape[-2:]), np.complex64)
        bands, pixels, _ = jacobian.shape
        spelled = ", ".join(map(str, shape))

        modes = self.required("drift_modes")
        # MATLAB drops a last axis of length 1.
        if modes.shape != shape and _without_ones(modes.shape[:-1]) != _without_ones(shape):
            raise self._fault("drift_modes", modes, f"fields of shape ({spelled}, r), to match 'jacobian'")

        field = self.required("field")
        if field.size == 1 < pixels:
            field = field.reshape(())
        elif _without_ones(field.shape) == _without_ones(shape):
            field = field.reshape(bands, pixels).astype(complex)
        else:
            raise self._fault("field", field, f"fields of shape {shape}, to match 'jacobian'")

        wavelengths = self.required("wavelengths").ravel() if bands > 1 else self.optional("wavelengths")
        if wavelengths is not None and wavelengths.size != bands:
            if bands > 1:
                raise self._fault("wavelengths", wavelengths, f"the {bands} of 'jacobian'")
            wavelengths = None
        found = ModelFields(jacobian, modes.reshape(bands, pixels, -1).astype(complex, "C"), field, wavelengths)
        for name, values in (("jacobian", jacobian), ("drift_modes", modes), ("field", field)):
            if not np.isfinite(values).all():
                raise InputError(f"{self._path}: '{name}' is not finite. Replace its NaN and infinite values.")
        return found

    def required(self, name: str) -> np.ndarray:
        values = self.optional(name)
        if values is None:
            raise InputError(f"{self._path} has no array '{name}', which a model needs. Add it.")
        return values

    def optional(self, name: str) -> np.ndarray | None:
        """Formats without groups or complex numbers have names such as starlight_modes_real."""
        for spelling in dict.fromkeys((name, name.replace("/", "_"))):
            values = self._read(spelling)
            if values is not None:
                return values
            real = self._read(f"{spelling}_real")
            if real is not None:
                imaginary = self.required(f"{spelling}_imag")
                if imaginary.shape != real.shape:
                    raise self._fault(f"{spelling}_imag", imaginary, f"the shape {real.shape} of its real part")
                return np.asarray(real + np.complex64(1j) * imaginary)
        return self._of_the_mask(name) if name in OF_THE_MASK else None

    def _read(self, name: str) -> np.ndarray | None:
        if self._path.is_dir():
            files = sorted(self._path.glob(f"{name}.*"))
            if len(files) > 1:
                raise InputError(f"{self._path} has both {files[0].name} and {files[1].name}. Keep one.")
            return read_array(files[0]) if files else None
        try:
            return read_array(self._path, name)
        except MissingArray:
            return None

    def _of_the_mask(self, name: str) -> np.ndarray | None:
        """Where a history keeps it."""
        if not (self._path.is_file() and h5py.is_hdf5(self._path)):
            return None
        with open_to_read(self._path) as file:
            value = file["mask"].attrs.get(name) if "mask" in file else None
        return None if value is None else np.asarray(value)

    def _fault(self, name: str, values: np.ndarray, wanted: str) -> InputError:
        return InputError(f"{self._path}: '{name}' is {values.dtype} of shape {values.shape}. Give {wanted}.")


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
