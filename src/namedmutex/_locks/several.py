"""Waiting for several mutexes, as WaitForMultipleObjects does."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Iterable
from itertools import islice
from types import FrameType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from .._backends import bases
from .._ownership import callers
from .._ownership.acquisition import Acquisition
from .._ownership.handle import Handle
from .._runtime import frames
from .._values.errors import MutexError, NotOwnerError
from .._values.results import ABANDONED
from .._waiting import drivers
from .._waiting.algorithm import Wait, check_timeout
from .._waiting.strategy import strategy_for
from .mutex import NamedMutex

MAX_MUTEXES = 64
T = TypeVar("T")
R = TypeVar("R")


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


if TYPE_CHECKING:
    from types import CoroutineType  # for pyright, no other makes an AbstractAsyncContextManager

    class _Exits:
        def __exit__(self, kind: object, error: object, traceback: object) -> None: ...
        async def __aexit__(self, kind: object, error: object, traceback: object) -> None: ...

else:
    _Exits = bases.LockContextBase


class OpenBlock:
    """Who entered one open block, and from which frame."""

    __slots__ = ("caller", "frame")

    def __init__(self, frame: FrameType | None, caller: callers.Caller) -> None:
        self.frame = frame
        self.caller = caller


class MultiHold(_Exits, Generic[T]):
    """A block of several mutexes. Any number of tasks and threads may enter it."""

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
        self._entries: dict[OpenBlock, list[Handle]] = {}  # what is yet to be released
        self._strategy = strategy_for(self._handles)

    def _kind(self) -> type[Wait]:
        raise NotImplementedError

    def _describe(self, won: list[Acquisition]) -> T:
        raise NotImplementedError

    def _mutex_of(self, handle: Handle) -> NamedMutex:
        return self._mutexes[self._handles.index(handle)]

    def _wait(self, frame: FrameType | None) -> Wait:
        return self._kind()(self._handles, self._timeout, callers.current()).for_block(frame)

    def _outcome(self, wait: Wait, won: list[Acquisition]) -> T:
        """Note the new block, and return what its `as` gets."""
        if not won:
            raise wait.timeout_error()
        held = self._describe(won)
        self._entries[OpenBlock(won[0].frame, wait.caller)] = [each.handle for each in won]
        return held

    def _entry_of(self, frame: FrameType | None) -> OpenBlock:
        """The block that this frame is leaving. Any task or thread may run its exit."""
        entries = list(self._entries.items())[::-1]
        for entry, _ in entries:
            if entry.frame is frame:
                return entry
        # An exit stack enters and exits in two frames.
        caller = callers.current()
        entries = [each for each in entries if not frames.is_generator(each[0].frame)]
        for entry, held in entries:
            if entry.caller is caller and all(handle.is_owned() for handle in held):
                return entry
        for entry, held in entries:
            if all(other == held for _, other in entries) or all(h.fixed_owner for h in held):
                return entry
        raise NotOwnerError(
            f"{caller} is leaving a block that it did not enter, and it is unclear which. "
            "Call hold_any() or hold_all() anew for each block."
        )

    def __enter__(self) -> T:
        return drivers.run(self._wait(sys._getframe().f_back), self._outcome, self._mutex_of)

    def __aenter__(self) -> CoroutineType[Any, Any, T]:
        wait = self._wait(sys._getframe().f_back)
        return self._strategy.enter_async(wait, self._outcome, self._mutex_of)  # type: ignore[return-value]

    def _exit_slow(self, frame: FrameType | None, error: BaseException | None) -> None:
        self._exit_with(self._strategy.exit_several, frame, error)

    def _aexit_slow(self, frame: FrameType | None, error: BaseException | None) -> Awaitable[None]:
        return self._exit_with(self._strategy.exit_several_async, frame, error)

    def _exit_with(
        self, exit: Callable[..., R], frame: FrameType | None, error: BaseException | None
    ) -> R:
        """The base class exits again after a Ctrl-C, so this forgets the entry last of all."""
        entry = self._entry_of(frame)
        try:
            result = exit(self._entries[entry], self._mutex_of, frame, error)
        except MutexError:
            del self._entries[entry]
            raise
        del self._entries[entry]
        return result


class HoldAny(MultiHold[HeldAny]):
    """What `hold_any` returns."""

    def _kind(self) -> type[Wait]:
        return self._strategy.wait_for_any

    def _describe(self, won: list[Acquisition]) -> HeldAny:
        index = self._handles.index(won[0].handle)
        return HeldAny(index, self._mutexes[index], won[0].result is ABANDONED)


class HoldAll(MultiHold[HeldAll]):
    """What `hold_all` returns."""

    def _kind(self) -> type[Wait]:
        return self._strategy.wait_for_all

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
