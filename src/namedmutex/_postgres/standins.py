"""Connections that stand in the server's queue for a mutex, and say when it is our turn.

They never own it. So giving up a wait can't race with a grant, losing one of them loses nothing,
and each is free again as soon as its wait is over.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue

import psycopg
from psycopg.pq import ExecStatus

from . import connections, table
from .address import Address
from .worker import Bell, Worker, log

LIMIT = 16
LINGER = 5.0  # seconds that an unused one stays
TURN_SECONDS = 0.5  # then the server drops a waiter that is stopped or cut off, and serves the next
_AFTER_REFUSAL = 2.0  # seconds without new connections


class Errand:
    """One place in the queue. The worker calls `on_turn`, and `on_return` once it is gone."""

    def __init__(
        self, id: int, on_turn: Callable[[Errand], None], on_return: Callable[[Errand], None]
    ) -> None:
        self.id = id
        self.on_turn = on_turn
        self.on_return = on_return
        self.bell: Bell | None = None
        self.is_wanted = True
        self.has_turn = False

    def wait_again(self) -> None:
        """Someone has overtaken us. Stay first in the queue."""
        self.has_turn = False
        self._ring()

    def end(self) -> None:
        self.is_wanted = False
        self._ring()

    def _ring(self) -> None:
        if self.bell is not None:
            self.bell.ring()


class Pool:
    """Only the worker uses it."""

    def __init__(self, address: Address, worker: Worker) -> None:
        self.address = address
        self.worker = worker
        self.size = 0
        self._idle: list[_StandIn] = []
        self._grows_after = 0.0
        self._has_warned = False

    def send(self, errand: Errand) -> bool:
        """Return false if there is no connection to spare."""
        if self._idle:
            stand_in = self._idle.pop()
            self.worker.cancel(stand_in)
        elif self.size >= LIMIT:
            self._warn(f"all {LIMIT} connections for waiting are in use")
            return False
        elif time.monotonic() < self._grows_after:
            return False
        else:
            try:
                stand_in = _StandIn(self)
            except (OSError, RuntimeError) as error:  # out of descriptors or threads
                self.refused(str(error))
                return False
            self.size += 1
        errand.bell = stand_in.bell
        stand_in.errands.put(errand)
        return True

    def take_back(self, stand_in: _StandIn, errand: Errand) -> None:
        self._idle.append(stand_in)
        self.worker.later(stand_in, LINGER, partial(self._dismiss, stand_in))
        errand.bell = None
        errand.on_return(errand)

    def refused(self, why: str) -> None:
        self._grows_after = time.monotonic() + _AFTER_REFUSAL
        self._warn(why)

    def may_connect(self) -> bool:
        return time.monotonic() >= self._grows_after

    def dismiss_idle(self) -> None:
        for stand_in in list(self._idle):
            self._dismiss(stand_in)

    def _dismiss(self, stand_in: _StandIn) -> None:
        if stand_in in self._idle:
            self.worker.cancel(stand_in)
            self._idle.remove(stand_in)
            self.size -= 1
            stand_in.errands.put(None)

    def _warn(self, why: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            log("warning", "Some waits poll %s for now: %s", self.address, why)


class _StandIn:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._connection: connections.Connection | None = None
        self.errands: SimpleQueue[Errand | None] = SimpleQueue()
        self.bell = Bell()
        threading.Thread(target=self._run, name="namedmutex-postgres-wait", daemon=True).start()

    def _run(self) -> None:
        pool = self._pool
        while (errand := self.errands.get()) is not None:
            try:
                if errand.is_wanted and (connection := self._connect()):
                    self._queue(connection, errand)
            except (psycopg.Error, OSError):
                self._disconnect()
            pool.worker.submit(partial(pool.take_back, self, errand))
        self._disconnect()

    def _connect(self) -> connections.Connection | None:
        pool = self._pool
        if self._connection is None and pool.may_connect():
            settings = {"idle_in_transaction_session_timeout": f"{TURN_SECONDS * 1000:.0f}"}
            try:
                self._connection = connections.connect(pool.address, settings)
            except OSError as error:
                pool.worker.submit(partial(pool.refused, str(error)))
        return self._connection

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _queue(self, connection: connections.Connection, errand: Errand) -> None:
        statements = table.wait_for_turn(errand.id)
        while errand.is_wanted and self._execute(connection, statements, errand):
            errand.has_turn = True
            self._pool.worker.submit(partial(errand.on_turn, errand))
            while errand.is_wanted and errand.has_turn:
                self.bell.sleep(None, None)
            statements = table.wait_for_release(errand.id)
        connection.execute("ROLLBACK")

    def _execute(self, connection: connections.Connection, statements: str, errand: Errand) -> bool:
        """Return whether they succeeded. They are cancelled if the errand ends first."""
        wire = connection.pgconn
        wire.send_query(statements.encode())
        while wire.flush():
            time.sleep(0.001)
        succeeded, patience = True, None
        while True:
            while wire.is_busy():
                if not self.bell.sleep(wire.socket, patience) and not errand.is_wanted:
                    # A request that overtakes the statements has no effect, so it is repeated.
                    connection.cancel_safe(timeout=2)
                    patience = 0.05
                elif not errand.is_wanted and patience is None:
                    patience = 0.0
                wire.consume_input()
            if (result := wire.get_result()) is None:
                return succeeded
            succeeded &= result.status != ExecStatus.FATAL_ERROR
