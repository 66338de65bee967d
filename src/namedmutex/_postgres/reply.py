"""The result of a job, as it passes from the worker to whoever waits for it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

T = TypeVar("T")


class Reply(Generic[T]):
    """Like a `concurrent.futures.Future`, but setting it takes no lock.

    Ctrl-C in `Future.result` can leave the future's lock held, and the worker would block for ever.
    """

    _result: T

    def __init__(self) -> None:
        self._error: Exception | None = None
        self._is_done = False
        self._callbacks: list[Callable[[Reply[T]], object]] = []

    def done(self) -> bool:
        return self._is_done

    def set_result(self, result: T) -> None:
        self._result = result
        self._finish()

    def set_exception(self, error: Exception) -> None:
        self._error = error
        self._finish()

    def _finish(self) -> None:
        self._is_done = True
        for callback in self._callbacks:
            callback(self)

    def add_done_callback(self, callback: Callable[[Reply[T]], object]) -> None:
        """It is called twice if the result arrives just now."""
        self._callbacks.append(callback)
        if self._is_done:
            callback(self)

    def result(self, timeout: float | None = None) -> T:
        """Wait for the result. Raise the job's error, or `TimeoutError`."""
        latch = threading.Lock()
        latch.acquire()

        def open_latch(_: object) -> None:
            with suppress(RuntimeError):  # released already
                latch.release()

        self.add_done_callback(open_latch)
        if not latch.acquire(timeout=-1 if timeout is None else max(timeout, 0)):
            raise TimeoutError
        if self._error is not None:
            raise self._error
        return self._result
