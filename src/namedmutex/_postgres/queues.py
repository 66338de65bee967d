"""Waiting without a running statement: this process's places in the queues of its mutexes.

A release notifies the waiting processes. The first acquires, and the others move up. Nothing
announces a killed owner, or a release by the first version, so one statement also polls all queues.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from .._values.errors import MutexError
from . import keys, quota, table
from .connection import Connection

if TYPE_CHECKING:
    from .database import Database
    from .lock import ServerLock

POLL_SECONDS = 0.25
FIRST_POLL_SECONDS = 0.004  # near the front, polls start at this interval and then back off
TURN_SECONDS = 0.4  # that a free mutex is kept for the waiters ahead, which may be stopped
OUTAGE_SECONDS = 30.0  # that a wait goes on without a server
_OVERTAKE_SECONDS = 10.0  # that waiters which have missed their turn are passed without waiting
_LISTEN_SECONDS = 1.0  # that the session goes on listening after the last wait


class Place:
    """Where this process stands in the queue of one mutex."""

    def __init__(self) -> None:
        self.number: int | None = None  # 0 is the first, and `None` is not in the queue
        self.turn_ends: float | None = None  # while the mutex is free and others are ahead
        self.failing_since: float | None = None  # while the server's errors hold the wait up
        self._fence: int | None = None  # the mutex's at that time
        self._stalled = 0
        self._stalled_until = 0.0

    @property
    def stalled(self) -> int:
        """How many places at the front have lately missed their turn, and so do not count."""
        return self._stalled if time.monotonic() < self._stalled_until else 0

    def note_stalled(self, places: int) -> None:
        self._stalled, self._stalled_until = places, time.monotonic() + _OVERTAKE_SECONDS

    def is_first(self) -> bool:
        return self.number is not None and self.number <= self.stalled

    def update(self, number: int, fence: int | None, is_free: bool) -> None:
        """Note what the server has said."""
        self.number, self._stalled = number, min(self._stalled, number)
        if not is_free or self.is_first():
            self.turn_ends = None
        elif self.turn_ends is None or fence != self._fence:
            # The further back, the later: the first waiter that runs gets the mutex.
            self.turn_ends = time.monotonic() + TURN_SECONDS + 0.02 * min(number, 5)
            self._fence = fence
        elif time.monotonic() >= self.turn_ends:
            self.turn_ends = None
            self.note_stalled(number)

    def clear(self) -> None:
        self.number = self.turn_ends = None


class Queues:
    """The mutexes of one database that this process waits for. For the worker only."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._waiting: dict[ServerLock, None] = {}
        self._by_id: dict[bytes, ServerLock] = {}  # those with a place, as a payload names them
        self._due: dict[ServerLock, None] = {}  # for the next statement
        self._interval = POLL_SECONDS
        self._listener: Connection | None = None

    def __len__(self) -> int:
        """How many places the session has."""
        return len(self._by_id)

    def join(self, lock: ServerLock) -> None:
        """Wait for a mutex, until `leave`."""
        if lock not in self._waiting:
            self._waiting[lock] = None
            self._move_up_soon(lock)

    def leave(self, lock: ServerLock) -> None:
        """Stop waiting for a mutex, if this process does."""
        if lock not in self._waiting:
            return
        session, place = self._database.session, lock.place.number
        del self._waiting[lock]
        lock.place.failing_since = None
        self.forget_place(lock)
        if session.connection is not None and lock.id is not None and place is not None:
            with suppress(MutexError):  # a failure drops every place
                leave = partial(table.leave_queue, id=lock.id, place=place)
                session.run_once(session.connection, leave)
        if not self._waiting:
            session.worker.cancel("poll")
            session.worker.later("unlisten", _LISTEN_SECONDS, self._unlisten)

    def forget_place(self, lock: ServerLock) -> None:
        """The session has no place for this mutex any more. If it still waits, it joins again."""
        if lock.place.number is not None:
            del self._by_id[b"%d" % (lock.id or 0)]
            lock.place.clear()

    def forget_places(self) -> None:
        for lock in self._waiting:
            self.forget_place(lock)

    def on_notification(self, payload: bytes) -> None:
        if (lock := self._by_id.get(payload)) is not None:
            self._database.session.worker.submit(partial(self._on_release, lock))

    def _on_release(self, lock: ServerLock) -> None:
        if lock.place.is_first():
            self._run([lock], partial(lock.acquire_for_waiter, overtake=True))
        else:
            self._move_up_soon(lock)

    def _move_up_soon(self, lock: ServerLock) -> None:
        """After the jobs that wait already, so that one statement serves them all."""
        if not self._due:
            self._database.session.worker.submit(self._move_up)
        self._due[lock] = None

    def _poll(self) -> None:
        self._interval = min(4 * self._interval, POLL_SECONDS)
        self._due.update(self._waiting)
        self._move_up()

    def _move_up(self) -> None:
        """Move up in the queues that are due, and acquire each mutex whose turn has come."""
        due, self._due = self._due, {}
        interval = self._interval
        try:
            self._move_up_in(list(due))
        finally:
            self._schedule_poll(sooner=self._interval < interval)

    def _move_up_in(self, due: list[ServerLock]) -> None:
        for lock in due:
            if lock in self._waiting and not lock.is_attached:
                self._run([lock], lock.attach)
        locks = [lock for lock in due if lock in self._waiting and lock.is_attached]
        if new := [lock for lock in locks if lock.place.number is None]:
            self._run(new, partial(self._prepare_to_join, len(new)))
        ready: list[ServerLock] = []
        if locks := [lock for lock in locks if lock in self._waiting]:
            self._run(locks, lambda connection: ready.extend(self._ask(connection, locks)))
        for lock in ready:
            self._run([lock], partial(lock.acquire_for_waiter, overtake=True))

    def _schedule_poll(self, sooner: bool) -> None:
        worker, now = self._database.session.worker, time.monotonic()
        if self._waiting and (sooner or not worker.has_timer("poll")):
            turns = [
                end - now for lock in self._waiting if (end := lock.place.turn_ends or 0) > now
            ]
            worker.later("poll", min([self._interval, *turns]), self._poll)

    def _prepare_to_join(self, count: int, connection: Connection) -> None:
        self._database.check_quota(connection, 2 * count, quota.FOR_ACQUIRING)
        if self._listener is not connection:
            connection.execute(f"LISTEN {keys.CHANNEL}")
            self._listener = connection

    def _ask(self, connection: Connection, locks: list[ServerLock]) -> list[ServerLock]:
        """Send the statement. Return the mutexes that are free, with nobody ahead of us."""
        by_id = {lock.id: lock for lock in locks if lock.is_attached and lock.id is not None}
        places = {id: lock.place.number for id, lock in by_id.items()}
        ready = []
        for id, number, fence, is_free in table.move_up(connection, places):
            lock = self._by_id[b"%d" % id] = by_id[id]
            if number <= 1 and number != lock.place.number:
                self._interval = FIRST_POLL_SECONDS
            lock.place.update(number, fence, is_free)
            if is_free and lock.place.is_first():
                ready.append(lock)
            else:
                lock.place.failing_since = None
        return ready

    def _run(self, locks: list[ServerLock], work: Callable[[Connection], object]) -> None:
        """Do work for these waits. An error ends them, unless it is an outage and still short."""
        session, began = self._database.session, time.monotonic()
        try:
            session.run(work)
        except Exception as error:
            is_outage = isinstance(error, MutexError) and session.is_outage(error)
            for lock in locks:
                # Other work can succeed while this wait's statement stalls again and again.
                since = lock.place.failing_since = (
                    lock.place.failing_since or session.down_since or began
                )
                if not is_outage or began > since + OUTAGE_SECONDS:
                    lock.fail_waiters(error)

    def _unlisten(self) -> None:
        """A session that listens is woken by every notification in its database."""
        session = self._database.session
        if not self._waiting and session.connection and session.connection is self._listener:
            self._listener = None
            with suppress(MutexError):
                session.run_once(session.connection, lambda each: each.execute("UNLISTEN *"))
