"""A call that may block, run in a thread so that its callers can give up or let a loop run."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from .._runtime import process
from .._values.errors import MutexError, MutexTimeoutError
from . import sleepers

T = TypeVar("T")

_GRACE = 1.0  # the fewest seconds that a job gets, so that a short timeout can succeed at all
_RECHECK = 5.0  # the job wakes its waiters, so this is only a safety net
_running: dict[object, Job[Any]] = {}


class Job(Generic[T]):
    """One call. It runs to its end even if all who wait for it give up."""

    _result: T

    def __init__(self, what: str) -> None:
        self._what = what  # completes "Waited in vain for …"
        self._sleepers: set[sleepers.Sleeper] = set()
        self._error: BaseException | None = None
        self._is_done = False

    @staticmethod
    def shared(key: object, function: Callable[[], T], what: str) -> Job[T]:
        """Start the function, unless a job with this key is running."""
        process.notice_fork()
        new: Job[T] = Job(what)
        thread = threading.Thread(
            target=new._run, args=(key, function), name="namedmutex-opening", daemon=True
        )
        try:
            if (job := _running.setdefault(key, new)) is new:
                thread.start()
        except BaseException as error:
            new._error = MutexError(f"No thread could wait for {what}: {error!r}")
            new._finish(key)
            raise
        return job

    def _run(self, key: object, function: Callable[[], T]) -> None:
        try:
            self._result = function()
        except BaseException as error:
            self._error = error
        self._finish(key)

    def _finish(self, key: object) -> None:
        if _running.get(key) is self:
            _running.pop(key, None)
        self._is_done = True
        for sleeper in list(self._sleepers):
            sleeper.wake()

    def _naps(self, sleeper: sleepers.Sleeper, timeout: float | None) -> Iterator[float]:
        # A try has no time to run out of: "busy" would be a guess.
        deadline = time.monotonic() + (max(timeout, _GRACE) if timeout else math.inf)
        self._sleepers.add(sleeper)
        try:
            while True:
                if self._is_done:
                    break
                if (remaining := deadline - time.monotonic()) <= 0:
                    raise MutexTimeoutError(f"Waited {timeout:g} s in vain for {self._what}.")
                yield min(remaining, _RECHECK)
        finally:
            self._sleepers.discard(sleeper)
        if self._error is not None:
            raise self._error

    def wait(self, timeout: float | None) -> T:
        sleeper = sleepers.for_blocking_code()
        for nap in self._naps(sleeper, timeout):
            sleeper.sleep((), nap)
        return self._result

    async def wait_async(self, timeout: float | None) -> T:
        sleeper = sleepers.for_this_task()
        for nap in self._naps(sleeper, timeout):
            await sleeper.sleep((), nap)
        return self._result


process.in_forked_child(_running.clear)
