"""One writer to a file. The system frees a lock when its process dies, so none is ever stale."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hcil_sim.core.errors import InputError


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The lock is a hidden file beside `path`, since HDF5's readers lock that itself."""
    marker = path.with_name(f".{path.name[-200:]}.lock")
    while True:
        with marker.open("ab") as stream:
            if not _took(stream):
                raise InputError(
                    f"{path} is being written by another program. Let that end first, or write elsewhere."
                )
            if not _is_at(stream, marker):  # Its last holder has removed it meanwhile.
                continue
            try:
                yield
            finally:
                if sys.platform == "win32":  # It removes no open file, and so none that another has locked.
                    stream.close()
                with suppress(OSError):
                    marker.unlink()
            return


def _took(stream: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike a record lock, this one also keeps out the same process.
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # Some network file systems have no locks. That is no reason to lose a night.
        pass
    return True


def _is_at(stream: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), path.stat())
    except FileNotFoundError:
        return False
