"""`NamedRWLock`, and the blocks that its `read` and `write` return."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from types import FrameType, coroutine
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from ..._objects.descriptions import describe, options_from, request_from
from ..._objects.locations import Location
from ..._objects.opening import request_to_create
from ..._ownership import callers
from ..._ownership.handle import Options
from ..._runtime import frames
from ..._security import Security
from ..._values.access import MAXIMUM_ALLOWED
from ..._values.errors import InvalidHandleError, MutexError, NotOwnerError
from ..._values.mistakes import refuses_with
from ..._values.results import WaitResult
from ..._waiting.algorithm import check_timeout
from ..._waiting.strategy import _Done
from .. import decorating
from ..mutex import NamedMutex
from ..several import _Exits
from .entry import Entry, Steps
from .mutexes import Mutexes
from .readers import Readers

if TYPE_CHECKING:
    from types import CoroutineType

P = ParamSpec("P")
R = TypeVar("R")


@refuses_with(
    "A NamedRWLock is no context manager. Write `{with} lock.read():` or `{with} lock.write():`."
)
class NamedRWLock:
    """A lock that many readers hold at once, or one writer, in any tasks, threads and processes.

    A waiting writer stops new readers, and neither side starves the other. A dead reader is
    dropped. After a dead writer everyone gets `ABANDONED`, until a writer has left cleanly.

    Args:
        name: As for `NamedMutex`. A mutex of the same name is unrelated.
        location: A directory that holds the lock, or a `postgresql://` URL.
        security: Who may use the lock, if this call creates it. Both sides need `SYNCHRONIZE`.
        on_abandoned: Called with the lock, with exclusive access, by the first reader or writer
            after a dead writer. It may be async when the block is. If it raises, the next tries.
        remember: Report a dead writer even if nobody else had the lock open.
        abandon_on_error: Treat a write block that ends by an exception as a dead writer.
    """

    __slots__ = ("__weakref__", "_awaited_seats", "_mutexes", "_readers")

    def __init__(
        self,
        name: str | bytes,
        *,
        location: Location = None,
        security: Security = None,
        on_abandoned: Callable[[NamedRWLock], object] | None = None,
        remember: bool = True,
        abandon_on_error: bool = False,
    ) -> None:
        if name is None:
            raise TypeError("A read-write lock needs a name.")
        options = Options("caller", on_abandoned, remember, abandon_on_error).check()
        request = request_to_create(name, MAXIMUM_ALLOWED, location, security)
        if request.inheritable:
            raise ValueError("A read-write lock can't be inherited. Pass its name, or a pickle.")
        self._bind(Mutexes.open(request, options))

    def _bind(self, mutexes: Mutexes) -> None:
        self._awaited_seats: set[NamedMutex] = set()  # closing ends the waits for these
        self._readers = Readers.of(mutexes.door, mutexes.label)
        self._mutexes = mutexes

    def _require_open(self) -> Mutexes:
        if self._mutexes.writer.closed:
            raise InvalidHandleError(f"The read-write lock {self._mutexes.label} is closed.")
        return self._mutexes

    def read(self, timeout: float | None = None) -> RWHold:
        """Share the lock in a `with` or `async with` block, or during a decorated function.

        If `timeout` seconds pass first, `MutexTimeoutError` is raised and the body is skipped.
        """
        return RWHold(self, False, timeout)

    def write(self, timeout: float | None = None) -> RWHold:
        """The same, alone. Inside a read block of the caller it raises `DeadlockError`."""
        return RWHold(self, True, timeout)

    @property
    def name(self) -> str:
        """The name as it was given."""
        return self._mutexes.name.text

    def close(self) -> None:
        """Close this object, and end its waits. A block that is open keeps the lock."""
        mutexes, readers = self._mutexes, self._readers
        sitting = readers.sitting
        if sitting is not None and not sitting.is_closed and not sitting.kept_open:
            with suppress(InvalidHandleError):
                sitting.kept_open = mutexes.door.duplicate(), mutexes.data.duplicate()
        readers.path = ()
        mutexes.close()
        for seat in list(self._awaited_seats):
            seat.close()

    def __getstate__(self) -> dict[str, Any]:
        """Every later release must be able to read this. Add keys, and never change one."""
        handle = self._require_open().data._handle
        return {**describe(handle), "on_abandoned": handle.options.on_abandoned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._bind(Mutexes.open(request_from(state), options_from(state, state["on_abandoned"])))

    def __repr__(self) -> str:
        if not hasattr(self, "_mutexes"):
            return f"<{type(self).__name__} not opened>"
        if self._mutexes.writer.closed:
            state = "closed"
        elif (writer := self._mutexes.data._handle.state.living_owner()) is not None:
            state = f"written by {writer}"
        elif count := len(self._readers.blocks):
            state = f"read in {count} block{'s' * (count > 1)} of this process"
        else:
            state = "not held by this process"
        return f"<{type(self).__name__} {self.name!r} {state}>"


class RWHold(_Exits):
    """What `read` and `write` return. Any number of tasks and threads may enter it."""

    __slots__ = ("_entries", "_lock", "_seconds", "_writes")

    def __init__(self, lock: NamedRWLock, writes: bool, timeout: float | None) -> None:
        if timeout is not None:
            if callable(timeout):
                side = "write" if writes else "read"
                raise TypeError(f"Write the decorator with parentheses: @lock.{side}()")
            timeout = check_timeout(timeout)
        self._lock = lock
        self._writes = writes
        self._seconds = timeout
        self._entries: dict[Entry, None] = {}  # the blocks that are open

    def __call__(self, function: Callable[P, R]) -> Callable[P, R]:
        return decorating.decorate(self, function)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr(self._lock, "write" if self._writes else "read"), (self._seconds,)

    def __repr__(self) -> str:
        return f"{self._lock!r}.{'write' if self._writes else 'read'}({self._seconds!r})"

    # Each way in has one `try` that lasts until its `return`, as the drivers of a wait have.

    def __enter__(self) -> WaitResult:
        entry = Entry(self._lock, callers.current(), sys._getframe().f_back)
        try:
            if self._writes or not entry.read_quickly():
                next(entry.steps(self._writes, self._seconds, True), None)
            self._entries[entry] = None
            return entry.result
        except BaseException:
            entry.undo()
            raise

    def __aenter__(self) -> CoroutineType[Any, Any, WaitResult]:
        return self._enter_async(sys._getframe().f_back)  # type: ignore[return-value]

    async def _enter_async(self, frame: FrameType | None) -> WaitResult:
        entry = Entry(self._lock, callers.current(), frame)
        try:
            if self._writes or entry.caller.task is None or not entry.read_quickly():
                await _awaitable(entry.steps(self._writes, self._seconds, False))
            self._entries[entry] = None
            return entry.result
        except BaseException:
            entry.undo()
            raise

    def _entry_of(self, frame: FrameType | None) -> Entry:
        """The block that this frame is leaving. Any task or thread may run its exit."""
        entries = [*self._entries]
        for entry in reversed(entries):
            if entry.frame is frame:
                return entry
        # An exit stack enters and exits in two frames.
        caller = callers.current()
        entries = [entry for entry in entries if not frames.is_generator(entry.frame)]
        if found := [entry for entry in entries if entry.caller is caller] or entries:
            return found[-1]
        raise NotOwnerError(f"{caller} is leaving a block of {self!r} that nobody has entered.")

    # The base class exits again after a Ctrl-C, so these forget the entry last of all.

    def _exit_slow(self, frame: FrameType | None, error: BaseException | None) -> None:
        entry = self._entry_of(frame)
        try:
            if entry.losable is None:
                entry.release(frame, error)
            else:
                entry.losable.exit(partial(entry.release, frame, error), error)
        except MutexError:
            del self._entries[entry]
            raise
        del self._entries[entry]

    def _aexit_slow(self, frame: FrameType | None, error: BaseException | None) -> Awaitable[None]:
        entry = self._entry_of(frame)
        try:
            if entry.losable is None:
                entry.release(frame, error)
                rest: Awaitable[None] = _DONE
            else:
                rest = entry.losable.exit_async(partial(entry.release, frame, error), error)
        except MutexError:
            del self._entries[entry]
            raise
        del self._entries[entry]
        return rest


_DONE = _Done()


@coroutine
def _awaitable(steps: Steps[None]) -> Steps[None]:
    yield from steps
