"""Where blocks are solved: on this machine's threads, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from estimator_tf.compute.cluster import ClusterSweeper, connect
from estimator_tf.compute.runtime import THREADS
from estimator_tf.compute.sweeps import LocalSweeper, Sweeper


class Workers(NamedTuple):
    executor: Executor
    capacity: Callable[[], int]
    """Blocks to keep in flight now: enough to keep all busy, few enough to bound the memory.

    It raises an error if no worker is left.
    """


@contextmanager
def local_workers() -> Iterator[Workers]:
    """Threads suffice, because compiled TensorFlow functions release the interpreter."""
    executor = ThreadPoolExecutor(THREADS)
    try:
        yield Workers(executor, lambda: THREADS + 1)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    """Each task carries its block, so workers need no shared disk and Dask can redo a lost one."""
    with connect(address) as cluster:
        yield Workers(cluster.client.get_executor(pure=False), lambda: sum(cluster.workers().values()) + 1)


@contextmanager
def sweeper(address: str | None) -> Iterator[Sweeper]:
    """On the Dask cluster at that address, or else on this machine."""
    if address is None:
        yield LocalSweeper()
        return
    with connect(address) as cluster:
        yield ClusterSweeper(cluster)
