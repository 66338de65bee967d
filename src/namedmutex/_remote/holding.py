"""Entering and leaving where a lock is remote, and telling its holder of a loss."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

from .. import _callers, _drivers, _sleeping
from .._backends.seam import RemoteLock, Tenure
from .._errors import MutexLostError
from . import bodies, waiting
from .waiting import RemoteWait, lost_error

if TYPE_CHECKING:
    from concurrent.futures import Future

    from .._handle import Handle

T = TypeVar("T")
_Ended = list[tuple["Handle", Tenure]]


def tenure_of(handle: Handle) -> Tenure | None:
    """The caller's ownership, if it has one and the lock is remote."""
    lock = handle.record.lock
    if isinstance(lock, RemoteLock) and handle.is_owned():
        return lock.tenure
    return None


def check(handle: Handle, tenure: Tenure) -> None:
    if tenure.lost:
        raise lost_error(handle, tenure.lost)


async def enter(wait: RemoteWait, outcome: _drivers.Outcome[T], mutex_of: _drivers.MutexOf) -> T:
    """`__aenter__`. `outcome` is called only on success."""

    def begin_body(_: object, won: list[Any]) -> list[T]:
        if not won:
            return []
        pairs = [(lock := claim.handle.record.lock, lock.holder) for claim in won]
        value = outcome(wait, won)
        if held := [pair for pair in pairs if isinstance(pair[0], RemoteLock)]:
            bodies.begin(wait.caller, held, won[0].frame)
        return [value]

    if entered := await _drivers.run_async(wait, begin_body, mutex_of):
        return entered[0]
    await _until_done(wait.ask_owners(), waiting.GRACE)
    raise wait.timeout_error()


def release(handle: Handle) -> None:
    """`release()`. It waits for the other end only where that stalls no event loop."""
    ended = _tenures((handle,))
    handle.release()
    if not _is_in_a_loop():
        for receipt in _receipts(ended):
            receipt.result()
    _report(ended, None)


def settle(lock: RemoteLock) -> None:
    """After a close: let other processes see it, unless that would stall an event loop."""
    if not _is_in_a_loop():
        lock.flush()


def leave(handles: Sequence[Handle], frame: FrameType | None, error: BaseException | None) -> None:
    """`__exit__`. Like `__enter__`, it blocks."""
    ended = _exit_all(handles, frame)
    if error is None or isinstance(error, Exception):
        for receipt in _receipts(ended):
            receipt.result()
    _report(ended, error)


async def leave_async(
    handles: Sequence[Handle], frame: FrameType | None, error: BaseException | None
) -> None:
    """`__aexit__`."""
    locks = [lock for handle in handles if isinstance(lock := handle.record.lock, RemoteLock)]
    body = bodies.innermost(locks, frame) if locks else None
    try:
        absorbed = body is not None and body.end(error)
    finally:
        ended = _exit_all(handles, frame)
    if error is None:  # otherwise a cancellation here could replace the error
        await _until_done(_receipts(ended), math.inf)
    _report(ended, None if absorbed else error)


def _exit_all(handles: Sequence[Handle], frame: FrameType | None) -> _Ended:
    with ExitStack() as stack:  # one failure must not keep the others held
        for handle in handles:
            stack.callback(handle.exit_block, frame)
        return _tenures(handles)


def _tenures(handles: Sequence[Handle]) -> _Ended:
    locks = [(handle, handle.record.lock) for handle in handles]
    return [
        (h, tenure) for h, lock in locks if isinstance(lock, RemoteLock) and (tenure := lock.tenure)
    ]


def _receipts(ended: _Ended) -> list[Future[None]]:
    return [tenure.released for _, tenure in ended if tenure.released and not tenure.lost]


def _report(ended: _Ended, error: BaseException | None) -> None:
    """Raise for a loss, unless that would replace the same news, Ctrl-C or a cancellation."""
    if error is None or (isinstance(error, Exception) and not isinstance(error, MutexLostError)):
        for handle, tenure in ended:
            check(handle, tenure)


def _is_in_a_loop() -> bool:
    asyncio = sys.modules.get("asyncio")
    if asyncio is not None and asyncio._get_running_loop() is not None:
        return True
    return _callers.running_task()[1] is not None


async def _until_done(futures: Sequence[Future[Any]], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    sleeper = _sleeping.for_this_task()
    for future in futures:
        future.add_done_callback(lambda _: sleeper.wake())
    while True:
        sleeper.woken = False
        remaining = deadline - time.monotonic()
        if remaining <= 0 or all(future.done() for future in futures):
            return
        await sleeper.sleep((), min(remaining, 5.0))
