"""The one waiting algorithm. It never sleeps itself: `poll` tells a driver how long to."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Sequence
from types import FrameType
from typing import TYPE_CHECKING, Self

from . import _blocks
from ._backends.seam import Ticket
from ._callers import PROCESS, Caller
from ._errors import DeadlockError, MutexTimeoutError, log
from ._ownership import Claim, Record
from ._results import Owner
from ._sleeping import Sleeper

if TYPE_CHECKING:
    from ._handle import Handle

_IN_LINE = 5.0  # seconds; the task ahead wakes its successor, so this is only a safety net
_WATCHING = 0.5
_LONG_WAIT = 10.0  # seconds behind an owner in this process, until that is logged


def check_timeout(timeout: float | None) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not hasattr(timeout, "__float__"):
        raise TypeError(f"timeout must be a number of seconds or None, not {timeout!r}")
    if not timeout >= 0:
        raise ValueError(f"timeout must be 0 or more, or None to wait for ever, not {timeout!r}")
    return float(min(timeout, 1e300))


def _was_warned_of(record: Record) -> None:
    """It is among the record's hooks until the owner of which we have warned releases."""


class Wait:
    """A wait for the first of some mutexes to become free."""

    __slots__ = (
        "_claims",
        "_deadline",
        "_has_warned",
        "_is_try",
        "_queued",
        "_since",
        "_sleeper",
        "caller",
        "claims",
        "tickets",
        "timeout",
    )

    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        self.caller = caller
        self.timeout = timeout
        self.claims = [handle.claim(caller) for handle in handles]
        self.tickets: list[Ticket] = []
        self._claims = self.claims  # those that are being waited for
        self._is_try = timeout == 0
        self._queued = self._has_warned = False

    def for_block(self, frame: FrameType | None) -> Self:
        """What it takes is for a block, which this frame is entering."""
        for claim in self.claims:
            claim.is_block, claim.frame = True, frame
        return self

    def start(self, sleeper: Sleeper) -> None:
        self._sleeper = sleeper
        self._since = time.monotonic()
        self._deadline = math.inf if self.timeout is None else self._since + self.timeout

    def poll(self) -> float | None:
        """Take what can be taken. Return the most seconds to sleep, or `None` at the end."""
        self._sleeper.woken = False
        for claim in self.claims:
            if claim.handle.closed:
                claim.handle.open_native()
        if not self._queued:
            for claim in self._claims:
                if not claim.place and self._try(claim, False):  # a place needs its ticket
                    return None
            if self._is_try:
                return None
            self._check_for_deadlock()
            self._queue()
        nap = _IN_LINE
        for claim in self._claims:
            patience = self._advance(claim)
            if patience is None:
                return None
            if patience < nap:
                nap = patience
        if not self._has_warned and time.monotonic() - self._since > _LONG_WAIT:
            self._warn_of_long_wait()
        remaining = self._deadline - time.monotonic()
        return min(nap, remaining) if remaining > 0 else None

    def _warn_of_long_wait(self) -> None:
        """An owner here may be waiting for this very caller, as a middleware for its endpoint."""
        for claim in self._claims:
            record = claim.handle.record
            if (holder := record.lock.holder) is None or self._has_warned:
                continue
            self._has_warned = True
            if _was_warned_of not in record.hooks:  # one message serves all who wait for this owner
                record.on_release(_was_warned_of)
                log(
                    "warning",
                    "In one process, %s has waited over %g s for %s, which %s owns. If the owner "
                    "waits for it in turn, as a middleware does for its endpoint, neither will "
                    "ever go on. Take the mutex in only one of them.",
                    str(self.caller),
                    _LONG_WAIT,
                    claim.handle.label,
                    "a block that this thread left open" if holder is self.caller else str(holder),
                )

    def overtakes_a_task(self) -> bool:
        """Whether this is a try, and tasks of the same loop wait already."""
        loop = self._sleeper.loop
        return self._is_try and any(c.handle.record.has_line(loop) for c in self.claims)

    def _is_nested(self, claim: Claim) -> bool:
        """The checks before any attempt. True if the caller owned it already, and now does more."""
        handle = claim.handle
        if claim.holder.ended:
            raise RuntimeError(f"The task that asked for {handle.label} has ended.")
        record = handle.record
        if record.lock.holder is not None and record.living_holder() and record.reenter(claim):
            return True
        record.expect(claim.holder)
        return False

    def _try(self, claim: Claim, barge: bool) -> bool:
        if self._is_nested(claim):
            return True
        record = claim.handle.record
        if record.lines and not barge:
            if record.has_line(self._sleeper.loop):
                return False
            if self._sleeper.blocks_tasks:
                # The tasks of this thread can't take their turn while it is blocked here.
                barge = record.has_line_in(self.caller.thread_id)
        return record.lock.try_take(claim, barge)

    def _advance(self, claim: Claim) -> float | None:
        if self._is_nested(claim):
            return None
        if claim.ticket is None:
            record, sleeper = claim.handle.record, self._sleeper
            if not record.is_first(claim, sleeper.loop):
                return _IN_LINE
            parks = sleeper.loop is None and len(self.claims) == 1
            claim.ticket = record.lock.enqueue(claim, sleeper.wake, self._since, parks)
            self.tickets.append(claim.ticket)
        return claim.ticket.take()

    def _deadlock(self, claim: Claim) -> DeadlockError | None:
        record = claim.handle.record
        holder, blocking = record.living_holder(), self._sleeper.blocks_tasks
        if holder is self.caller and claim.holder is PROCESS:
            advice = "A handle with owned_by='process' is not recursive."
        elif holder is None or holder is claim.holder or not self._is_in_the_way_of(holder, record):
            return None
        elif not blocking:
            advice = "It can't release before this loop ends. Acquire inside the loop instead."
        else:
            advice = "It needs the thread that this wait would block. In a task, use `async with`."
        return DeadlockError(f"{claim.handle.label} is owned by {holder}. {advice}")

    def _is_in_the_way_of(self, holder: Caller, record: Record) -> bool:
        """Whether the holder could never release while this wait lasts."""
        sleeper = self._sleeper
        if holder.ended and not any(map(_blocks.is_async_generator, list(record.generators))):
            return False  # it has left a block open, and any thread may run that block's exit
        if sleeper.blocks_tasks and sleeper.loop is not None:  # other green threads go on
            return holder.green is self.caller.green and holder.needs_this_thread(True)
        return holder.needs_this_thread(sleeper.blocks_tasks)

    def _check_for_deadlock(self) -> None:
        error = None
        for claim in self._claims:
            if claim.handle.record.lock.holder is None or not (error := self._deadlock(claim)):
                return
        if error:
            raise error

    def _queue(self) -> None:
        self._queued = True
        sleeper = self._sleeper
        for claim in self._claims:
            claim.handle.sleepers[sleeper] = None
        if sleeper.loop is not None:
            for claim in self._claims:
                claim.handle.record.join_line(claim, sleeper)
            self.caller.waits.append(sleeper.wake)

    def leave(self) -> None:
        """Stop waiting. This can be repeated, should it be interrupted."""
        if not self._queued:
            return
        sleeper = self._sleeper
        for claim in self._claims:
            if claim.ticket is not None:
                claim.ticket.leave()
                claim.ticket = None
            if sleeper.loop is not None:
                claim.handle.record.leave_line(claim, sleeper.loop)
            claim.handle.sleepers.pop(sleeper, None)
        if sleeper.loop is not None:
            waits = self.caller.waits
            if sleeper.wake in waits:
                waits.remove(sleeper.wake)
            for wake in waits:  # the same owner's other waits may now enter as well
                wake()
        self.tickets.clear()
        self._queued = False

    def finish(self) -> list[Claim]:
        """Stop waiting, and return the claims that succeeded."""
        self.leave()
        won = []
        for claim in self.claims:
            if claim.result is None:
                claim.handle.record.forget(claim.holder)
                continue
            claim.handle.record.accept(claim)
            if claim.handle.closed:
                claim.handle.open_native()
            won.append(claim)
        return won

    def undo(self) -> None:
        """Stop waiting, and give back whatever was taken."""
        try:
            self.leave()
        finally:
            for claim in self.claims:
                claim.handle.record.undo(claim)

    def _owner_of(self, claim: Claim) -> Owner | None:
        return claim.handle.record.lock.owner()

    def timeout_error(self) -> MutexTimeoutError:
        parts = []
        for claim in self._claims[:4]:
            owner = self._owner_of(claim)
            parts.append(claim.handle.label + (f", held by {owner}" if owner else ""))
        more = f"; and {len(self._claims) - 4} more" if len(self._claims) > 4 else ""
        return MutexTimeoutError(f"Waited {self.timeout:g} s in vain for {'; '.join(parts)}{more}.")


