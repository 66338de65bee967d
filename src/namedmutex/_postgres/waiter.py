"""One thread's or task's request to acquire, as it passes to the worker and back."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from .._backends.interface import Acquisition
from .._values.results import WaitResult
from .remote import RemoteHold

if TYPE_CHECKING:
    from .lock import ServerLock

# The worker wakes the waiter. It looks up by itself only for what this process can't announce:
# an owner whose loop was closed, or a signal that went to another thread. That sends nothing.
_RECHECK = 0.25
OFFER_SECONDS = 0.05  # until a first offer lapses: the waiter's loop may be blocked


class Offer(NamedTuple):
    """The session has the lock. The waiter's own thread makes it the owner, or nobody does."""

    hold: RemoteHold
    result: WaitResult


class Waiter:
    """A try (an `Attempt`) or a wait (a `QueueEntry`). The worker offers, refuses or fails it.

    Python switches threads and runs signal handlers only at calls and loops, so of `outcome` and
    `retract`, exactly one gets an offer.
    """

    source = None

    def __init__(
        self, lock: ServerLock, acquisition: Acquisition, wake: Callable[[], None]
    ) -> None:
        self.lock = lock
        self.acquisition = acquisition
        self.wake = wake
        self.ask: Callable[[], None] | None = None  # the job that puts it to the server
        self.offer: Offer | None = None
        self.error: Exception | None = None
        self.is_refused = False
        self.is_asking = False  # false again once an offer has lapsed
        self.is_over = False
        self.patience = OFFER_SECONDS

    def outcome(self) -> bool | None:
        """Accept the offer if there is one. The first call sends the request."""
        lock, acquisition = self.lock, self.acquisition
        if (offer := self.offer) is not None:
            self.offer = None
            self.is_over = True
            lock.hold = offer.hold
            lock.owner = acquisition.owner
            acquisition.result = offer.result
            return True
        if self.error is not None:
            raise copy.copy(self.error)
        if self.is_refused:
            return False
        if not self.is_asking and self.ask is not None:
            lock.session.worker.refuse_to_wait_here()
            self.is_asking = True
            lock.session.worker.submit(self.ask)
        return None

    def retract(self) -> Offer | None:
        """Remove the offer and return it, unless it was accepted."""
        offer = self.offer
        self.offer = None
        return offer

    def fail(self, error: Exception) -> None:
        self.error = error
        self.wake()

    def refuse(self) -> None:
        self.is_refused = True
        self.wake()

    def poll(self) -> float | None:
        return None if self.outcome() else _RECHECK

    def park(self, seconds: float) -> bool:
        return False

    def leave(self) -> None:
        if not self.is_over and not self.is_refused:
            self.lock.session.worker.submit(partial(self.lock.withdraw, self))
            self.is_over = True
        self.ask = None
