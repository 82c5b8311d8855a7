"""Running kernels that release the interpreter lock on every core."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_PREFIX = "mbuf-kernel"


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits the object but not its threads."""
    return ThreadPoolExecutor(max(CORES - 1, 1), thread_name_prefix=_PREFIX)


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. The calling thread takes the first; a call from within the pool does not fan out."""
    if len(items) < 2 or threading.current_thread().name.startswith(_PREFIX):
        return [function(item) for item in items]
    others = [_pool(os.getpid()).submit(function, item) for item in items[1:]]
    first = function(items[0])
    return [
        first,
        *(function(item) if job.cancel() else job.result() for item, job in zip(items[1:], others, strict=True)),
    ]
