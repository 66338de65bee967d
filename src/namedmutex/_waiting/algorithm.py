"""The one waiting algorithm. It never sleeps itself: `poll` tells a driver how long to."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from types import FrameType
from typing import Self

from .._backends.interface import QueueEntry
from .._ownership.acquisition import Acquisition
from .._ownership.callers import PROCESS, Caller
from .._ownership.handle import Handle
from .._ownership.local_state import LocalState
from .._runtime import frames
from .._runtime.log import log
from .._values.errors import DeadlockError, MutexTimeoutError
from .._values.results import Owner
from .sleepers import Sleeper

IN_LINE = 5.0  # seconds; the task ahead wakes its successor, so this is only a safety net
_WATCHING = 0.5  # the longest sleep of `hold_all`
_LONG_WAIT = 10.0  # seconds behind an owner in this process, until that is logged


def check_timeout(timeout: float | None) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not hasattr(timeout, "__float__"):
        raise TypeError(f"timeout must be a number of seconds or None, not {timeout!r}")
    if not timeout >= 0:
        raise ValueError(f"timeout must be 0 or more, or None to wait for ever, not {timeout!r}")
    return float(min(timeout, 1e300))


def _was_warned_of(state: LocalState) -> None:
    """A hook that is only a marker: we have warned about the present owner."""


class Wait:
    """A wait for the first of some mutexes to become free."""

    __slots__ = (
        "_awaited",
        "_deadline",
        "_has_warned",
        "_is_try",
        "_queued",
        "_since",
        "_sleeper",
        "acquisitions",
        "caller",
        "entries",
        "timeout",
    )

    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        self.caller = caller
        self.timeout = timeout
        self.acquisitions = [handle.new_acquisition(caller) for handle in handles]
        self.entries: list[QueueEntry] = []
        self._awaited = self.acquisitions  # those that are being waited for
        self._is_try = timeout == 0
        self._queued = self._has_warned = False
        self._since = 0.0

    def for_block(self, frame: FrameType | None) -> Self:
        """What it acquires is for a block, which this frame is entering."""
        for acquisition in self.acquisitions:
            acquisition.is_block, acquisition.frame, acquisition.stack = True, frame, ()
        return self

    def take_over(self, acquisition: Acquisition, since: float) -> None:
        """Go on with a wait for one mutex that has stood in its line since that time."""
        self.acquisitions[0], self._since = acquisition, since

    def start(self, sleeper: Sleeper) -> None:
        self._sleeper = sleeper
        if sleeper.blocks_tasks and sleeper.loop is not None and self.caller.waits:
            sleeper.line = sleeper  # a log handler's wait must not line up behind the one that logs
        if self._since:
            self._queue()
        else:
            self._since = time.monotonic()
        self._deadline = math.inf if self.timeout is None else self._since + self.timeout

    def poll(self) -> float | None:
        """Acquire if that is possible. Return the most seconds to sleep, or `None` at the end."""
        self._sleeper.woken = False
        for acquisition in self.acquisitions:
            if acquisition.handle.closed:
                acquisition.handle.require_open()
        if not self._queued:
            for acquisition in self._awaited:
                # One that has a place in the queue already must acquire through its entry.
                if not acquisition.place and self._try(acquisition, False):
                    return None
            if self._is_try:
                return None
            self._check_for_deadlock()
            self._queue()
        nap = IN_LINE
        for acquisition in self._awaited:
            entry_nap = self._poll_queue(acquisition)
            if entry_nap is None:
                return None
            if entry_nap < nap:
                nap = entry_nap
        if not self._has_warned and time.monotonic() - self._since > _LONG_WAIT:
            self._warn_of_long_wait()
        remaining = self._deadline - time.monotonic()
        return min(nap, remaining) if remaining > 0 else None

    def _warn_of_long_wait(self) -> None:
        """An owner here may be waiting for this very caller, as a middleware for its endpoint."""
        for acquisition in self._awaited:
            state = acquisition.handle.state
            if (owner := state.lock.owner) is None or self._has_warned:
                continue
            self._has_warned = True
            if _was_warned_of not in state.hooks:  # one message serves all who wait for this owner
                state.on_release(_was_warned_of)
                log(
                    "warning",
                    "In one process, %s has waited over %g s for %s, which %s owns. If the owner "
                    "waits for it in turn, as a middleware does for its endpoint, neither will "
                    "ever go on. Take the mutex in only one of them.",
                    str(self.caller),
                    _LONG_WAIT,
                    acquisition.handle.label,
                    "a block that this thread left open" if owner is self.caller else str(owner),
                )

    def overtakes_a_task(self) -> bool:
        """Whether this is a try, and tasks of the same loop wait already."""
        line = self._sleeper.line
        return self._is_try and any(a.handle.state.lines.has(line) for a in self.acquisitions)

    def _is_nested(self, acquisition: Acquisition) -> bool:
        """The checks before any attempt. True if the caller is the owner, and has re-entered."""
        handle = acquisition.handle
        if acquisition.owner.ended:
            raise RuntimeError(f"The task that asked for {handle.label} has ended.")
        state = handle.state
        if state.lock.owner is not None and state.living_owner() and state.reenter(acquisition):
            return True
        state.expect(acquisition.owner)
        return False

    def _try(self, acquisition: Acquisition, barge: bool) -> bool:
        """Acquire without queueing. `barge` allows overtaking those who wait."""
        if self._is_nested(acquisition):
            return True
        state = acquisition.handle.state
        if state.lines and not barge:
            if state.lines.has(self._sleeper.line):
                return False
            if self._sleeper.blocks_tasks:
                # The tasks of this thread can't take their turn while it is blocked here.
                barge = state.lines.has_one_in(self.caller.thread_id)
        return state.lock.try_acquire(acquisition, barge)

    def _poll_queue(self, acquisition: Acquisition) -> float | None:
        """Acquire if it is our turn, and return `None`. Otherwise return how long to sleep."""
        if self._is_nested(acquisition):
            return None
        if acquisition.entry is None:
            state, sleeper = acquisition.handle.state, self._sleeper
            if not state.lines.is_first(acquisition, sleeper.line):
                return IN_LINE
            parks = sleeper.loop is None and len(self.acquisitions) == 1
            acquisition.entry = state.lock.enqueue(acquisition, sleeper.wake, self._since, parks)
            self.entries.append(acquisition.entry)
        return acquisition.entry.poll()

    def _deadlock(self, acquisition: Acquisition) -> DeadlockError | None:
        state = acquisition.handle.state
        owner, blocking = state.living_owner(), self._sleeper.blocks_tasks
        if owner is self.caller and acquisition.owner is PROCESS:
            advice = "A handle with owned_by='process' is not recursive."
        elif (
            owner is None or owner is acquisition.owner or not self._is_in_the_way_of(owner, state)
        ):
            return None
        elif not blocking:
            advice = "It can't release before this loop ends. Acquire inside the loop instead."
        else:
            advice = "It needs the thread that this wait would block. In a task, use `async with`."
        return DeadlockError(f"{acquisition.handle.label} is owned by {owner}. {advice}")

    def _is_in_the_way_of(self, owner: Caller, state: LocalState) -> bool:
        """Whether the owner could never release while this wait lasts."""
        sleeper = self._sleeper
        if owner.ended and not any(map(frames.is_async_generator, list(state.generators))):
            return False  # it has left a block open, and any thread may run that block's exit
        if sleeper.blocks_tasks and sleeper.loop is not None:  # other green threads go on
            return owner.green is self.caller.green and owner.needs_this_thread(True)
        return owner.needs_this_thread(sleeper.blocks_tasks)

    def _check_for_deadlock(self) -> None:
        """Raise if none of the mutexes can become free while this wait lasts."""
        error = None
        for acquisition in self._awaited:
            is_owned_here = acquisition.handle.state.lock.owner is not None
            if not is_owned_here or not (error := self._deadlock(acquisition)):
                return
        if error:
            raise error

    def _queue(self) -> None:
        """Join this loop's line. Its first task, or a thread, goes on to the backend's queue."""
        self._queued = True
        sleeper = self._sleeper
        for acquisition in self._awaited:
            acquisition.handle.sleepers[sleeper] = None
        if sleeper.loop is not None:
            for acquisition in self._awaited:
                acquisition.handle.state.lines.join(acquisition, sleeper)
            self.caller.waits.append(sleeper.wake)

    def leave(self) -> None:
        """Stop waiting. This can be repeated, should it be interrupted."""
        if not self._queued:
            return
        sleeper = self._sleeper
        for acquisition in self._awaited:
            if acquisition.entry is not None:
                acquisition.entry.leave()
                acquisition.entry = None
            if sleeper.loop is not None:
                acquisition.handle.state.lines.leave(acquisition, sleeper.line)
            acquisition.handle.sleepers.pop(sleeper, None)
        if sleeper.loop is not None:
            waits = self.caller.waits
            if sleeper.wake in waits:
                waits.remove(sleeper.wake)
            for wake in waits:  # the same owner's other waits may now enter as well
                wake()
        self.entries.clear()
        self._queued = False

    def finish(self) -> list[Acquisition]:
        """Stop waiting, and return the acquisitions that succeeded."""
        self.leave()
        won = []
        for acquisition in self.acquisitions:
            if acquisition.result is None:
                acquisition.handle.state.forget(acquisition.owner)
                continue
            acquisition.handle.state.accept(acquisition)
            if acquisition.handle.closed:
                acquisition.handle.require_open()
            won.append(acquisition)
        return won

    def undo(self) -> None:
        """Stop waiting, and release whatever was acquired."""
        try:
            self.leave()
        finally:
            for acquisition in self.acquisitions:
                acquisition.handle.state.undo(acquisition)

    def _owner_of(self, acquisition: Acquisition) -> Owner | None:
        return acquisition.handle.state.lock.describe_owner()

    def timeout_error(self) -> MutexTimeoutError:
        parts = []
        for acquisition in self._awaited[:4]:
            owner, here = self._owner_of(acquisition), acquisition.handle.state.lock.owner
            part = acquisition.handle.label + (f", held by {owner}" if owner else "")
            parts.append(part if here is None else f"{part}; here, that is {here}")
        more = f"; and {len(self._awaited) - 4} more" if len(self._awaited) > 4 else ""
        return MutexTimeoutError(f"Waited {self.timeout:g} s in vain for {'; '.join(parts)}{more}.")


class WaitForAll(Wait):
    """Waits for one mutex, holding none, and then tries the others. If one is busy, it is next."""

    __slots__ = ("_has_waited", "_round_began")

    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        super().__init__(handles, timeout, caller)
        self._awaited = self.acquisitions[:1]
        self._has_waited = False
        self._round_began = 0.0

    def poll(self) -> float | None:
        nap = super().poll()
        (first,) = self._awaited
        if first.result is None:
            # Closing one of the other handles wakes nobody, and is noticed by the next poll.
            return nap and min(nap, _WATCHING)
        self._round_began = self._round_began or time.perf_counter()
        self.leave()
        for acquisition in self.acquisitions:
            # After a lost round it overtakes, or a steady queue at each mutex would starve it.
            if acquisition is not first and not self._try(acquisition, self._has_waited):
                return self._back_off(acquisition)
        return None

    def _back_off(self, to: Acquisition) -> float | None:
        """Release all, to wait for another one first. Return what `poll` does."""
        self.undo()
        pause = 0.0
        # Two rivals of equal speed would swap their mutexes for ever. So now and then one sits
        # out a few rounds. The dice are the system's, as rivals may have seeded `random` alike.
        if self._has_waited and os.urandom(1)[0] % 4 == 0:
            pause = min(4 * (time.perf_counter() - self._round_began), _WATCHING)
            self._sleeper.woken = False
        self._awaited, self._has_waited, self._round_began = [to], True, 0.0
        remaining = self._deadline - time.monotonic()
        return min(pause, remaining) if remaining > 0 else None

    def _check_for_deadlock(self) -> None:
        for acquisition in self.acquisitions:
            if error := self._deadlock(acquisition):
                raise error
