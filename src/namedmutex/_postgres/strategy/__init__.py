"""What waiting and releasing do differently across a network: answers take time, and a mutex can
be lost."""

from __future__ import annotations

from collections.abc import Awaitable, Sequence
from functools import partial
from types import FrameType
from typing import TypeVar

from ..._ownership.handle import Handle
from ..._values.errors import NotOwnerError
from ..._waiting import drivers
from ..._waiting.algorithm import Wait
from ..._waiting.strategy import Strategy
from ..remote import RemoteLock
from . import composing, holding
from .waiting import RemoteWait, RemoteWaitForAll, RemoteWaitForSlot

T = TypeVar("T")


def _lock_of(handle: Handle) -> RemoteLock:
    lock = handle.state.lock
    assert isinstance(lock, RemoteLock)
    return lock


class RemoteStrategy(Strategy):
    """The strategy of a handle on PostgreSQL."""

    has_fence = True
    wait_for_any = RemoteWait
    wait_for_all = RemoteWaitForAll
    wait_for_slot = RemoteWaitForSlot

    def enter_async(
        self, wait: Wait, outcome: drivers.Outcome[T], mutex_of: drivers.MutexOf
    ) -> Awaitable[T]:
        assert isinstance(wait, RemoteWait)
        return holding.enter(wait, outcome, mutex_of)

    def release(self, held: list[Handle]) -> None:
        holding.release(held)

    def exit_last(
        self, held: list[Handle], frame: FrameType | None, error: BaseException | None
    ) -> None:
        holding.drop_last(held, partial(held[-1].exit_block, frame, error))

    exit = exit_several = staticmethod(holding.leave)
    exit_async = exit_several_async = staticmethod(holding.leave_async)

    def losable(self, handles: Sequence[Handle]) -> composing.RemoteBlock:
        return composing.RemoteBlock(handles)

    def is_lost(self, handle: Handle) -> bool:
        hold = _lock_of(handle).hold
        return bool(hold and hold.lost)

    def fence(self, handle: Handle) -> int:
        if not handle.is_owned() or (hold := _lock_of(handle).hold) is None:
            raise NotOwnerError(f"Only the owner of {handle.label} has a fence. Acquire it first.")
        holding.check(handle, hold)
        return hold.fence

    def lifeline(self, handle: Handle) -> int:
        return _lock_of(handle).fileno()

    def keep_with(self, handle: Handle, others: Sequence[Handle]) -> None:
        _lock_of(handle).companions = [_lock_of(other) for other in others]

    def after_close(self, handle: Handle) -> None:
        holding.settle(_lock_of(handle))


STRATEGY = RemoteStrategy()
