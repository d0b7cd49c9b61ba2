"""Finished blocks on disk, so that an interrupted run resumes."""

import contextlib
import hashlib
from pathlib import Path

import numpy as np

from estimator_tf.inputs.blocks import Block
from hcil_sim._version import __version__
from hcil_sim.io.bundle import Bundle, load_bundle, save_bundle
from hcil_sim.io.errors import InputError


class Checkpoints:
    """A folder beside the result. A block is filed under a hash of all its inputs and the settings,
    so another input's blocks can never be taken for it, whatever the files are called.
    """

    def __init__(self, result: Path, settings: str) -> None:
        self._folder, self._settings = result.with_name(result.name + ".blocks"), settings

    def key(self, block: Block) -> str:
        digest = hashlib.sha256(f"{__version__} {self._settings}".encode())
        for array in (*block.samples, *block.prior, block.first_guess):
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def load(self, key: str) -> Bundle | None:
        return load_bundle(self._path(key))

    def save(self, key: str, datasets: Bundle) -> None:
        try:
            self._folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"{self._folder} cannot be made: {error.strerror}. Write elsewhere.") from None
        save_bundle(self._path(key), datasets)

    def clear(self) -> None:
        """Remove the blocks, and the folder unless it holds something else."""
        for pattern in ("block-*.npz", ".block-*.partial"):
            for path in self._folder.glob(pattern):
                path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._folder.rmdir()

    def _path(self, key: str) -> Path:
        return self._folder / f"block-{key}.npz"
