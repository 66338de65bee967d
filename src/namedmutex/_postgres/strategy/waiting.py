"""Waits that include a remote lock, whose tries are answered later."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from ..._ownership.acquisition import Acquisition
from ..._ownership.callers import PROCESS, Caller
from ..._ownership.handle import Handle
from ..._values.errors import MutexError, MutexLostError
from ..._values.results import Owner
from ..._waiting.algorithm import Wait, WaitForAll
from ..._waiting.slots import WaitForSlot
from ..remote import Attempt, RemoteLock
from ..reply import Reply

GRACE = 1.0  # seconds that an answer may take after the timeout
_RECHECK = 5.0  # answers wake the waiter, so this is only a safety net


class _Unanswered(Exception):
    """Suspends a poll. The next one repeats it, and finds the earlier tries remembered."""


def lost_error(handle: Handle, reason: str) -> MutexLostError:
    return MutexLostError(f"{handle.label} was lost, and another may own it by now: {reason}")


class RemoteWait(Wait):
    """A wait whose tries are answered later, by the thread that talks to the server."""

    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        super().__init__(handles, timeout, caller)
        self._attempts: dict[Acquisition, Attempt] = {}
        self._refused: set[Acquisition] = set()
        self._in_line: list[Acquisition] = []
        self._owners: dict[Acquisition, Reply[Owner | None]] = {}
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
        if self._is_try or any(acquisition.result is not None for acquisition in self.acquisitions):
            return None
        self.leave()
        self._stop_asking()
        self._is_try = True
        return 0

    def _is_nested(self, acquisition: Acquisition) -> bool:
        state = acquisition.handle.state
        if isinstance(state.lock, RemoteLock) and acquisition.owner is not PROCESS:
            hold = state.lock.hold
            if hold is not None and hold.lost and state.is_owned_by(acquisition.owner):
                raise lost_error(
                    acquisition.handle, f"{hold.lost} Release it before acquiring again."
                )
        return super()._is_nested(acquisition)

    def _try(self, acquisition: Acquisition, barge: bool) -> bool:
        if acquisition.result is not None or acquisition in self._refused:
            return acquisition.result is not None
        lock = acquisition.handle.state.lock
        if isinstance(lock, RemoteLock):
            taken = self._is_nested(acquisition) or self._ask(lock, acquisition, barge)
            if attempt := self._attempts.pop(acquisition, None):
                attempt.leave()
        else:
            taken = super()._try(acquisition, barge)
        if not taken:
            self._refused.add(acquisition)
        return taken

    def _ask(self, lock: RemoteLock, acquisition: Acquisition, barge: bool) -> bool:
        if acquisition not in self._attempts:
            state, sleeper = acquisition.handle.state, self._sleeper
            if lock.owner is not None or (not barge and state.lines.has(sleeper.line)):
                return False
            if not self._is_try and sleeper.loop is not None and acquisition in self._awaited:
                # Tasks that come meanwhile line up behind this one, and send nothing.
                self._in_line.append(acquisition)
                state.lines.join(acquisition, sleeper)
            self._attempts[acquisition] = lock.attempt(
                acquisition, sleeper.wake, barge, self._is_try
            )
        try:
            taken = self._attempts[acquisition].outcome()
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
            acquisition = self._in_line[-1]
            acquisition.handle.state.lines.leave(acquisition, self._sleeper.line)
            self._in_line.pop()

    def _stop_asking(self) -> None:
        for attempt in self._attempts.values():
            attempt.leave()
        self._attempts.clear()
        self._refused.clear()

    def finish(self) -> list[Acquisition]:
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

    def ask_owners(self) -> list[Reply[Owner | None]]:
        """Begin to find out what `timeout_error` will tell. It waits `GRACE` from now at most."""
        if self._owners_due is None:
            self._owners_due = time.monotonic() + GRACE
            for acquisition in self._awaited[:4]:
                if isinstance(lock := acquisition.handle.state.lock, RemoteLock):
                    self._owners[acquisition] = lock.ask_owner()
        return list(self._owners.values())

    def _owner_of(self, acquisition: Acquisition) -> Owner | None:
        self.ask_owners()
        if acquisition not in self._owners or self._owners_due is None:
            return super()._owner_of(acquisition)
        try:
            return self._owners[acquisition].result(self._owners_due - time.monotonic())
        except OSError:  # which includes running out of time
            return None


class RemoteWaitForSlot(RemoteWait, WaitForSlot):
    """A wait for a slot of a semaphore."""

    def _forget_tries(self) -> None:
        self._stop_asking()


class RemoteWaitForAll(RemoteWait, WaitForAll):
    """It gives back what it has when an answer is late, and waits for that one first."""

    _patience = GRACE
    _backs_off: float | None = None

    def poll(self) -> float | None:
        nap = super().poll()
        if nap is None or not self._attempts or self._awaited[0].result is None:
            self._backs_off = None
            return nap
        now = time.monotonic()
        self._backs_off = self._backs_off or now + self._patience
        if now < self._backs_off:
            return min(nap, self._backs_off - now)
        unanswered = list(self._attempts)
        self.undo()
        self._awaited, self._backs_off, self._round_began = unanswered, None, 0.0
        self._patience *= 2  # so that even the slowest network gets there
        return 0
