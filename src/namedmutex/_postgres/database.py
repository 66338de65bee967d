"""One database as this process sees it: its session, and the mutexes that are open in it."""

from __future__ import annotations

import threading
import weakref
from contextlib import suppress
from functools import partial

from .._backends.interface import Acquisition
from .._runtime import process
from .._values.errors import MutexError, MutexNotFoundError
from .._values.names import Name, label
from . import exiting, table
from .address import Address
from .bids import Bid
from .connections import Connection
from .lock import ServerLock
from .session import Session

LINGER = 1.0  # seconds that the connection stays after the last close
_LONGEST_RETRY = 5.0
_AT_EXIT = 2.0  # seconds that an exit waits for the server

_databases: weakref.WeakValueDictionary[object, Database] = weakref.WeakValueDictionary()


class Database:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.locks: dict[bytes, ServerLock] = {}
        self._session: Session | None = None

    @staticmethod
    def at(url: str) -> Database:
        address = Address(url)
        return process.exclusively(_databases.setdefault, address.key, Database(address))

    @property
    def session(self) -> Session:
        process.notice_fork()
        if self._session is None:
            session = Session(self.address, self._on_loss)
            if self._session is None:  # unless another thread was faster
                self._session = session
        return self._session

    def open(
        self, name: Name, create: bool, initial: Acquisition | None, token: object
    ) -> tuple[ServerLock, bool]:
        """Add `token` to the handles of a mutex. Also return whether that made the mutex."""
        session, key = self.session, table.encode(name.canonical)
        bids: list[Bid] = []

        def work(connection: Connection) -> tuple[ServerLock, bool]:
            lock, created = self._open(connection, name, create, initial is not None)
            if created and initial is not None:
                bid = Bid(lock, initial, lambda: None)
                bid.patience = 0
                bids.append(bid)
                reserved = lock.attach(connection)
                try:
                    lock.poll(connection, bid, barge=True)
                finally:
                    if not connection.closed:
                        table.unlock_owner(connection, reserved)
            lock.handles.add(token)
            return lock, created

        def undo() -> None:
            if (lock := self.locks.get(key)) is not None:
                lock.handles.discard(token)
                for bid in bids:
                    lock.withdraw(bid)
                self.tidy(lock)
            self._linger()

        try:
            lock, created = session.worker.ask(partial(session.run, work)).result()
            if created and bids and not bids[-1].outcome():
                raise MutexError(f"The connection to {self.address} ended at once.", 1236)
        except BaseException:
            if initial is not None and initial.result is not None:
                bids[-1].lock.release(initial.owner, False)
            session.worker.submit(undo)
            raise
        return lock, created

    def flush(self, seconds: float | None = None) -> None:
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

    def forget_parent(self) -> None:
        self._session = None
        for lock in self.locks.values():
            lock.reset()

    # --- In the worker

    def _open(
        self, connection: Connection, name: Name, create: bool, reserve: bool
    ) -> tuple[ServerLock, bool]:
        key = table.encode(name.canonical)
        lock = self.locks.get(key)
        if lock is not None and (lock.handles or lock.is_attached):
            lock.attach(connection)
            return lock, False
        created = False
        while (id := table.join(connection, key, reap=True)) is None:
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
        """After a close or a release."""
        if not lock.handles:
            lock.detach()
            if lock.is_unused() and self.locks.get(lock.name) is lock:
                del self.locks[lock.name]
                self._linger()

    def _linger(self) -> None:
        if not self.locks:
            self.session.worker.later("linger", LINGER, self.hang_up)

    def hang_up(self) -> None:
        if not self.locks:
            self.session.worker.cancel("linger")
            self.session.close()

    def _detach_unowned(self) -> None:
        for lock in list(self.locks.values()):
            if not lock.is_in_use():
                lock.detach()

    def _on_loss(self, why: str) -> None:
        for lock in list(self.locks.values()):
            lock.lose(why)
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


@exiting.at_exit
def _finish() -> None:
    process.notice_fork()
    for database in list(_databases.values()):
        database.finish()


@process.in_forked_child
def _forget_the_parents_sessions() -> None:
    for database in list(_databases.values()):
        database.forget_parent()
