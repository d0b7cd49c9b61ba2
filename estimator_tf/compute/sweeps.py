"""Running one compiled function over all blocks of frames, round after round."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from estimator_tf.compute.runtime import load_tensorflow

Work = Callable[[Any, Any, Any, Any], Any]
"""From what is fixed, a block, what the round shares and the block's own part, to numpy results."""
_CACHE_BYTES = 400e6


class Blocks(NamedTuple):
    """The data of a sweep. Records may nest, and hold numpy arrays."""

    fixed: Any
    load: Callable[[int], Any]
    size: int
    """How many blocks there are."""


class Sweeper(Protocol):
    def hold(self, blocks: Blocks) -> None:
        """Work on these from now on."""

    def sweep(self, work: Work, shared: Any, part: Callable[[int], Any]) -> Iterator[Any]:
        """Each block's result, in order."""


def as_tensors(record: Any) -> Any:
    load_tensorflow()
    import tensorflow as tf

    return tf.nest.map_structure(lambda a: tf.constant(a) if isinstance(a, np.ndarray) else a, record)


class LocalSweeper:
    """Keeps as many blocks as its cache holds, and reads the rest again in each sweep."""

    def hold(self, blocks: Blocks) -> None:
        self._blocks, self._fixed = blocks, as_tensors(blocks.fixed)
        self._cache: dict[int, Any] = {}
        self._bytes = 0

    def sweep(self, work: Work, shared: Any, part: Callable[[int], Any]) -> Iterator[Any]:
        shared = as_tensors(shared)
        for index in range(self._blocks.size):
            yield work(self._fixed, self._block(index), shared, as_tensors(part(index)))

    def _block(self, index: int) -> Any:
        if index in self._cache:
            return self._cache[index]
        arrays = self._blocks.load(index)
        block = as_tensors(arrays)
        self._bytes += sum(array.nbytes for array in arrays)
        if self._bytes < _CACHE_BYTES:
            self._cache[index] = block
        return block


@contextmanager
def sweeper(address: str | None) -> Iterator[Sweeper]:
    """On the Dask cluster at that address, or else on this machine."""
    if address is None:
        yield LocalSweeper()
        return
    from estimator_tf.compute.cluster import ClusterSweeper, connect

    with connect(address) as cluster:
        yield ClusterSweeper(cluster)
