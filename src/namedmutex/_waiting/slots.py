"""A wait for a slot of a semaphore: the one algorithm, first at the door and then at the slots."""

from __future__ import annotations

import time
from collections.abc import Sequence

from .._ownership.acquisition import Acquisition
from .._ownership.callers import Caller
from .._ownership.handle import Handle
from .._runtime import frames
from .._values.errors import DeadlockError, MutexTimeoutError
from .._values.results import ACQUIRED
from .algorithm import Wait
from .sleepers import Sleeper

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.25, 5.0  # seconds between two tries from the door's queue
_OWNERS_NAMED = 4


class WaitForSlot(Wait):
    """Takes the lowest free slot. The last of its handles is the door, and the others are slots.

    If every slot is busy, it queues for the door. Only the door's owner queues for the slots, so
    waiters are served in turn and a release wakes one of them. The door guards no data: it does
    not matter if its owner dies, or if a waiter goes around it.
    """

    label = "the semaphore"  # for messages

    def __init__(self, handles: Sequence[Handle], timeout: float | None, caller: Caller) -> None:
        super().__init__(handles, timeout, caller)
        *self._slots, self._door = self.acquisitions
        self._awaited = self._slots
        self._has_warned = True  # a long wait behind holders in this process is normal here

    def start(self, sleeper: Sleeper) -> None:
        super().start(sleeper)
        self._next_try = self._since + _SHORTEST_PAUSE
        # A task that never awaits anything else could overtake those of its loop for ever.
        if not self._is_try and self._door.handle.state.lines.has(sleeper.line):
            self._check_for_deadlock()
            self._go_to_door()

    def poll(self) -> float | None:
        if self._door.entry is not None and self._try_from_the_queue():
            return None
        nap = super().poll()
        if self._awaited is not self._slots:
            if nap is None:  # we have the door, or else only time for a last try
                self._turn_to(self._slots)
                self._is_try = self._door.result is None
                nap = super().poll()
            elif self._door.entry is not None:
                nap = min(nap, max(self._next_try - time.monotonic(), 0))
        if nap is None:
            self._release_door()
        return nap

    def _try_from_the_queue(self) -> bool:
        """The door's owner may be stopped, or its loop blocked, while slots are free."""
        if (now := time.monotonic()) < self._next_try:
            return False
        self._is_try = True  # on PostgreSQL, only a try gets past a waiter that is stopped
        try:
            if self._try_each_slot():
                return True
        finally:
            self._is_try = False
        self._next_try = now + min(now - self._since, _LONGEST_PAUSE)
        self._forget_tries()
        return False

    def _try_each_slot(self) -> bool:
        return any(self._try(slot, False) for slot in self._slots)

    def _forget_tries(self) -> None:
        """Let the next try ask again, on a backend whose answers are remembered."""

    def _turn_to(self, awaited: list[Acquisition]) -> None:
        self.leave()
        self._forget_tries()
        self._awaited = awaited

    def _go_to_door(self) -> None:
        if not self._deadlock(self._door):  # as when a plain `with` blocks the task that has it
            self._turn_to([self._door])

    def _queue(self) -> None:
        if self._awaited is self._slots and self._door.result is None:
            self._go_to_door()
        super()._queue()

    def _release_door(self) -> None:
        if self._door.result is not None:
            self._door.result = ACQUIRED  # a waiter that died there has left nothing to repair
            self._door.handle.state.undo(self._door)

    def finish(self) -> list[Acquisition]:
        self._turn_to(self._slots)
        return super().finish()

    def _is_nested(self, acquisition: Acquisition) -> bool:
        """Never: a slot that the caller holds is as busy as any other."""
        state = acquisition.handle.state
        state.living_owner()
        state.expect(acquisition.owner)
        return False

    def _deadlock(self, acquisition: Acquisition) -> DeadlockError | None:
        state = acquisition.handle.state
        if state.generators:  # someone else may resume a suspended one
            is_own = frames.is_called_from(state.generators)
        else:
            is_own = state.is_owned_by(self.caller)
        if not is_own:
            return super()._deadlock(acquisition)
        return DeadlockError(
            f"No slot of {self.label} can become free while {self.caller} waits for another. "
            "A semaphore is not recursive: each nested hold() takes one more slot."
        )

    def timeout_error(self) -> MutexTimeoutError:
        owners = enumerate(map(self._owner_of, self._slots[:_OWNERS_NAMED]))
        held = "".join(f" Slot {index} is held by {owner}." for index, owner in owners if owner)
        return MutexTimeoutError(
            f"Waited {self.timeout:g} s in vain for a slot of {self.label}, "
            f"whose limit is {len(self._slots)}.{held}"
        )
