"""One mutex in this process: who gets it next, and what the session holds of it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import psycopg

from .._backends.interface import Acquisition
from .._values.errors import InvalidHandleError, MutexError
from .._values.results import ABANDONED, ACQUIRED, Owner
from . import connections, exiting, owners, table
from .bids import Bid, Offer
from .connections import Connection
from .remote import RemoteHold, RemoteLock
from .session import Session
from .standins import TURN_SECONDS, Errand
from .worker import log

if TYPE_CHECKING:
    from .database import Database

POLL = 0.1  # seconds between tries, for a wait that has no connection to queue with


class ServerLock(RemoteLock):
    def __init__(self, database: Database, name: bytes, label: str) -> None:
        self.database = database
        self.name = name
        self.label = label
        self.state: Any = None
        self.handles: set[object] = set()
        self.reset()

    def reset(self) -> None:
        """Own nothing, and wait for nothing."""
        self.owner = None
        self.hold = None
        self.watchers = []
        # The rest is the worker's.
        self.id: int | None = None
        self.is_attached = False  # whether the session has a handle of that row
        self._held: RemoteHold | None = None  # from before the offer until after the release
        self._offered_to: Bid | None = None
        self._queue: dict[Bid, None] = {}
        self._errand: Errand | None = None
        self._leaving: Errand | None = None  # ended, but perhaps still in the server's queue

    @property
    def session(self) -> Session:
        return self.database.session

    # --- For any thread

    def attempt(
        self, acquisition: Acquisition, wake: Callable[[], None], barge: bool, final: bool
    ) -> Bid:
        bid = Bid(self, acquisition, wake)
        bid.ask = partial(self._try, bid, barge, final, None)
        return bid

    def enqueue(
        self, acquisition: Acquisition, wake: Callable[[], None], since: float, parks: bool
    ) -> Bid:
        bid = Bid(self, acquisition, wake)
        bid.ask = partial(self._join, bid)
        return bid

    def try_acquire(self, acquisition: Acquisition, barge: bool) -> bool:
        answered = threading.Semaphore(0)
        bid = self.attempt(acquisition, answered.release, barge, True)
        try:
            while True:
                if (taken := bid.outcome()) is not None:
                    return taken
                answered.acquire()
        finally:
            bid.leave()

    def release(self, owner: object, abandoned: bool) -> bool:
        worker = self.session.worker
        receipt: Future[None] | None = None if worker.is_current() else Future()
        hold = self.hold
        job = partial(self._release, hold, abandoned)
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
        return self.session.worker.ask(lambda: self.session.run(self._is_owned)).result()

    def describe_owner(self) -> Owner | None:
        return self.ask_owner().result()

    def ask_owner(self) -> Future[Owner | None]:
        return self.session.worker.ask(lambda: owners.describe(self.session.run(self._look)))

    def fileno(self) -> int:
        if (connection := self.session.connection) is not None:
            with suppress(psycopg.Error):
                return connection.fileno()
        raise MutexError(f"{self.label} has no connection.", connections.UNREACHABLE)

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
        while not self.is_attached or self.id is None:
            self.id = table.join(connection, self.name, reap=False)
            self.id = self.id or table.create(connection, self.name, reserve=False)
            self.is_attached = self.id is not None
        return self.id

    def detach(self) -> None:
        connection, id = self.session.connection, self.id
        if self.is_attached and connection is not None and id is not None:
            self.is_attached = False
            self._end_errand()
            with suppress(MutexError):  # then the row is stale, and its next user deletes it
                if self.session.run_once(connection, partial(table.close, id=id)):
                    self.destroy()

    def destroy(self) -> None:
        """The row is gone, and the ownership with it."""
        self.owner = self.hold = None
        self._take_back()
        self._unlock(False)

    def is_unused(self) -> bool:
        return not self.handles and self.owner is None and self._held is None

    def is_in_use(self) -> bool:
        return self._held is not None or bool(self._queue)

    def _look(self, connection: Connection) -> table.Row | None:
        return table.look(connection, self.attach(connection))

    def _is_owned(self, connection: Connection) -> bool:
        row = self._look(connection)
        return row is not None and row.is_owned

    # --- Taking

    def poll(self, connection: Connection, bid: Bid, barge: bool) -> str:
        """Ask the server once, and make an offer if it agrees. Return its verdict."""
        id = self.attach(connection)
        values = {"id": id, "name": self.name, "barge": barge, **self.session.particulars}
        values["thread_id"] = bid.acquisition.thread_id or None
        try:
            verdict, fence, abandoned = table.poll(connection, values)
        except psycopg.Error:
            if not connection.closed:  # a rollback does not undo a session's lock
                table.unlock_owner(connection, id)
            raise
        if verdict == "moved":
            self.session.lose("a pooler moved it to another session")
            raise connections.pooler_error(self.session.address)
        if verdict != "taken":
            return verdict
        if fence is None:
            log("error", "The row of %s was deleted while in use. It is made anew.", self.label)
            table.unlock_owner(connection, id)
            table.unlock_handle(connection, id)
            self.is_attached = False
            return self.poll(connection, bid, False)
        exiting.cover_this_process()
        self._held, self._offered_to = RemoteHold(fence), bid
        self._queue.pop(bid, None)
        self._end_errand()
        bid.offer = Offer(self._held, ABANDONED if abandoned else ACQUIRED)
        if bid.patience:
            self.session.worker.later((self, "offer"), bid.patience, partial(self._lapse, bid))
        bid.wake()
        return verdict

    def _is_taken_here(self) -> bool:
        return self._held is not None or self.owner is not None

    def _try(self, bid: Bid, barge: bool, final: bool, since: float | None) -> None:
        if bid.is_over:
            return
        if self._is_taken_here():
            bid.refuse()
            return
        try:
            verdict = self.session.run(partial(self.poll, bid=bid, barge=barge))
            if verdict == "queue" and final and not self.session.run(self._is_owned):
                # It is kept for a waiter, which takes it in a moment unless it is gone.
                since = since or time.monotonic()
                waited = time.monotonic() - since
                again = partial(self._try, bid, waited > TURN_SECONDS, final, since)
                self.session.worker.later(bid, 0.001 + waited / 4, again)
            elif verdict != "taken":
                bid.refuse()
        except Exception as error:
            bid.fail(error)

    def _join(self, bid: Bid) -> None:
        if not bid.is_over:
            self._queue[bid] = None
            self.serve()

    def serve(self, turn: Errand | None = None, polls: bool = False) -> None:
        """Do what is due for the first waiter. `turn` is an errand that has reached the front."""
        if not self._queue or self._is_taken_here():
            self._end_errand()
            return
        if self._errand is not turn:
            return
        bid = next(iter(self._queue))

        def poll(connection: Connection) -> str:
            # A wait that polls has no place in the queue, and would never get a turn.
            return self.poll(connection, bid, polls or (turn is not None and turn.is_wanted))

        try:
            if self.session.run(poll) == "taken":
                return
        except Exception as error:
            self._end_errand()
            for each in list(self._queue):
                each.fail(error)
            self._queue.clear()
            return
        if self._errand is not None:
            self._errand.wait_again()
            return
        if self._leaving is not None:  # one connection for each mutex is enough
            return
        assert self.id is not None
        errand = Errand(self.id, self.serve, self._on_return)
        if self.session.pool.send(errand):
            self._errand = errand
        else:
            self._poll()

    def _on_return(self, errand: Errand) -> None:
        if errand is self._leaving:
            self._leaving = None
            self.serve()
        elif errand is self._errand:  # its connection has failed
            self._errand = None
            self._poll()

    def _poll(self) -> None:
        self.session.worker.later((self, "poll"), POLL, partial(self.serve, polls=True))

    def _end_errand(self) -> None:
        if self._errand is not None:
            self._errand.end()
            self._leaving, self._errand = self._errand, None

    # --- Giving

    def withdraw(self, bid: Bid) -> None:
        self._queue.pop(bid, None)
        if self._offered_to is bid:
            self._take_back()
        self._move_on()

    def _lapse(self, bid: Bid) -> None:
        if self._offered_to is bid and self._take_back():
            self._move_on()

    def _take_back(self) -> bool:
        """Undo an offer that nobody has accepted. Its waiter asks again when it next runs."""
        bid, self._offered_to = self._offered_to, None
        if bid is None or (offer := bid.retract()) is None:
            return False
        self._unlock(offer.result.abandoned)
        bid.patience *= 2  # so that even the slowest loop gets there
        bid.is_asking = False
        bid.wake()
        return True

    def _release(self, hold: RemoteHold | None, abandoned: bool) -> None:
        assert hold is not None
        try:
            if self._held is hold:
                self._unlock(abandoned)
        finally:
            if hold.released is not None and not hold.released.done():
                hold.released.set_result(None)
        self._move_on()

    def _unlock(self, abandoned: bool) -> None:
        session, hold, id = self.session, self._held, self.id
        if hold is None or id is None or session.connection is None:
            return
        session.worker.cancel((self, "offer"))
        self._offered_to = None
        release = partial(table.release, id=id, fence=hold.fence, abandoned=abandoned)
        try:
            if not session.run_once(session.connection, release):
                session.lose("the server's session did not have the lock")
        except MutexError as error:
            if session.connection is not None:
                log("warning", "%s will seem abandoned. %s", self.label, error)
                try:
                    session.run_once(session.connection, partial(table.unlock_owner, id=id))
                except MutexError:
                    session.lose("it could not unlock")
        self._held = None

    def _move_on(self) -> None:
        self.serve()
        if not self.handles:
            self.database.tidy(self)

    def lose(self, why: str) -> None:
        """The session has ended. This must not use the connection."""
        hold, self._held = self._held, None
        self.is_attached = False
        self._end_errand()
        self._leaving = None  # it may be as cut off as the session was
        if hold is not None:
            hold.lost = why
            if not self._take_back():
                for watcher in list(self.watchers):
                    watcher()
                log("error", "%s was lost. %s", self.label, why)
        self.session.worker.submit(self._move_on)
