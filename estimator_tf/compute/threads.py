"""Sharing numpy work between this machine's cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from estimator_tf.compute.runtime import THREADS

Item = TypeVar("Item")
Value = TypeVar("Value")
_libraries = cache(ThreadpoolController)


def in_threads(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Each item's value, in order, with few held at once. BLAS gives up its own threads meanwhile."""
    running: deque[Future[Value]] = deque()
    with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(THREADS) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
