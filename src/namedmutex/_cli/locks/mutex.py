"""A mutex, as `run` holds it."""

from __future__ import annotations

from ..._locks.mutex import NamedMutex
from ..._ownership.handle import Handle
from ..._values.errors import MutexError
from ..._values.results import Owner, WaitResult
from .base import Lock


class MutexLock(Lock):
    def __init__(self, mutex: NamedMutex) -> None:
        self.mutex = mutex

    def acquire(self, timeout: float | None) -> WaitResult:
        return self.mutex.sync.acquire(timeout=timeout)

    def release(self, abandoned: bool) -> None:
        if abandoned:
            handle = self.mutex._handle
            handle.state.abandon(handle.options.owner())
        elif self.mutex.owned():
            self.mutex.release()

    def close(self) -> None:
        self.mutex.close()

    def holders(self) -> list[Owner]:
        return [] if (owner := self.mutex.owner()) is None else [owner]

    def variables(self) -> dict[str, str]:
        try:
            return {"NAMEDMUTEX_FENCE": str(self.mutex.fence)}
        except MutexError as error:
            if error.code == 50:  # this kind of mutex has none
                return {}
            raise

    def handles(self) -> list[Handle]:
        return [self.mutex._handle]
