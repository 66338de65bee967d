"""The block of a semaphore's slot."""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import FrameType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .._backends import bases
from .._ownership import callers
from .._ownership.acquisition import Acquisition
from .._runtime import frames
from .._waiting import drivers
from .._waiting.algorithm import Wait
from . import decorating
from .mutex import NamedMutex
from .several import MultiHold, OpenBlock

if TYPE_CHECKING:
    from .semaphore import HeldSlot, NamedSemaphore

P = ParamSpec("P")
R = TypeVar("R")


class Shortcut(bases.LockContextBase):
    """A slot's uncontended enter alone. Where a mutex would take the slow path, it gives `None`."""

    __slots__ = ("held", "lock")

    def __init__(self, mutex: NamedMutex, held: HeldSlot) -> None:
        self._handle = mutex._handle
        self._timeout = 0.0
        self.lock = mutex._handle.state.lock
        self.held = held

    def _enter_slow(self, *_: object) -> Any:
        return None


class SlotHold(MultiHold["HeldSlot"]):
    """What `NamedSemaphore.hold` returns: for `with`, for `async with`, or as a decorator."""

    def __init__(self, semaphore: NamedSemaphore, timeout: float | None) -> None:
        self._semaphore = semaphore
        self._timeout = timeout
        self._entries = {}
        self._strategy = semaphore._door._handle.strategy
        self._mutex_of = semaphore._mutex_by_handle.__getitem__  # type: ignore[assignment]

    def _wait(self, frame: FrameType | None) -> Wait:
        return self._semaphore._wait(self._timeout).for_block(frame)

    def _describe(self, won: list[Acquisition]) -> HeldSlot:
        return self._semaphore._describe(won[0])

    def _enter_quickly(self, frame: FrameType | None, caller: callers.Caller) -> HeldSlot | None:
        """Take the first slot that this process does not hold, if it is simply free."""
        semaphore = self._semaphore
        if semaphore._door._handle.state.lines or frames.is_generator(frame):
            return None
        for shortcut in semaphore._shortcuts:
            if shortcut.lock.owner is None:
                break
        else:
            return None
        entry = OpenBlock(frame, caller)
        try:
            if shortcut.__enter__() is None:
                return None
            self._entries[entry] = [shortcut._handle]
            return shortcut.held
        except BaseException:  # Ctrl-C
            shortcut._handle.state.release_all(caller, False)
            raise

    def __enter__(self) -> HeldSlot:
        frame = sys._getframe().f_back
        return self._enter_quickly(frame, callers.current()) or drivers.run(
            self._wait(frame), self._outcome, self._mutex_of
        )

    async def __aenter__(self) -> HeldSlot:  # type: ignore[override]
        frame, caller = sys._getframe().f_back, callers.current()
        if caller.task is not None and (held := self._enter_quickly(frame, caller)):
            return held
        return await self._strategy.enter_async(self._wait(frame), self._outcome, self._mutex_of)

    def __call__(self, function: Callable[P, R]) -> Callable[P, R]:
        return decorating.decorate(self, function)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._semaphore.hold, (self._timeout,)
