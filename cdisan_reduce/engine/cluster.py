"""The workers of a Dask scheduler, which must all run this release."""

import logging
import time
from concurrent.futures import CancelledError
from typing import Any

from .._version import __version__
from ..errors import InputError
from ..moments.moments import Moments
from .job import Job, accumulate

try:
    from distributed import Client, KilledWorker
    from distributed.comm import CommClosedError
except ImportError:
    raise InputError(
        "`scheduler` needs Dask, which is not installed",
        "Install this package with its 'cluster' extra",
    ) from None

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 20  # A scheduler that has just been started answers well within this.
_LOOK_SECONDS = 1.0  # Between looks at the workers, while a result is awaited.


def _accumulate(jobs: list[Job], first: int, stop: int) -> tuple[str, list[Moments]]:
    return __version__, accumulate(jobs, first, stop)


def _refuse(worker: str, has: str) -> InputError:
    return InputError(
        f"{worker} {has}, and this is cdisan_reduce {__version__}",
        "Install this same release for every worker, and start them again",
    )


class Cluster:
    """A connection to the scheduler at `address`, which may lack workers for `patience` seconds."""

    lost = (KilledWorker, CancelledError, CommClosedError)

    def __init__(self, address: str, patience: float):
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error})",
                "Start one with `dask scheduler`, and give the address that it prints",
            ) from None
        self.close, self._patience, self._checked = self._client.close, patience, set[str]()
        try:
            self.size()
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        """Wait for a worker, check those that are new, and return their threads."""

        def version() -> str:  # A local function is sent whole, so it needs nothing of ours.
            return __import__("cdisan_reduce").__version__

        began = time.monotonic()
        if not (threads := self._client.nthreads()):
            log.warning("The scheduler has no workers. Waiting up to %g s for one.", self._patience)
        while not threads:
            if time.monotonic() - began > self._patience:
                raise InputError(
                    f"the scheduler has had no worker for {self._patience:g} s",
                    "Start workers and read their logs, or give a longer `worker_wait`",
                )
            time.sleep(min(_LOOK_SECONDS, self._patience))
            threads = self._client.nthreads()
        if new := list(threads.keys() - self._checked):
            for worker, answer in self._client.run(version, workers=new, on_error="return").items():
                if isinstance(answer, str) and answer != __version__:
                    raise _refuse(f"the worker {worker}", f"has version {answer}")
                if not isinstance(answer, str | OSError):  # One that has just left does no harm.
                    raise _refuse(f"the worker {worker}", f"cannot load the package ({answer})")
            self._checked.update(new)
        return sum(threads.values())

    def submit(self, jobs: list[Job], first: int, stop: int) -> Any:
        """Send off one part."""
        return self._client.submit(_accumulate, jobs, first, stop, pure=False)

    def result(self, future: Any) -> list[Moments]:
        """Wait for one part, for as long as there is a worker."""
        while True:
            try:
                version, moments = future.result(timeout=_LOOK_SECONDS)
            except TimeoutError:
                self.size()
                continue
            if version != __version__:  # It joined and finished between two looks.
                raise _refuse("a worker", f"has version {version}")
            return moments
