"""One mutex in this process: who gets it next, and what the session holds of it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import psycopg

from .._backends.interface import Acquisition
from .._values.errors import InvalidHandleError, MutexError
from .._values.results import ABANDONED, ACQUIRED, Owner
from . import errors, exiting, owners, queues, quota, table
from .connection import Connection
from .remote import RemoteHold, RemoteLock
from .reply import Reply
from .session import Session
from .waiter import Offer, Waiter
from .worker import log

if TYPE_CHECKING:
    from .database import Database


class ServerLock(RemoteLock):
    """Any thread makes requests, and the session's worker carries them out in order.

    The worker acquires the mutex on the server, and offers it to a waiter. The waiter's own thread
    accepts. An offer that is not accepted in time is released again.
    """

    def __init__(self, database: Database, name: bytes, label: str) -> None:
        self.database = database
        self.name = name
        self.label = label
        self.state: Any = None
        self.handles: set[object] = set()
        self.remembers = False  # whether one of this process's handles has asked for that
        self.reset()

    def reset(self) -> None:
        """Own nothing, and wait for nothing."""
        self.owner = None
        self.hold = None
        self.watchers = []
        # The rest is the worker's.
        self.id: int | None = None
        self.is_attached = False  # whether the session has a handle of that row
        self.place = queues.Place()
        self._waiters: dict[Waiter, None] = {}
        self._offered_to: Waiter | None = None
        self._was_lost = False  # whether an ownership ended with the last session

    @property
    def session(self) -> Session:
        return self.database.session

    # --- For any thread

    def attempt(
        self, acquisition: Acquisition, wake: Callable[[], None], barge: bool, final: bool
    ) -> Waiter:
        waiter = Waiter(self, acquisition, wake)
        waiter.ask = partial(self._try, waiter, barge, final, None)
        return waiter

    def enqueue(
        self, acquisition: Acquisition, wake: Callable[[], None], since: float, parks: bool
    ) -> Waiter:
        waiter = Waiter(self, acquisition, wake)
        waiter.ask = partial(self._wait, waiter)
        return waiter

    def try_acquire(self, acquisition: Acquisition, barge: bool) -> bool:
        answered = threading.Semaphore(0)
        waiter = self.attempt(acquisition, answered.release, barge, True)
        try:
            while True:
                if (acquired := waiter.outcome()) is not None:
                    return acquired
                answered.acquire()
        finally:
            waiter.leave()

    def release(self, owner: object, abandoned: bool) -> bool:
        worker = self.session.worker
        receipt: Reply[None] | None = None if worker.is_current() else Reply()
        hold = self.hold
        job = partial(self._finish_release, hold, abandoned)
        if self.owner is not owner or hold is None or self.hold is not hold:
            return False
        hold.released = receipt
        self.owner = self.hold = None
        try:
            worker.submit(job)
        except BaseException:  # Ctrl-C must not leave the server waiting for ever
            worker.submit(job)
            raise
        return True

    def locked(self) -> bool:
        row = self.session.worker.ask(partial(self.session.run, self._look)).result()
        return row is not None and row.is_owned

    def describe_owner(self) -> Owner | None:
        return self.ask_owner().result()

    def ask_owner(self) -> Reply[Owner | None]:
        return self.session.worker.ask(lambda: owners.describe(self.session.run(self._look)))

    def fileno(self) -> int:
        if (connection := self.session.connection) is not None:
            with suppress(psycopg.Error):
                return connection.fileno()
        raise MutexError(f"{self.label} has no connection.", errors.UNREACHABLE)

    def closed_error(self) -> InvalidHandleError:
        return InvalidHandleError(f"The handle of {self.label} is closed.")

    def flush(self) -> None:
        self.database.flush()

    # --- The row. From here on, everything runs in the worker.

    def attach(self, connection: Connection) -> int:
        """Get the handle back, after a fork or a lost connection. No ownership comes with it."""
        # A second lock of this name on the session would be granted too: its locks are recursive.
        if not (self.is_attached or self.handles) or self.database.locks.get(self.name) is not self:
            raise self.closed_error()
        for companion in () if self.is_attached else self.companions:
            if companion.handles:
                companion.attach(connection)
        while not self.is_attached or self.id is None:
            self.id = table.open(connection, self.name, unless_stale=False)
            self.id = self.id or table.create(
                connection, self.name, abandoned=self._was_lost, remember=self.remembers
            )
            self.is_attached = self.id is not None
        self._was_lost = False
        return self.id

    def detach(self) -> None:
        """Give up the session's handle, which destroys the mutex if it was the last."""
        self.database.queues.leave(self)
        connection, id = self.session.connection, self.id
        if self.is_attached and connection is not None and id is not None:
            self.is_attached = False
            with suppress(MutexError):  # then the row is stale, and a sweep deletes it
                if self.session.run_once(connection, partial(table.close, id=id)):
                    self.destroy()

    def destroy(self) -> None:
        """The row is gone, and the ownership with it."""
        self.owner = self.hold = None
        self._retract_offer()
        self._release(False)

    def is_unused(self) -> bool:
        return not self.handles and not self._is_owned_here()

    def is_in_use(self) -> bool:
        return self in self.database.owned or bool(self._waiters)

    def _is_owned_here(self) -> bool:
        return self in self.database.owned or self.owner is not None

    def _look(self, connection: Connection) -> table.Row | None:
        return table.look(connection, self.attach(connection))

    # --- Acquiring

    def acquire(
        self, connection: Connection, waiter: Waiter, overtake: bool, reserved: bool = False
    ) -> table.Verdict:
        """Ask the server once, and make an offer if it agrees. `reserved` means OWNER is ours."""
        database, id = self.database, self.attach(connection)
        if not reserved and self.place.number is None:
            database.check_quota(connection, 1, quota.FOR_ACQUIRING)
        verdict, fence, abandoned = table.acquire(
            connection,
            id=id,
            name=self.name,
            overtake=overtake,
            reserved=reserved,
            remember=self.remembers,
            place=self.place.number,
            thread_id=waiter.acquisition.thread_id or None,
            **self.session.owner_columns,
        )
        if verdict != "acquired":
            return verdict
        database.queues.forget_place(self)
        if fence is None:
            log("error", "The row of %s was deleted while in use. It is made anew.", self.label)
            self.is_attached = False
            # In a new table, the id may be that of another mutex which this session owns.
            table.unlock_owner(connection, id)
            database.unlock_strays(connection)
            return self.acquire(connection, waiter, False)
        exiting.cover_this_process()
        hold = RemoteHold(fence)
        database.add_owned(self, hold)
        database.queues.leave(self)
        self._waiters.pop(waiter, None)
        self._offered_to = waiter
        waiter.offer = Offer(hold, ABANDONED if abandoned else ACQUIRED)
        if waiter.patience:
            self.session.worker.later(
                (self, "offer"), waiter.patience, partial(self._lapse, waiter)
            )
        waiter.wake()
        return verdict

    def _try(self, waiter: Waiter, barge: bool, final: bool, since: float | None) -> None:
        """Acquire or refuse. `since` is when an earlier round found it kept for a waiter."""
        if waiter.is_over:
            return
        if self._is_owned_here() or (self._waiters and not barge and not final):
            waiter.refuse()
            return
        waited = 0.0 if since is None else time.monotonic() - since
        if waited > queues.TURN_SECONDS:
            self.place.note_stalled(1)
        overtake = barge or (final and self.place.stalled > 0)
        try:
            verdict = self.session.run(partial(self.acquire, waiter=waiter, overtake=overtake))
        except Exception as error:
            waiter.fail(error)
            return
        if verdict == "awaited" and final:  # the waiter acquires in a moment, unless it is stopped
            again = partial(self._try, waiter, barge, final, since or time.monotonic())
            self.session.worker.later(waiter, 0.001 + waited / 4, again)
        elif verdict != "acquired":
            waiter.refuse()

    def _wait(self, waiter: Waiter) -> None:
        if not waiter.is_over:
            self._waiters[waiter] = None
            self._settle()

    def acquire_for_waiter(self, connection: Connection, overtake: bool) -> None:
        """Try on behalf of the thread or task of this process that has waited longest."""
        if self._waiters and not self._is_owned_here():
            self.acquire(connection, next(iter(self._waiters)), overtake)

    def fail_waiters(self, error: Exception) -> None:
        for waiter in self._waiters:
            waiter.fail(error)
        self._waiters.clear()
        self.database.queues.leave(self)

    def withdraw(self, waiter: Waiter) -> None:
        """A waiter has given up."""
        self._waiters.pop(waiter, None)
        if self._offered_to is waiter:
            self._retract_offer()
        self._settle()

    def _settle(self) -> None:
        """Be in the server's queue just while that is needed, and go when nothing is."""
        if self._waiters and not self._is_owned_here():
            self.database.queues.join(self)
        else:
            self.database.queues.leave(self)
        self.database.tidy(self)

    # --- Releasing

    def _lapse(self, waiter: Waiter) -> None:
        if self._offered_to is waiter and self._retract_offer():
            self._settle()

    def _retract_offer(self) -> bool:
        """Undo an offer that nobody has accepted. Its waiter asks again when it next runs."""
        waiter, self._offered_to = self._offered_to, None
        if waiter is None or (offer := waiter.retract()) is None:
            return False
        self._release(offer.result.abandoned)
        waiter.patience *= 2  # so that even the slowest loop gets there
        waiter.is_asking = False
        waiter.wake()
        return True

    def _finish_release(self, hold: RemoteHold | None, abandoned: bool) -> None:
        assert hold is not None
        try:
            if self.database.owned.get(self) is hold:
                self._release(abandoned)
                self._delete_if_left_over()
        finally:
            if hold.released is not None and not hold.released.done():
                hold.released.set_result(None)
        if self._waiters and (connection := self.session.connection) is not None:
            # Joining the queue is needless if no other process waits. An error will recur there.
            with suppress(MutexError):
                self.session.run_once(connection, partial(self.acquire_for_waiter, overtake=False))
        self._settle()

    def _delete_if_left_over(self) -> None:
        """A row that remembers outlives its last handle for as long as it is owned."""
        connection, id = self.session.connection, self.id
        if not self.is_attached and connection is not None and id is not None:
            with suppress(MutexError):  # then a sweep deletes it
                self.session.run_once(connection, partial(table.delete_if_stale, id=id))

    def _release(self, abandoned: bool) -> None:
        """Release on the server. If that fails, the mutex is freed all the same, as abandoned."""
        session, owned, id = self.session, self.database.owned, self.id
        if (hold := owned.get(self)) is None or id is None or session.connection is None:
            return
        session.worker.cancel((self, "offer"))
        self._offered_to = None
        release = partial(
            table.release, id=id, fence=hold.fence, abandoned=abandoned, remember=self.remembers
        )
        try:
            was_owner, has_row = session.run_once(session.connection, release)
            if not was_owner:
                session.lose("the server's session did not have the lock")
            elif self.is_attached and not has_row:  # others may have made the mutex anew
                hold.lost = "Its row was deleted from namedmutex.mutexes."
        except MutexError as error:
            if owned.pop(self, None) is not None and session.connection is not None:
                log("warning", "%s will seem abandoned. %s", self.label, error)
                try:
                    session.run_once(session.connection, self.database.unlock_strays)
                except MutexError:
                    session.lose("it could not unlock")
        owned.pop(self, None)

    def lose(self, why: str) -> None:
        """The session has ended. This must not use the connection."""
        self.is_attached = False
        if (hold := self.database.owned.pop(self, None)) is not None:
            hold.lost = why
            if not self._retract_offer():
                self._was_lost = True
                for watcher in list(self.watchers):
                    watcher()
                log("error", "%s was lost. %s", self.label, why)
        self.session.worker.submit(self._settle)
