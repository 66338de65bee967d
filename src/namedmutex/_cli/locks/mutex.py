"""A mutex, as `run` holds it."""

from __future__ import annotations

from ..._locks.mutex import NamedMutex
from ..._ownership.handle import Handle
from ..._values.results import Owner, WaitResult
from .base import Lock


class MutexLock(Lock):
    """A mutex, as `run` holds it."""

    def __init__(self, mutex: NamedMutex) -> None:
        self.mutex = mutex

    def acquire(self, timeout: float | None) -> WaitResult:
        return self.mutex.sync.acquire(timeout=timeout)

    def release(self, abandoned: bool) -> None:
        if abandoned:
            self.mutex._handle.abandon()
        elif self.mutex.owned():
            self.mutex.release()

    def close(self) -> None:
        self.mutex.close()

    def holders(self) -> list[Owner]:
        return [] if (owner := self.mutex.owner()) is None else [owner]

    def variables(self) -> dict[str, str]:
        has_fence = self.mutex._strategy.has_fence
        return {"NAMEDMUTEX_FENCE": str(self.mutex.fence)} if has_fence else {}

    def handles(self) -> list[Handle]:
        return [self.mutex._handle]
