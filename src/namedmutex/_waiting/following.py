"""How the tasks of one asyncio loop pass a mutex on, without the backend's queue.

A task that finds the mutex with another task, or finds a line, *follows*: it stands in the line and
sleeps until a release in this process wakes it. If the mutex is free then, it takes it.

Everything else is left to a `Wait`, which takes over the follower's place and age: a mutex that is
reserved, taken or abandoned, a timeout, a closed handle. So is a turn that is slow to come. Thus
the first in line reaches the backend's queue, where other processes see it, within two `_TICK`s.
"""

from __future__ import annotations

import sys
import time
import weakref
from contextvars import Context
from types import FrameType
from typing import Any

from .._backends import bases
from .._ownership.acquisition import Acquisition
from .._ownership.callers import PROCESS, Caller
from .._ownership.handle import Handle
from .._ownership.lines import Line
from .._ownership.local_state import LocalState
from .._values.results import ACQUIRED, WaitResult
from . import drivers
from .algorithm import IN_LINE, Wait
from .sleepers import AsyncioSleeper, complete

IS_POSSIBLE = hasattr(bases.LockContextBase, "_take_turn")
_TICK = 0.001  # seconds; as long as others may overtake a waiter anyway


class _LineTimer:
    """One timer for all the followers in a line, since one each would double their cost.

    The loop keeps it, and it keeps their futures. So they can be collected once the loop is closed.
    """

    __slots__ = (
        "__weakref__",
        "_handle",
        "_line",
        "_loop",
        "_state",
        "futures",
        "has_moved",
        "is_due_soon",
    )

    def __init__(self, state: LocalState, line: Line, loop: Any) -> None:
        self._state, self._line, self._loop = state, line, loop
        self._handle: Any = None
        self.futures: set[Any] = set()
        self.set(False)
        line.timer = weakref.ref(self)

    def set(self, soon: bool) -> None:
        """Wake the first follower soon, or else all of them much later, as a safety net."""
        delay, job = (_TICK, self._wake_first) if soon else (IN_LINE, self._wake_all)
        old, self._handle = self._handle, self._loop.call_later(delay, job, context=Context())
        self.is_due_soon = soon
        self.has_moved = False  # whether another follower has become the first since
        if old is not None:
            old.cancel()

    def stop(self) -> None:
        self._line.timer = None
        self._handle.cancel()

    def _wake_first(self) -> None:
        is_stuck = not self.has_moved
        self.set(not is_stuck)
        if is_stuck:
            _wake_the_first(self._state)

    def _wake_all(self) -> None:
        if self._line:  # Ctrl-C may have kept the last follower from stopping this timer
            self.set(False)
        for future in list(self.futures):
            complete(future)


class _Follower(AsyncioSleeper):
    """A task in a line that a release in this process is to wake."""

    __slots__ = ("_is_first", "_state", "place")

    def join(self, acquisition: Acquisition, caller: Caller, future: Any) -> _LineTimer:
        """Get in line. A wake-up completes the future."""
        self._future, self._is_first = weakref.ref(future), False
        acquisition.handle.sleepers[self] = None
        self._state = state = acquisition.handle.state
        caller.waits.append(self.wake)
        self.place = line = state.lines.join(acquisition, self)
        timer: _LineTimer = (line.timer and line.timer()) or _LineTimer(state, line, self.loop)
        timer.futures.add(future)
        if len(line) == 1:
            self.step_up()
        return timer

    def step_up(self) -> None:
        state = self._state
        state.on_release(_wake_the_first)  # before the test: the owner may be releasing right now
        timer = self.place.timer and self.place.timer()
        if state.lock.owner is None or timer is None:
            self.wake()
        elif timer.is_due_soon:
            timer.has_moved |= not self._is_first  # a repeated `leave` tells the first again
        elif not self.loop.is_closed():
            timer.set(True)
        self._is_first = True

    def leave(self, acquisition: Acquisition, caller: Caller) -> None:
        """This can be repeated, should it be interrupted."""
        handle, waits, own = acquisition.handle, caller.waits, self.wake
        handle.sleepers.pop(self, None)
        handle.state.lines.leave(acquisition, self.loop)
        if own in waits:
            waits.remove(own)
        for wake in waits:  # the same owner's other waits may now enter as well
            wake()


def _wake_the_first(state: LocalState) -> None:
    """Any thread may call this. No other runs between a `for`'s `iter` and its first `next`."""
    for line in [*state.lines.values()]:
        for sleeper in line.values():
            sleeper.wake()
            break


def _loop_to_follow_in(state: LocalState, caller: Caller) -> Any:
    """The running asyncio loop, if the caller has to wait and a `Wait` would raise nothing."""
    task = caller.task and caller.task()
    if not hasattr(task, "get_loop") or caller.ended:
        return None
    loop = sys.modules["asyncio"]._get_running_loop()
    owner: Any = state.lock.owner
    if owner is None:
        return loop if loop in state.lines else None
    is_in_a_task = owner is PROCESS or (owner.task is not None and not owner.ended)
    return loop if is_in_a_task and not state.is_owned_by(caller) else None


async def acquire(
    context: bases.LockContextBase,
    timeout: float | None,
    caller: Caller,
    mutex_of: drivers.MutexOf,
    is_block: bool = False,
    frame: FrameType | None = None,
) -> WaitResult:
    """Wait for one mutex of this machine. Like a driver, it has a single `try`."""
    handle: Handle = context._handle
    state = handle.state
    outcome = drivers.result_or_error if is_block else drivers.result
    if timeout == 0 or (loop := _loop_to_follow_in(state, caller)) is None:
        wait = Wait((handle,), timeout, caller)
        return await drivers.run_async(
            wait.for_block(frame) if is_block else wait, outcome, mutex_of
        )
    acquisition = handle.new_acquisition(caller)
    if is_block:
        acquisition.is_block, acquisition.frame, acquisition.stack = True, frame, ()
    follower, future, since = _Follower(loop), loop.create_future(), time.monotonic()
    try:
        timer = follower.join(acquisition, caller, future)
        alarm = (
            None if timeout is None else loop.call_later(min(timeout, IN_LINE), complete, future)
        )
        try:
            if not handle.closed:  # by another thread, too early to wake this one
                await future
        finally:
            timer.futures.discard(future)
            if not timer.futures:
                timer.stop()
            if alarm is not None:
                alarm.cancel()
        if "anyio._backends._asyncio" in sys.modules:  # see `AsyncioSleeper.sleep`
            await sys.modules["anyio"].lowlevel.checkpoint_if_cancelled()
        is_its_turn = next(iter(follower.place), None) is acquisition and not caller.ended
        if is_its_turn and context._take_turn(acquisition, caller, is_block, frame):
            result = ACQUIRED
        else:
            del handle.sleepers[follower]
            wait = Wait((handle,), timeout, caller)
            wait.take_over(acquisition, since)
            result = await drivers.run_async(wait, outcome, mutex_of)
        follower.leave(acquisition, caller)
        return result
    except BaseException:
        try:
            follower.leave(acquisition, caller)
        finally:
            state.undo(acquisition)
        raise
