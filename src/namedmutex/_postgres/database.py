"""One database as this process sees it: its session, and the mutexes that are open in it."""

from __future__ import annotations

import threading
import time
import weakref
from contextlib import suppress
from functools import partial

from .._backends.interface import Acquisition
from .._runtime import process
from .._values.errors import MutexError, MutexNotFoundError
from .._values.names import Name, label
from . import exiting, quota, table
from .address import Address
from .connection import Connection
from .lock import ServerLock
from .queues import Queues
from .remote import RemoteHold
from .session import Session
from .waiter import Waiter

LINGER = 1.0  # seconds that the connection stays after the last close
SWEEP_SECONDS = 60.0  # between two sweeps for the rows of killed processes
_LONGEST_RETRY = 5.0
_AT_EXIT = 2.0  # seconds that an exit waits for the server

_databases: weakref.WeakValueDictionary[object, Database] = weakref.WeakValueDictionary()


class Database:
    """Knows which locks the session should have, and runs the timers that look after them."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.locks: dict[bytes, ServerLock] = {}
        self.reset()

    def reset(self) -> None:
        """Have no session, as at first and in a forked child."""
        self._session: Session | None = None
        # The rest is the worker's.
        self.owned: dict[
            ServerLock, RemoteHold
        ] = {}  # from before the offer until after the release
        self.queues = Queues(self)
        self._quota = quota.Quota()
        self._next_sweep: float | None = 0.0  # `None` until lost handles are back
        for lock in self.locks.values():
            lock.reset()

    @staticmethod
    def at(url: str) -> Database:
        address = Address(url)
        return process.exclusively(_databases.setdefault, address.key, Database(address))

    @property
    def session(self) -> Session:
        process.notice_fork()
        if self._session is None:
            session = Session(self.address, self)
            if self._session is None:  # unless another thread was faster
                self._session = session
        return self._session

    def open(
        self, name: Name, create: bool, initial: Acquisition | None, token: object, remember: bool
    ) -> tuple[ServerLock, bool]:
        """Add `token` to the handles of a mutex. Also return whether that made the mutex."""
        session, key = self.session, table.encode(name.canonical)
        waiters: list[Waiter] = []

        def work(connection: Connection) -> tuple[ServerLock, bool]:
            lock, created = self._open(connection, name, create, initial is not None)
            lock.remembers |= remember
            if created and initial is not None:
                waiter = Waiter(lock, initial, lambda: None)
                waiter.patience = 0  # the offer does not lapse
                waiters.append(waiter)
                lock.acquire(connection, waiter, overtake=True, reserved=True)
            lock.handles.add(token)
            self._schedule_sweep()
            return lock, created

        def undo() -> None:
            if (lock := self.locks.get(key)) is not None:
                lock.handles.discard(token)
                for waiter in waiters:
                    lock.withdraw(waiter)
                self.tidy(lock)
            self._linger()

        try:
            lock, created = session.worker.ask(partial(session.run, work)).result()
            if created and waiters and not waiters[-1].outcome():
                raise MutexError(f"The connection to {self.address} ended at once.", 1236)
        except BaseException:
            if initial is not None and initial.result is not None:
                waiters[-1].lock.release(initial.owner, False)
            session.worker.submit(undo)
            raise
        return lock, created

    def flush(self, seconds: float | None = None) -> None:
        """Wait for the jobs so far."""
        worker = self.session.worker
        if not worker.is_current() and self.session.connection is not None:
            with suppress(TimeoutError):
                worker.ask(lambda: None).result(seconds)

    def finish(self) -> None:
        """At exit: send the last releases, and close what is not owned. It still works after."""
        session = self._session
        if session is None or session.connection is None:
            return
        others = set(threading.enumerate()) - {threading.current_thread(), threading.main_thread()}
        with suppress(TimeoutError, RuntimeError):
            if all(thread.daemon for thread in others):
                session.worker.ask(self._detach_unowned).result(_AT_EXIT)
            else:  # multiprocessing joins them later, and their handles are still in use
                self.flush(_AT_EXIT)

    # --- In the worker

    def _open(
        self, connection: Connection, name: Name, create: bool, reserve: bool
    ) -> tuple[ServerLock, bool]:
        key = table.encode(name.canonical)
        lock = self.locks.get(key)
        if lock is not None and (lock.handles or lock.is_attached):
            lock.attach(connection)
            return lock, False
        self.check_quota(connection, 1, quota.FOR_HANDLES)
        created = False
        while (id := table.open(connection, key, unless_stale=True)) is None:
            if not create:
                raise MutexNotFoundError(f"No mutex is named {label(name)} in {self.address}.")
            if (id := table.create(connection, key, reserve)) is not None:
                created = True
                break
        # An owner here has closed all its handles. It still owns the mutex if that has lived on.
        if lock is not None and lock.id != id:
            lock.destroy()
            lock = None
        if lock is None:
            lock = self.locks[key] = ServerLock(self, key, label(name))
        lock.id, lock.is_attached = id, self.session.connection is connection
        return lock, created

    def tidy(self, lock: ServerLock) -> None:
        """Let go of a mutex that has no handles, and forget it once it is not owned either."""
        if not lock.handles:
            lock.detach()
            if lock.is_unused() and self.locks.get(lock.name) is lock:
                del self.locks[lock.name]
                self._linger()

    def _linger(self) -> None:
        if not self.locks:
            self.session.worker.later("linger", LINGER, self.hang_up)

    def hang_up(self) -> None:
        """Close the connection if no mutex is open."""
        if not self.locks:
            for timer in ("linger", "heartbeat", "sweep", "unlisten"):
                self.session.worker.cancel(timer)
            self.session.close()

    def _detach_unowned(self) -> None:
        for lock in list(self.locks.values()):
            if not lock.is_in_use():
                lock.detach()

    # --- The session's locks

    def open_ids(self) -> list[int]:
        return [lock.id for lock in self.locks.values() if lock.is_attached and lock.id]

    def used_ids(self) -> list[int]:
        """Also those that are owned without a handle."""
        return self.open_ids() + [lock.id for lock in self.owned if lock.id]

    def check_quota(self, connection: Connection, more: int, share: float) -> None:
        held = len(self.locks) + len(self.owned) + 2 * len(self.queues)
        self._quota.check(connection, held, more, share)

    def unlock_strays(self, connection: Connection) -> None:
        """Unlock all but the known handles and ownerships. Waits join their queues again."""
        self.queues.forget_places()
        # Were this cancelled, the session would have to end.
        was_hurried, connection.is_hurried = connection.is_hurried, False
        table.unlock_all_but(connection, self.open_ids(), [lock.id or 0 for lock in self.owned])
        connection.is_hurried = was_hurried

    def add_owned(self, lock: ServerLock, hold: RemoteHold) -> None:
        self.owned[lock] = hold
        if not self.session.worker.has_timer("heartbeat"):
            self.session.worker.later("heartbeat", self.address.heartbeat_seconds, self._heartbeat)

    def _heartbeat(self) -> None:
        """An owner must hear from the server: the kernel of a hung one still answers keepalives."""
        session, interval = self.session, self.address.heartbeat_seconds
        if self.owned and (connection := session.connection) is not None:
            if time.monotonic() >= connection.answered_at + interval:
                with suppress(MutexError):  # the session has told the owners
                    session.run_once(connection, lambda each: each.execute("SELECT"))
            due = connection.answered_at + interval - time.monotonic()
            session.worker.later("heartbeat", due, self._heartbeat)

    def _schedule_sweep(self) -> None:
        if self._next_sweep is not None and self.session.connection is not None:
            self.session.worker.later("sweep", self._next_sweep - time.monotonic(), self._sweep)

    def _sweep(self) -> None:
        """Delete the rows that killed processes have left."""
        if (connection := self.session.connection) is None or self._next_sweep is None:
            return
        self._next_sweep = time.monotonic() + SWEEP_SECONDS
        with suppress(MutexError):
            sweep = partial(table.sweep, open_here=self.open_ids())
            if len(self.session.run_once(connection, sweep)) == table.SWEEP_ROWS:
                self._next_sweep = 0.0
        self._schedule_sweep()

    # --- As the session's observer

    def on_notification(self, payload: bytes) -> None:
        self.queues.on_notification(payload)

    def on_failure(self, connection: Connection) -> None:
        self.unlock_strays(connection)

    def on_loss(self, why: str) -> None:
        self.queues.forget_places()
        for lock in list(self.locks.values()):
            lock.lose(why)
        self._next_sweep = None
        self.session.worker.cancel("sweep")
        self._recover_after(0.05)

    def _recover_after(self, seconds: float) -> None:
        self.session.worker.later("recover", seconds, partial(self._recover, seconds))

    def _recover(self, waited: float) -> None:
        """Get the handles back, since they keep their mutexes alive."""
        try:
            for lock in list(self.locks.values()):
                if lock.handles:
                    self.session.run(lock.attach)
        except MutexError:
            self._recover_after(min(waited * 2, _LONGEST_RETRY))
        else:  # others may have been cut off too, and need time to get their handles back
            self._next_sweep = time.monotonic() + SWEEP_SECONDS
            self._schedule_sweep()


@exiting.at_exit
def _finish() -> None:
    process.notice_fork()
    for database in list(_databases.values()):
        database.finish()


@process.in_forked_child
def _forget_the_parents_sessions() -> None:
    for database in list(_databases.values()):
        database.reset()
