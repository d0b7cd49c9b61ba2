"""Named arrays that can be computed again: written whole or not at all, and distrusted if damaged."""

import zipfile
from pathlib import Path

import numpy as np

from hcil_sim.core.output import replacing

Bundle = dict[str, np.ndarray]


def save_bundle(path: Path, arrays: Bundle) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def load_bundle(path: Path) -> Bundle | None:
    """The arrays, or None if the file is absent or fails its checksums."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
        return None
