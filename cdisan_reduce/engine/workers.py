"""Accumulating the parts of a recording in other processes, on this machine or a Dask cluster.

A worker is sent the description of a part, reads the files itself, and returns only moments.
"""

import logging
import math
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
from bisect import bisect_left
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any, Self

from ..errors import InputError
from ..progress import progress

if TYPE_CHECKING:
    from ..moments.moments import Moments
    from .job import Job

log = logging.getLogger(__name__)

_LARGEST_PART = 2**32
_PARTS_PER_WORKER = 2
_CHEAP_TO_UNPACK = 2**24  # bytes
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_POSIX = os.name == "posix"
_START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
_CONNECT_SECONDS = 20


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        multiprocessing.connection.wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _starting() -> Iterator[None]:
    """Start processes in which NumPy takes one thread, and not one for each core."""
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    # They also inherit a blocked Ctrl-C, which would otherwise print a traceback while they load.
    held = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]) if _POSIX else set()
    try:
        yield
    finally:
        if _POSIX:
            signal.pthread_sigmask(signal.SIG_SETMASK, held)
        for name in unset:
            del os.environ[name]


def warm_up() -> None:
    """On Linux, start the process from which workers are forked, so that it loads meanwhile.

    They are never forked from this one: they would inherit its threads and a night's lock.
    """
    if _START_METHOD == "forkserver":
        from multiprocessing import forkserver, resource_tracker

        resource_tracker.ensure_running()  # First, because it unblocks Ctrl-C.
        forkserver.set_forkserver_preload([f"{__package__}.job"])
        with _starting():
            forkserver.ensure_running()


def _spawn(count: int) -> ProcessPoolExecutor:
    warm_up()
    context = multiprocessing.get_context(_START_METHOD)
    pool = ProcessPoolExecutor(count, context, initializer=_follow_parent)
    with _starting():
        for _ in range(count):
            pool.submit(int)
    return pool


class Workers:
    """Where tasks run: in this process, in `count` others, or on a Dask cluster.

    A context manager. Processes start, or the cluster is reached, at the first use.

    Parameters
    ----------
    count : int, optional
        The number of processes on this machine. With one, tasks run in this process.
    scheduler : str, optional
        The address of a Dask scheduler, which takes precedence.
    """

    def __init__(self, count: int | None = None, scheduler: str | None = None):
        if count is not None and count < 1:
            raise InputError(f"the number of workers is {count}", "Give 1 or more")
        self.count, self.scheduler = count or 1, scheduler
        self._pool: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the processes without waiting for their tasks, or leave the cluster."""
        pool, self._pool = self._pool, None
        if isinstance(pool, ProcessPoolExecutor):
            for process in list(pool._processes.values()):
                process.kill()
            pool.shutdown(cancel_futures=True)
        elif pool is not None:
            pool.close()

    @property
    def serial(self) -> bool:
        """Whether tasks run in this process."""
        return self.count == 1 and self.scheduler is None

    def _started(self) -> Any:
        if self._pool is None and self.scheduler is not None:
            self._pool = _connect(self.scheduler)
        elif self._pool is None:
            self._pool = _spawn(self.count)
        return self._pool

    def size(self) -> int:
        """Return how many tasks can run at once; a cluster may grow and shrink."""
        if self.scheduler is None:
            return self.count
        return max(1, sum(self._started().nthreads().values()))

    def moments(
        self, job: "Job", ranges: Iterable[tuple[int, int]]
    ) -> Generator["Moments", None, None]:
        """Yield the moments of each range of set numbers, in order."""
        if self.serial:
            yield from (job.accumulate(first, stop) for first, stop in ranges)
            return
        if not job.options.threads:
            from ..moments.threads import available_cores

            threads = 1 if self.scheduler else max(1, available_cores() // self.count)
            job = replace(job, options=replace(job.options, threads=threads))
        yield from self._map(_accumulate, ((job.part(*each), *each) for each in ranges))

    def _map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield ``function(task)`` for each task, in order.

        Only a few tasks for each worker are under way or waiting at a time, so memory does not
        grow with their number.
        """
        pool, remaining = self._started(), iter(tasks)
        extra = {"pure": False} if self.scheduler else {}
        queue: list[Any] = []
        try:
            while True:
                room = max(0, 2 * self.size() + 1 - len(queue))
                queue += [pool.submit(function, task, **extra) for task in islice(remaining, room)]
                if not queue:
                    return
                yield self._result(queue[0])
                del queue[0]
        finally:
            for future in queue:
                future.cancel()

    def _result(self, future: Any) -> Any:
        lost: tuple[type[BaseException], ...] = (BrokenExecutor,)
        if self.scheduler:
            from concurrent.futures import CancelledError

            from distributed import KilledWorker
            from distributed.comm import CommClosedError

            lost = (KilledWorker, CancelledError, CommClosedError)
        try:
            return future.result()
        except lost:
            self.close()
            raise InputError(
                "the workers were lost before they finished",
                "Check their memory limit, and on a cluster their logs and the scheduler",
            ) from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed",
            "Install this package with its 'cluster' extra",
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error})",
            "Start one with `dask scheduler`, and give the address that it prints",
        ) from None
    if not client.nthreads():
        log.warning("The scheduler has no workers yet; the work waits for them.")
    return client


def cheap_cut(job: "Job", number: int) -> int:
    """Return `number`, or a later place to begin a part if this one lies deep in a gzip file.

    A gzip file is always unpacked from its top, so the cut moves to just after the next begins.
    """
    from ..moments.cohorts import cohort_length

    recording = job.recording
    image = recording.cubes[0].image
    if not image.gzipped or number >= recording.span:
        return number

    path, row, _ = recording.locate_from(number)
    if row * image.frame_bytes <= _CHEAP_TO_UNPACK:
        return number
    later = range(number, recording.span, cohort_length(recording.shape))
    index = bisect_left(later, True, key=lambda n: recording.locate_from(n)[0] != path)
    return later[index] if index < len(later) else recording.span


def _accumulate(task: tuple["Job", int, int]) -> "Moments":
    job, first, stop = task
    return job.accumulate(first, stop)


def accumulate(
    job: "Job", *, workers: int | None = None, scheduler: str | None = None
) -> "Moments":
    """Return the moments of a whole recording, summed in the order of its parts.

    Parameters
    ----------
    job : Job
        The recording and its options.
    workers : int, optional
        The number of processes on this machine.
    scheduler : str, optional
        The address of a Dask scheduler. Its workers must see the files under the same paths.

    Returns
    -------
    Moments
    """
    with Workers(workers, scheduler) as pool:
        if pool.serial:
            return job.accumulate()
        # As many parts for one worker as for another, so that none waits at the end.
        share = job.recording.nbytes / pool.size()
        rounds = max(_PARTS_PER_WORKER, math.ceil(share / _LARGEST_PART))
        starts = [first for first, _ in job.parts(share / rounds)]
        edges = {starts[0], *(cheap_cut(job, first) for first in starts[1:]), job.recording.span}
        parts = list(pairwise(sorted(edges)))
        results = pool.moments(job, parts)
        with progress("Reducing", len(parts)) as advance:
            total = next(results)
            for moments in results:
                total = total + moments
                advance(1)
        return total
