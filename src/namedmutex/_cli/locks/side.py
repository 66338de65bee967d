"""One side of a read-write lock, as `run` holds it."""

from __future__ import annotations

from ..._locks.rwlock.by_hand import Side
from ..._locks.rwlock.lock import NamedRWLock
from ..._ownership.handle import Handle
from ..._values.results import Owner, WaitResult
from .base import Lock


class SideLock(Lock):
    """One side of a read-write lock, as `run` holds it."""

    def __init__(self, lock: NamedRWLock, writes: bool) -> None:
        self._side = Side(lock, writes)

    def acquire(self, timeout: float | None) -> WaitResult:
        return self._side.acquire(timeout)

    def release(self, abandoned: bool) -> None:
        self._side.release(abandoned)

    def close(self) -> None:
        self._side.lock.close()

    def holders(self) -> list[Owner]:
        return self._side.holders()

    def handles(self) -> list[Handle]:
        return self._side.handles()

    def check(self) -> None:
        self._side.check()
