"""The blocking and the async driver of a wait, and the repair that may follow it.

Each has a single `try` that lasts until its `return`. So whenever Ctrl-C or cancellation strikes,
the caller either is told that it owns the mutex, or does not own it. Loops say `while True` or
have a function of their own, because from Python 3.13 on, Ctrl-C can leave a `try` at any other.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterator
from functools import partial
from typing import Any, TypeVar

from . import _callers, _logging, _sleeping
from ._errors import log
from ._handle import Handle
from ._ownership import Claim
from ._results import ABANDONED, ACQUIRED, TIMEOUT, WaitResult
from ._waiting import Wait

T = TypeVar("T")
Outcome = Callable[[Wait, list[Claim]], T]
MutexOf = Callable[[Handle], object]  # what a repair function is called with


def result(wait: Wait, won: list[Claim]) -> WaitResult:
    return result_or_error(wait, won) if won else TIMEOUT


def result_or_error(wait: Wait, won: list[Claim]) -> WaitResult:
    if not won:
        raise wait.timeout_error()
    return ABANDONED if won[0].result is ABANDONED else ACQUIRED


def run(wait: Wait, outcome: Outcome[T], mutex_of: MutexOf) -> T:
    sleeper = _sleeping.for_blocking_code()
    wait.start(sleeper)
    try:
        _block_until_done(wait, sleeper)
        won = wait.finish()
        for pending in _repairs(won, mutex_of):
            if isinstance(pending, Coroutine):
                pending.close()
            raise TypeError("on_abandoned is async, so the mutex must be acquired with await.")
        return outcome(wait, won)
    except BaseException:
        wait.undo()
        raise


def _block_until_done(wait: Wait, sleeper: _sleeping.BlockingSleeper) -> None:
    while (nap := wait.poll()) is not None:
        if not nap or sleeper.woken:
            continue
        if len(wait.claims) > 1 or not wait.tickets or not wait.tickets[0].park(nap):
            sleeper.sleep(wait.tickets, nap)
        elif (claim := wait.claims[0]).result is ACQUIRED:
            claim.ticket = None  # it has left. Every microsecond here delays the next in line.
            return


async def run_async(wait: Wait, outcome: Outcome[T], mutex_of: MutexOf) -> T:
    sleeper = _sleeping.for_this_task()
    wait.start(sleeper)
    try:
        if wait.overtakes_a_task():
            await sleeper.sleep((), 0)  # they may be cancelled, and only need a turn to leave
        while True:
            if (nap := wait.poll()) is None:
                break
            await sleeper.sleep(wait.tickets, nap)
        won = wait.finish()
        if _any_abandoned(won):
            with _callers.acting_as(wait.caller):
                for pending in _repairs(won, mutex_of):
                    await pending
        return outcome(wait, won)
    except BaseException:
        wait.undo()
        raise


def _any_abandoned(won: list[Claim]) -> bool:
    return any(claim.result is ABANDONED for claim in won)


def _repairs(won: list[Claim], mutex_of: MutexOf) -> Iterator[Awaitable[Any]]:
    """Call each abandonment's repair, and yield what remains to be awaited. Then report them."""
    handles = [claim.handle for claim in won if claim.result is ABANDONED]
    for handle in handles:
        if handle.options.on_abandoned is not None:
            returned = handle.options.on_abandoned(mutex_of(handle))
            if isinstance(returned, Awaitable):
                yield returned
    # Not before: a log handler that takes the mutex would repeat a failed repair, and log again.
    for handle in handles:
        message = "The last owner of %s ended without releasing it."
        _logging.after_release(handle.record, partial(log, "warning", message, handle.label))
