"""Holding either side without a block, for `namedmutex run`."""

from __future__ import annotations

from functools import partial

from ..._ownership import callers
from ..._ownership.handle import Handle
from ..._values.errors import MutexTimeoutError
from ..._values.results import TIMEOUT, Owner, WaitResult
from .entry import Entry
from .lock import NamedRWLock
from .mutexes import FIRST_SEAT, seats_below


class Side:
    """The read or the write side of a lock. One thread acquires it, once at a time."""

    def __init__(self, lock: NamedRWLock, writes: bool) -> None:
        self.lock = lock
        self.writes = writes
        self._entry: Entry | None = None

    def acquire(self, timeout: float | None) -> WaitResult:
        """Block until it is held, or return `TIMEOUT`."""
        entry = Entry(self.lock, callers.current(), None)
        try:
            next(entry.steps(self.writes, timeout, True), None)
            self._entry = entry
            return entry.result
        except BaseException as error:
            entry.undo()
            if isinstance(error, MutexTimeoutError):
                return TIMEOUT
            raise

    def release(self, abandoned: bool = False) -> None:
        """Give it up, if it is held. Only a writer can abandon."""
        entry, self._entry = self._entry, None
        if entry is None:
            return
        if abandoned and self.writes:
            self.lock._mutexes.data._handle.state.abandoned = True
        if entry.losable is None:
            entry.release(None, None)
        else:
            entry.losable.exit(partial(entry.release, None, None), None)

    def check(self) -> None:
        """Raise `MutexLostError` if it is held no longer."""
        if self._entry is not None and self._entry.losable is not None:
            self._entry.losable.check()

    def handles(self) -> list[Handle]:
        """While it is held: pin all of these, and the hold outlasts this process.

        A reader owns only the last. The others must go on existing, for a writer to find that one.
        """
        if (entry := self._entry) is None:
            return []
        if entry.block is None:
            return list(entry.held or ())
        return [seat.mutex._handle for seat in entry.block.lock.sitting.path]  # type: ignore[attr-defined]

    def holders(self) -> list[Owner]:
        """Whom `acquire` would wait for: the writer, or else the reading processes."""
        mutexes = self.lock._require_open()
        if (writer := mutexes.data.owner()) is not None:
            return [writer]
        if not self.writes:
            return [owner] if (owner := mutexes.writer.owner()) else []
        owners, numbers = [], [FIRST_SEAT]
        for number in numbers:
            if (seat := mutexes.find_seat(number)) is not None:
                owners.append(seat.owner())
                seat.close()
                numbers += seats_below(number)
        return [owner for owner in owners if owner is not None]
