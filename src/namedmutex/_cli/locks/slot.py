"""A slot of a semaphore, as `run --limit` holds it."""

from __future__ import annotations

from ..._locks.semaphore import NamedSemaphore
from ..._ownership.handle import Handle
from ..._values.errors import MutexTimeoutError
from ..._values.results import ABANDONED, ACQUIRED, TIMEOUT, Owner, WaitResult
from .base import Lock
from .mutex import MutexLock


class SlotLock(Lock):
    """What `run --limit` holds."""

    def __init__(self, semaphore: NamedSemaphore) -> None:
        self._semaphore = semaphore
        self._slot: MutexLock | None = None
        self._index = 0

    def acquire(self, timeout: float | None) -> WaitResult:
        try:
            held, mutex = self._semaphore._acquire(timeout)
        except MutexTimeoutError:
            return TIMEOUT
        self._slot, self._index = MutexLock(mutex), held.index
        return ABANDONED if held.abandoned else ACQUIRED

    def release(self, abandoned: bool) -> None:
        if self._slot is not None:
            self._slot.release(abandoned)

    def close(self) -> None:
        self._semaphore.close()

    def holders(self) -> list[Owner]:
        return [owner for owner in self._semaphore.owners() if owner is not None]

    def variables(self) -> dict[str, str]:
        assert self._slot is not None
        return {**self._slot.variables(), "NAMEDMUTEX_SLOT": str(self._index)}

    def handles(self) -> list[Handle]:
        """The slot, and what keeps another limit out."""
        assert self._slot is not None
        return [*self._slot.handles(), *(mutex._handle for mutex in self._semaphore._agreement)]
