"""The two ways to wait: on the caller's own thread, and on a keeper.

Either ends in an *offer*: the kernel has given the mutex to a thread, but nobody holds it yet.
The waiter accepts in `poll`. Otherwise it goes back, with any abandonment.
"""

from __future__ import annotations

import sys
from _thread import get_native_id
from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import TYPE_CHECKING

from ..._values.results import ABANDONED, ACQUIRED, WaitResult
from ..interface import Acquisition
from . import api, keeper
from .companions import Link

if TYPE_CHECKING:
    from .lock import KernelLock

# On the main thread, this wait also ends at Ctrl-C.
_wait_for_any: Callable[[list[int], bool, int], int]
if sys.platform == "win32":
    from _winapi import WaitForMultipleObjects as _wait_for_any

_NAP = 1.0  # seconds; the front end then looks for an owner in this process that has ended
_MAIN_NAP = 0.1  # where the main thread may sleep on a lock, which Ctrl-C does not interrupt
# How often a wait may lose its place before it moves to a quieter keeper. This doubles with each
# move, or a crowd of waits would chase each other up the tiers.
_SETBACKS = 20


class BaseQueueEntry:
    """What both kinds of `QueueEntry` share: accepting or declining an offer."""

    __slots__ = ("_counted", "acquisition", "link", "lock", "number", "offer", "wake")

    def __init__(
        self, lock: KernelLock, acquisition: Acquisition, wake: Callable[[], None]
    ) -> None:
        self.lock = lock
        self.acquisition = acquisition
        self.wake = wake
        self.offer: WaitResult | None = None
        link = lock.open_link()
        self.link: Link | None = link  # keeps `number` open
        self.number = link.mutex.value or 0
        self._counted: object = None

    def _accept(self) -> bool:
        lock, acquisition, link = self.lock, self.acquisition, self.link
        owner = acquisition.owner
        if self.offer is None or link is None:
            return False
        acquisition.result, lock.owner, self.offer = self.offer, owner, None
        lock.begin(acquisition, link)
        return True

    def decline(self) -> None:
        """On the thread that got the offer."""
        lock = self.lock
        if self.offer is not None:
            lock.tainted, lock.owed, self.offer = self.offer is ABANDONED, True, None
        lock.settle(self.link)

    def _queue(self) -> None:
        if self._counted is None and self.link is not None:
            self.lock.entries[self] = None
            self._counted = self.link.count_as_waiter()

    def _unqueue(self) -> None:
        self.lock.entries.pop(self, None)
        self._counted = None


class ParkedQueueEntry(BaseQueueEntry):
    """A blocking wait for one mutex. It is its own source, so that it can be interrupted."""

    __slots__ = ("_bell", "listener")

    def __init__(
        self, lock: KernelLock, acquisition: Acquisition, wake: Callable[[], None]
    ) -> None:
        super().__init__(lock, acquisition, wake)
        self._bell = api.new_bell()
        self.listener: object = None

    @property
    def source(self) -> ParkedQueueEntry:
        return self

    def poll(self) -> float | None:
        self._queue()
        if self._accept() or self.lock.try_acquire(self.acquisition, True):
            return None
        return _NAP

    def park(self, seconds: float) -> bool:
        return False

    def fileno(self) -> int:
        raise OSError("Only a blocking wait listens to this source.")

    def dispatch(self, timeout: float = 0) -> None:
        lock, me = self.lock, get_native_id()
        numbers = [self._bell.value or 0] + [self.number] * (lock.thread != me)
        try:
            (code,) = starmap(_wait_for_any, ((numbers, False, api.milliseconds(timeout)),))
        except InterruptedError:  # Ctrl-C, with a handler that does not raise
            return
        if code & ~api.WAIT_ABANDONED == 1:
            self.offer = ACQUIRED if code == 1 else ABANDONED
            lock.thread, lock.keeper, lock.owed = me, None, False

    def interrupt(self) -> None:
        api.SetEvent(self._bell)

    def leave(self) -> None:
        self.decline()
        self._unqueue()
        self.link = None


class KeptQueueEntry(BaseQueueEntry):
    """A wait that a keeper thread makes for the caller."""

    __slots__ = ("_failure", "_has_missed", "_is_watched", "_last_round", "_nap", "_tier", "keeper")
    source = None

    def __init__(
        self, lock: KernelLock, acquisition: Acquisition, wake: Callable[[], None]
    ) -> None:
        super().__init__(lock, acquisition, wake)
        self.keeper: keeper.Keeper | None = None
        self._has_missed = self._is_watched = False
        self._failure = self._last_round = self._tier = 0
        self._nap = _MAIN_NAP if get_native_id() == keeper.MAIN else _NAP

    def poll(self) -> float | None:
        if self._accept():
            self.keeper = None  # it has nothing left to withdraw
            return None
        if self._failure:
            raise api.error(f"wait for {self.lock.label}", self._failure)
        lock, acquisition = self.lock, self.acquisition
        # A keeper's try would be no quicker than its wait, but can't come too early.
        worth_a_try = lock.owed or not (
            self._is_watched or (keeper.is_needed(acquisition) and not self._has_missed)
        )
        if worth_a_try and lock.try_acquire(acquisition, True):
            return None
        if not self._is_watched:
            self._watch(0)
        elif (by := self.keeper) and self._is_starving(by) and by.call(partial(by.unwatch, self)):
            self._watch(self._tier + 1)
        return self._nap

    def _is_starving(self, by: keeper.Keeper) -> bool:
        return by.rounds > self._last_round and self.lock.thread != by.id

    def _watch(self, tier: int) -> None:
        self._is_watched, self._tier = True, tier
        self._queue()
        by = keeper.seat(self, tier)
        self._last_round = by.rounds + _SETBACKS * 2**tier
        by.post(partial(by.watch, self))

    def park(self, seconds: float) -> bool:
        return False

    def propose(self, by: keeper.Keeper, abandoned: bool) -> None:
        lock = self.lock
        lock.thread, lock.keeper, lock.owed = by.id, by, False
        self.offer = ABANDONED if abandoned else ACQUIRED
        self.wake()

    def fail(self, code: int) -> None:
        self._failure = code
        self.wake()

    def expire(self) -> None:
        self.decline()
        # The waiter must ask again. It may be stuck, and the others would wait for it each time.
        self._has_missed, self._is_watched = True, False
        if self.acquisition.result is None and self.link is not None:
            self.wake()

    def leave(self) -> None:
        self._unqueue()
        if self.keeper is None:
            self.link = None
        else:
            self.keeper.tell(partial(self.keeper.withdraw, self))
