"""Waits that include a remote lock, whose tries are answered later."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._backends.seam import Attempt, RemoteLock
from .._callers import PROCESS, Caller
from .._errors import MutexError, MutexLostError
from .._ownership import Claim
from .._results import Owner
from .._waiting import Wait, WaitForAll

if TYPE_CHECKING:
    from concurrent.futures import Future

    from .._handle import Handle

GRACE = 1.0  # seconds that an answer may take after the timeout
_RECHECK = 5.0  # answers wake the waiter, so this is only a safety net


class _Unanswered(Exception):
    """Suspends a poll. The next one repeats it, and finds the earlier tries remembered."""


def lost_error(handle: Handle, reason: str) -> MutexLostError:
    return MutexLostError(f"{handle.label} was lost, and another may own it by now: {reason}")


class RemoteWait(Wait):
    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        super().__init__(handles, timeout, caller)
        self._attempts: dict[Claim, Attempt] = {}
        self._refused: set[Claim] = set()
        self._in_line: list[Claim] = []
        self._owners: dict[Claim, Future[Owner | None]] = {}
        self._owners_due: float | None = None
        self._is_under_way = False

    def poll(self) -> float | None:
        try:
            nap = super().poll()
            return self._try_a_last_time() if nap is None else nap
        except _Unanswered:
            # A try has no time to run out of: "busy" would be a guess.
            due = math.inf if self.timeout == 0 else self._deadline + GRACE
            if (remaining := due - time.monotonic()) > 0:
                return min(remaining, _RECHECK)
        self.undo()
        return None

    def _try_a_last_time(self) -> float | None:
        """All that stood in the way may be a waiter that is gone, and a try gets past that."""
        if self._is_try or any(claim.result is not None for claim in self.claims):
            return None
        self.leave()
        self._stop_asking()
        self._is_try = True
        return 0

    def _is_nested(self, claim: Claim) -> bool:
        record = claim.handle.record
        if isinstance(record.lock, RemoteLock) and claim.holder is not PROCESS:
            tenure = record.lock.tenure
            if tenure is not None and tenure.lost and record.is_owned_by(claim.holder):
                raise lost_error(claim.handle, f"{tenure.lost} Release it before acquiring again.")
        return super()._is_nested(claim)

    def _try(self, claim: Claim, barge: bool) -> bool:
        if claim.result is not None or claim in self._refused:
            return claim.result is not None
        lock = claim.handle.record.lock
        if isinstance(lock, RemoteLock):
            taken = self._is_nested(claim) or self._ask(lock, claim, barge)
            if attempt := self._attempts.pop(claim, None):
                attempt.leave()
        else:
            taken = super()._try(claim, barge)
        if not taken:
            self._refused.add(claim)
        return taken

    def _ask(self, lock: RemoteLock, claim: Claim, barge: bool) -> bool:
        if claim not in self._attempts:
            record, sleeper = claim.handle.record, self._sleeper
            if lock.holder is not None or (not barge and record.has_line(sleeper.loop)):
                return False
            if not self._is_try and sleeper.loop is not None and claim in self._claims:
                # Tasks that come meanwhile line up behind this one, and send nothing.
                self._in_line.append(claim)
                record.join_line(claim, sleeper)
            self._attempts[claim] = lock.attempt(claim, sleeper.wake, barge, self._is_try)
        try:
            taken = self._attempts[claim].outcome()
        except MutexError:
            if not self._is_under_way:
                raise
            return False  # the queue rides out an outage, and raises any other error again
        if taken is None:
            raise _Unanswered
        return taken

    def _queue(self) -> None:
        self._is_under_way = True
        super()._queue()

    def leave(self) -> None:
        super().leave()
        while self._in_line:
            claim = self._in_line[-1]
            claim.handle.record.leave_line(claim, self._sleeper.loop)
            self._in_line.pop()

    def _stop_asking(self) -> None:
        for attempt in self._attempts.values():
            attempt.leave()
        self._attempts.clear()
        self._refused.clear()

    def finish(self) -> list[Claim]:
        self._stop_asking()
        won = super().finish()
        for wake in self.caller.waits:  # those that began while this one's try was under way
            wake()
        return won

    def undo(self) -> None:
        try:
            self._stop_asking()
        finally:
            super().undo()

    def ask_owners(self) -> list[Future[Owner | None]]:
        """Begin to find out what `timeout_error` will tell. It waits `GRACE` from now at most."""
        if self._owners_due is None:
            self._owners_due = time.monotonic() + GRACE
            for claim in self._claims[:4]:
                if isinstance(lock := claim.handle.record.lock, RemoteLock):
                    self._owners[claim] = lock.ask_owner()
        return list(self._owners.values())

    def _owner_of(self, claim: Claim) -> Owner | None:
        self.ask_owners()
        if claim not in self._owners or self._owners_due is None:
            return super()._owner_of(claim)
        try:
            return self._owners[claim].result(self._owners_due - time.monotonic())
        except OSError:  # which includes running out of time
            return None


class RemoteWaitForAll(RemoteWait, WaitForAll):
    """It gives back what it has when an answer is late, and waits for that one first."""

    _patience = GRACE
    _backs_off: float | None = None

    def poll(self) -> float | None:
        nap = super().poll()
        if nap is None or not self._attempts or self._claims[0].result is None:
            self._backs_off = None
            return nap
        now = time.monotonic()
        self._backs_off = self._backs_off or now + self._patience
        if now < self._backs_off:
            return min(nap, self._backs_off - now)
        unanswered = list(self._attempts)
        self.undo()
        self._claims, self._backs_off, self._round_began = unanswered, None, 0.0
        self._patience *= 2  # so that even the slowest network gets there
        return 0
