"""Sharing a compiled loop among threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")


def available_cores() -> int:
    """Count the cores that this process may use, which a batch system may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return threads that start when needed. None survives a fork, hence a pool per `process`."""
    return ThreadPoolExecutor(256, thread_name_prefix="cdisan")


def in_threads(work: Callable[[int], Result], count: int) -> list[Result]:
    """Return ``work(k)`` for each k below `count`, all run at once."""
    others = [_pool(os.getpid()).submit(work, k) for k in range(1, count)]
    try:
        return [work(0), *(other.result() for other in others)]
    finally:
        wait(others)  # even after Ctrl-C, as the caller may now unmap what they are reading
