"""Where blocks are solved: on this machine's threads, or on a Dask cluster."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from estimator_tf.compute.runtime import THREADS
from hcil_sim.io.errors import InputError

_CONNECT_SECONDS = 10


class Workers(NamedTuple):
    executor: Executor
    capacity: int
    """Blocks to keep in flight: enough to keep all busy, few enough to bound the memory."""


@contextmanager
def local_workers() -> Iterator[Workers]:
    """Threads suffice, because compiled TensorFlow functions release the interpreter."""
    executor = ThreadPoolExecutor(THREADS)
    try:
        yield Workers(executor, THREADS + 1)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    """Each task carries its block, so workers need no shared disk and Dask can redo a lost one."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask. Install this package with its [cluster] extra.") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
            yield Workers(client.get_executor(pure=False), sum(client.nthreads().values()) + 1)
        except (KilledWorker, CancelledError, TimeoutError, ImportError, ConnectionError) as error:
            raise InputError(
                f"The cluster at {address} could not finish ({error}). Give it workers that have this "
                "package and enough memory, and run the command again to resume."
            ) from None
