"""Waiting for several mutexes, as WaitForMultipleObjects does."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Generator, Iterable
from itertools import islice
from types import FrameType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from .. import _lazy
from .._backends import bases
from .._backends.interface import RemoteLock
from .._ownership import callers
from .._ownership.handle import Handle
from .._ownership.local_state import Acquisition
from .._postgres import strategy
from .._runtime import frames
from .._values.errors import NotOwnerError
from .._values.results import ABANDONED
from .._waiting import drivers
from .._waiting.algorithm import Wait, WaitForAll, check_timeout
from .mutex import NamedMutex

MAX_MUTEXES = 64
T = TypeVar("T")


class HeldAny(NamedTuple):
    """What `hold_any` yields."""

    index: int  # type: ignore[assignment]
    """The position of the mutex that is held."""
    mutex: NamedMutex
    abandoned: bool


class HeldAll(NamedTuple):
    """What `hold_all` yields."""

    mutexes: tuple[NamedMutex, ...]
    abandoned: tuple[NamedMutex, ...]
    """Those whose last owner ended without releasing."""


class _Done:
    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


_DONE = _Done()

if TYPE_CHECKING:
    from types import CoroutineType  # for pyright, no other makes an AbstractAsyncContextManager

    class _Exits:
        def __exit__(self, kind: object, error: object, traceback: object) -> None: ...
        async def __aexit__(self, kind: object, error: object, traceback: object) -> None: ...

else:
    _Exits = bases.LockContextBase


class _MultiHold(_Exits, Generic[T]):
    """It can be entered again, and by several tasks or threads at once."""

    def __init__(self, mutexes: Iterable[NamedMutex], timeout: float | None) -> None:
        self._timeout = check_timeout(timeout)
        self._mutexes = tuple(islice(mutexes, MAX_MUTEXES + 1))
        if not 1 <= len(self._mutexes) <= MAX_MUTEXES:
            raise ValueError(
                f"Give 1 to {MAX_MUTEXES} mutexes, not {'more' if self._mutexes else 0}."
            )
        states = set()
        for mutex in self._mutexes:
            if not isinstance(mutex, NamedMutex):
                raise TypeError(f"{mutex!r} is not a NamedMutex")
            if mutex._handle.state in states:
                raise ValueError(f"{mutex._handle.label} is given twice.")
            states.add(mutex._handle.state)
        self._handles = [mutex._handle for mutex in self._mutexes]
        self._entries: dict[Wait, list[Handle]] = {}  # what is yet to be released
        self._is_remote = any(isinstance(state.lock, RemoteLock) for state in states)

    def _kind(self) -> type[Wait]:
        raise NotImplementedError

    def _describe(self, won: list[Acquisition]) -> T:
        raise NotImplementedError

    def _mutex_of(self, handle: Handle) -> NamedMutex:
        return self._mutexes[self._handles.index(handle)]

    def _wait(self, frame: FrameType | None) -> Wait:
        return self._kind()(self._handles, self._timeout, callers.current()).for_block(frame)

    def _outcome(self, wait: Wait, won: list[Acquisition]) -> T:
        if not won:
            raise wait.timeout_error()
        held = self._describe(won)
        self._entries[wait] = [acquisition.handle for acquisition in won]
        return held

    def _entry_of(self, frame: FrameType | None) -> Wait:
        """The block that this frame is leaving. Any task or thread may run its exit."""
        entries = list(self._entries.items())[::-1]
        for wait, _ in entries:
            if wait.acquisitions[0].frame is frame:
                return wait
        # An exit stack enters and exits in two frames.
        caller = callers.current()
        entries = [
            each for each in entries if not frames.is_generator(each[0].acquisitions[0].frame)
        ]
        for wait, held in entries:
            if wait.caller is caller and all(handle.is_owned() for handle in held):
                return wait
        for wait, held in entries:
            if all(other == held for _, other in entries) or all(h.fixed_owner for h in held):
                return wait
        raise NotOwnerError(
            f"{caller} is leaving a block that it did not enter, and it is unclear which. "
            "Call hold_any() or hold_all() anew for each block."
        )

    def __enter__(self) -> T:
        return drivers.run(self._wait(sys._getframe().f_back), self._outcome, self._mutex_of)

    def __aenter__(self) -> CoroutineType[Any, Any, T]:
        enter: Any = strategy.enter if self._is_remote else drivers.run_async
        return enter(self._wait(sys._getframe().f_back), self._outcome, self._mutex_of)  # type: ignore[no-any-return]

    def _exit_slow(self, frame: FrameType | None, error: BaseException | None) -> None:
        """The C core calls this again after a Ctrl-C, so it forgets the entry last of all."""
        wait = self._entry_of(frame)
        held, failure = self._entries[wait], None
        while held:
            try:
                if self._is_remote:
                    handles, held[:] = held[:], []
                    strategy.leave(handles, frame, error)
                else:
                    leave = self._mutex_of(held[-1])._exit_from
                    del held[-1]  # Ctrl-C can land after a call, such as pop(), but not here
                    leave(frame, error)
            except Exception as caught:  # which must not keep the others held
                failure = caught
        del self._entries[wait]
        if failure is not None:
            raise failure

    def _aexit_slow(self, frame: FrameType | None, error: BaseException | None) -> Awaitable[None]:
        if self._is_remote:
            return strategy.leave_async(self._entries.pop(self._entry_of(frame)), frame, error)
        self._exit_slow(frame, error)
        return _DONE


class HoldAny(_MultiHold[HeldAny]):
    def _kind(self) -> type[Wait]:
        return strategy.RemoteWait if self._is_remote else Wait

    def _describe(self, won: list[Acquisition]) -> HeldAny:
        index = self._handles.index(won[0].handle)
        return HeldAny(index, self._mutexes[index], won[0].result is ABANDONED)


class HoldAll(_MultiHold[HeldAll]):
    def _kind(self) -> type[Wait]:
        return strategy.RemoteWaitForAll if self._is_remote else WaitForAll

    def _describe(self, won: list[Acquisition]) -> HeldAll:
        abandoned = (
            self._mutex_of(acquisition.handle)
            for acquisition in won
            if acquisition.result is ABANDONED
        )
        return HeldAll(self._mutexes, tuple(abandoned))


def hold_any(mutexes: Iterable[NamedMutex], timeout: float | None = None) -> HoldAny:
    """Hold the first free one of 1 to 64 mutexes, in a `with` or `async with` block.

    The block gets a `HeldAny`. If `timeout` seconds pass first, `MutexTimeoutError` is raised.
    """
    return HoldAny(mutexes, timeout)


def hold_all(mutexes: Iterable[NamedMutex], timeout: float | None = None) -> HoldAll:
    """Hold all of 1 to 64 mutexes, in a `with` or `async with` block.

    It holds none while it waits, so their order can't cause a deadlock. The block gets a
    `HeldAll`. If `timeout` seconds pass first, `MutexTimeoutError` is raised.
    """
    return HoldAll(mutexes, timeout)


_lazy.publish(HeldAll, HeldAny, hold_all, hold_any)
