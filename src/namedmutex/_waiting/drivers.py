"""The blocking and the async driver of a wait, and the repair that may follow it.

Each has a single `try` that lasts until its `return`. So whenever Ctrl-C or cancellation strikes,
the caller either is told that it owns the mutex, or does not own it. Loops say `while True` or
have a function of their own, because from Python 3.13 on, Ctrl-C can leave a `try` at the end of
any other loop.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterator
from functools import partial
from typing import Any, TypeVar

from .._ownership import callers, postponing
from .._ownership.acquisition import Acquisition
from .._ownership.handle import Handle
from .._runtime.log import log
from .._values.results import ABANDONED, ACQUIRED, TIMEOUT, WaitResult
from . import sleepers
from .algorithm import Wait

T = TypeVar("T")
Outcome = Callable[[Wait, list[Acquisition]], T]  # makes the value to return from what was won
MutexOf = Callable[[Handle], Any]  # what a repair function is called with


def result(wait: Wait, won: list[Acquisition]) -> WaitResult:
    return result_or_error(wait, won) if won else TIMEOUT


def result_or_error(wait: Wait, won: list[Acquisition]) -> WaitResult:
    if not won:
        raise wait.timeout_error()
    return ABANDONED if won[0].result is ABANDONED else ACQUIRED


def run(wait: Wait, outcome: Outcome[T], mutex_of: MutexOf) -> T:
    """Poll the wait until it ends, and block in between."""
    sleeper = sleepers.for_blocking_code()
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


def _block_until_done(wait: Wait, sleeper: sleepers.BlockingSleeper) -> None:
    while (nap := wait.poll()) is not None:
        if not nap or sleeper.woken:
            continue
        if len(wait.acquisitions) > 1 or not wait.entries or not wait.entries[0].park(nap):
            sleeper.sleep(wait.entries, nap)
        elif (acquisition := wait.acquisitions[0]).result is ACQUIRED:
            acquisition.entry = None  # it has left. Every microsecond here delays the next in line.
            return


async def run_async(wait: Wait, outcome: Outcome[T], mutex_of: MutexOf) -> T:
    """Poll the wait until it ends, and let the loop run in between."""
    sleeper = sleepers.for_this_task()
    try:
        wait.start(sleeper)
        if wait.overtakes_a_task():
            await sleeper.sleep((), 0)  # they may be cancelled, and only need a turn to leave
        while True:
            if (nap := wait.poll()) is None:
                break
            await sleeper.sleep(wait.entries, nap)
        won = wait.finish()
        if _any_abandoned(won):
            with callers.acting_as(wait.caller):
                for pending in _repairs(won, mutex_of):
                    await pending
        return outcome(wait, won)
    except BaseException:
        wait.undo()
        raise


def _any_abandoned(won: list[Acquisition]) -> bool:
    return any(acquisition.result is ABANDONED for acquisition in won)


def _repairs(won: list[Acquisition], mutex_of: MutexOf) -> Iterator[Awaitable[Any]]:
    """Call each abandonment's repair, and yield what remains to be awaited. Then report them."""
    handles = [acquisition.handle for acquisition in won if acquisition.result is ABANDONED]
    for handle in handles:
        if handle.options.on_abandoned is not None:
            returned = handle.options.on_abandoned(mutex_of(handle))
            if isinstance(returned, Awaitable):
                yield returned
    # Not before: a log handler that takes the mutex would repeat a failed repair, and log again.
    for handle in handles:
        message = "The last owner of %s ended without releasing it."
        postponing.after_release(handle.state, partial(log, "warning", message, handle.label))