class WaitForAll(Wait):
    """Waits for one mutex, holding none, and then tries the others. If one is busy, it is next."""

    __slots__ = ("_has_waited", "_round_began")

    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        super().__init__(handles, timeout, caller)
        self._claims = self.claims[:1]
        self._has_waited = False
        self._round_began = 0.0

    def poll(self) -> float | None:
        nap = super().poll()
        (first,) = self._claims
        if first.result is None:
            # Closing one of the other handles wakes nobody, and is noticed by the next poll.
            return nap and min(nap, _WATCHING)
        self._round_began = self._round_began or time.perf_counter()
        self.leave()
        for claim in self.claims:
            # After a lost round it overtakes, or a steady queue at each mutex would starve it.
            if claim is not first and not self._try(claim, self._has_waited):
                return self._back_off(claim)
        return None

    def _back_off(self, to: Claim) -> float | None:
        """Give all back, to wait for another one first. Return what `poll` does."""
        self.undo()
        pause = 0.0
        # Two rivals of equal speed would swap their mutexes for ever. So now and then one sits
        # out a few rounds. The dice are the system's, as rivals may have seeded `random` alike.
        if self._has_waited and os.urandom(1)[0] % 4 == 0:
            pause = min(4 * (time.perf_counter() - self._round_began), _WATCHING)
            self._sleeper.woken = False
        self._claims, self._has_waited, self._round_began = [to], True, 0.0
        remaining = self._deadline - time.monotonic()
        return min(pause, remaining) if remaining > 0 else None

    def _check_for_deadlock(self) -> None:
        for claim in self.claims:
            if error := self._deadlock(claim):
                raise error
