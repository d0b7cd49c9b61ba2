"""One numeric array from an npy, npz, FITS, MATLAB, HDF5 or text file. Nothing is ever unpickled."""

import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from hcil_sim.io.errors import InputError, require_size
from hcil_sim.io.text import read_table

Reader = Callable[[Path, str | None], np.ndarray]


def read_array(path: Path, name: str | None = None) -> np.ndarray:
    """The array called `name`, or the file's only one, in native byte order and with its author's axes."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the name.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = np.asarray(_reader_for(path)(path, name))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has exceptions of its own for a damaged file.
        raise InputError(
            f"{path} cannot be read; it may be truncated or damaged ({error}). Copy or save it again."
        ) from None
    if values.dtype.kind not in "biufc" or values.size == 0:
        raise InputError(f"{path} holds no numbers there ({values.dtype}, {values.shape}). Name another array.")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _reader_for(path: Path) -> Reader:
    with path.open("rb") as file:
        start = file.read(16)
    if h5py.is_hdf5(path):
        return _read_matlab73 if start.startswith(b"MATLAB") else _read_hdf5
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which is never loaded. Save the array with numpy.save.")
    signatures: dict[bytes, Reader] = {
        b"\x93NUMPY": _read_npy,
        b"PK": _read_npz,
        b"SIMPLE": _read_fits,
        b"\x1f\x8b": _read_fits,
        b"MATLAB": _read_matlab5,
    }
    return next((reader for mark, reader in signatures.items() if start.startswith(mark)), _read_text)


def _choose(path: Path, name: str | None, names: Sequence[str]) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if name is not None and name in names:
        return name
    fault = f"holds {len(names)} arrays" if name is None else f"has no array {name!r}"
    raise InputError(f"{path} {fault}. Write {path}:NAME, with NAME one of: {', '.join(names[:30]) or 'none'}.")


def _require_no_name(path: Path, name: str | None) -> None:
    if name is not None:
        raise InputError(f"{path} holds one unnamed array. Leave out ':{name}'.")


def _read_text(path: Path, name: str | None) -> np.ndarray:
    _require_no_name(path, name)
    return read_table(path)


def _read_npy_stream(file: IO[bytes], path: Path) -> np.ndarray:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        raise InputError(f"{path} holds {dtype} values, and pickles are never loaded. Save plain numbers.")
    require_size(shape, str(path))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_npy(path: Path, name: str | None) -> np.ndarray:
    _require_no_name(path, name)
    with path.open("rb") as file:
        return _read_npy_stream(file, path)


def _read_npz(path: Path, name: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        if not names:
            raise InputError(f"{path} is an archive with no npy arrays. Save a spreadsheet as CSV.")
        with archive.open(_choose(path, name, names) + ".npy") as file:
            return _read_npy_stream(file, path)


def _read_fits(path: Path, name: str | None) -> np.ndarray:
    from astropy.io import fits

    with fits.open(path, memmap=False) as units:
        images = {str(i): unit for i, unit in enumerate(units) if unit.is_image and unit.shape}
        titles = [unit.name.upper() for unit in images.values()]
        labels = [title if title and titles.count(title) == 1 else i for i, title in zip(images, titles)]
        if name not in images:
            name = list(images)[labels.index(_choose(path, name and name.upper(), labels))]
        require_size(images[name].shape, str(path))
        return np.array(images[name].data)


def _read_hdf5(path: Path, name: str | None) -> np.ndarray:
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        names = [key for key in names if isinstance(file[key], h5py.Dataset) and not key.startswith("#")]
        dataset = file[_choose(path, name and name.lstrip("/"), names)]
        require_size(dataset.shape, str(path))
        values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values


def _read_matlab73(path: Path, name: str | None) -> np.ndarray:
    return _read_hdf5(path, name and name.replace(".", "/")).T


def _read_matlab5(path: Path, name: str | None) -> np.ndarray:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    shapes = {variable: shape for variable, shape, _ in whosmat(path)}
    head, *fields = name.replace("/", ".").split(".") if name else [None]
    variable = _choose(path, head, list(shapes))
    require_size(shapes[variable], str(path))
    values = loadmat(path, variable_names=[variable], appendmat=False)[variable]
    while fields or values.dtype.names:
        members = [f"{variable}.{member}" for member in values.dtype.names or ()]
        if values.size != 1 and members:
            raise InputError(f"{path}: {variable} is an array of structs. Save its field as one array.")
        variable = _choose(path, f"{variable}.{fields.pop(0)}" if fields else None, members)
        values = values[variable.rpartition(".")[2]].item()
    require_size(values.shape, str(path))
    return values.toarray() if issparse(values) else values
