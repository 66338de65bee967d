"""Entering and leaving where a lock is remote, and telling its owner of a loss."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from types import FrameType
from typing import Any, TypeVar

from ..._ownership import callers
from ..._ownership.handle import Handle
from ..._values.errors import MutexError, MutexLostError
from ..._waiting import drivers, sleepers
from ..._waiting.strategy import LOCAL
from ..remote import RemoteHold, RemoteLock
from ..reply import Reply
from . import bodies, waiting
from .waiting import RemoteWait, lost_error

T = TypeVar("T")
_Ended = list[tuple[Handle, RemoteHold]]


def check(handle: Handle, hold: RemoteHold) -> None:
    if hold.lost:
        raise lost_error(handle, hold.lost)


async def enter(wait: RemoteWait, outcome: drivers.Outcome[T], mutex_of: drivers.MutexOf) -> T:
    """`__aenter__`. `outcome` is called only on success."""

    def begin_body(_: object, won: list[Any]) -> list[T]:
        if not won:
            return []
        pairs = [(lock := acquisition.handle.state.lock, lock.owner) for acquisition in won]
        value = outcome(wait, won)
        if held := [pair for pair in pairs if isinstance(pair[0], RemoteLock)]:
            bodies.begin(wait.caller, held, won[0].frame)
        return [value]

    if entered := await drivers.run_async(wait, begin_body, mutex_of):
        return entered[0]
    await _until_done(wait.ask_owners(), waiting.GRACE)
    raise wait.timeout_error()


def drop_last(held: list[Handle], drop: Callable[[], None]) -> None:
    """Call `drop`, which releases a level of the last handle, and remove that handle from `held`.

    Wherever Ctrl-C lands, either both have happened or neither. The hold tells ownerships apart,
    where the owner can't: after our release, another thread may own the mutex for the process.
    """
    state = held[-1].state
    lock: Any = state.lock
    levels = lock.hold, state.reentries, state.empty_blocks
    blocks, abandoned = state.blocks, state.abandoned
    del held[-1]  # Ctrl-C can land after a call, such as pop(), but not here
    try:
        drop()
    except MutexError:
        raise
    except BaseException:  # a signal handler can raise anything
        if lock.hold and levels == (lock.hold, state.reentries, state.empty_blocks):
            state.blocks = state.blocks or blocks  # the last release clears these two first
            state.abandoned |= abandoned
            with suppress(MutexError):
                drop()
        raise


def release(held: list[Handle]) -> None:
    """`release()`. It waits for the other end only where that stalls no event loop."""
    ended = _holds(held)
    drop_last(held, held[-1].release)
    if not _is_in_a_loop():
        for receipt in _receipts(ended):
            receipt.result()
    _report(ended, None)


def settle(lock: RemoteLock) -> None:
    """After a close: let other processes see it, unless that would stall an event loop."""
    if not _is_in_a_loop():
        lock.flush()


def leave(
    held: list[Handle],
    mutex_of: drivers.MutexOf,
    frame: FrameType | None,
    error: BaseException | None,
) -> None:
    """`__exit__`. Like `__enter__`, it blocks."""
    ended = _holds(held)
    LOCAL.exit_several(held, mutex_of, frame, error)
    if error is None or isinstance(error, Exception):
        for receipt in _receipts(ended):
            receipt.result()
    _report(ended, error)


def leave_async(
    held: list[Handle],
    mutex_of: drivers.MutexOf,
    frame: FrameType | None,
    error: BaseException | None,
) -> Awaitable[None]:
    """`__aexit__`. It releases at once, since Ctrl-C can keep its result from being awaited."""
    ended = _holds(held)
    locks = [lock for handle in held if isinstance(lock := handle.state.lock, RemoteLock)]
    body = bodies.innermost(locks, frame) if locks else None
    try:
        absorbed = body is not None and body.end(error)
        LOCAL.exit_several(held, mutex_of, frame, error)
    except BaseException:  # finish here: a repeat of this call could end an outer block's body
        try:
            if body is not None:
                body.end(error)
        finally:
            LOCAL.exit_several(held, mutex_of, frame, error)
        raise
    return _confirm(ended, error, absorbed)


async def _confirm(ended: _Ended, error: BaseException | None, absorbed: bool) -> None:
    if error is None:  # otherwise a cancellation here could replace the error
        await _until_done(_receipts(ended), math.inf)
    _report(ended, None if absorbed else error)


def _holds(handles: Sequence[Handle]) -> _Ended:
    locks = [(handle, handle.state.lock) for handle in handles]
    return [(h, hold) for h, lock in locks if isinstance(lock, RemoteLock) and (hold := lock.hold)]


def _receipts(ended: _Ended) -> list[Reply[None]]:
    return [hold.released for _, hold in ended if hold.released and not hold.lost]


def _report(ended: _Ended, error: BaseException | None) -> None:
    """Raise for a loss, unless that would replace the same news, Ctrl-C or a cancellation."""
    if error is None or (isinstance(error, Exception) and not isinstance(error, MutexLostError)):
        for handle, hold in ended:
            check(handle, hold)


def _is_in_a_loop() -> bool:
    asyncio = sys.modules.get("asyncio")
    if asyncio is not None and asyncio._get_running_loop() is not None:
        return True
    return callers.running_task()[1] is not None


async def _until_done(replies: Sequence[Reply[Any]], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    sleeper = sleepers.for_this_task()
    for reply in replies:
        reply.add_done_callback(lambda _: sleeper.wake())
    while True:
        sleeper.woken = False
        remaining = deadline - time.monotonic()
        if remaining <= 0 or all(reply.done() for reply in replies):
            return
        await sleeper.sleep((), min(remaining, 5.0))
