"""The one connection through which a process has its handles and owns its mutexes."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import psycopg

from .._values.errors import MutexError
from . import connections, owners, standins, table
from .address import Address
from .connections import Connection
from .worker import Worker

T = TypeVar("T")
_NEEDS_A_NEW_SESSION = (psycopg.errors.UndefinedTable, psycopg.errors.InvalidSqlStatementName)


class Session:
    """Only the worker uses it. `on_loss` is called, with the reason, when the connection goes."""

    def __init__(self, address: Address, on_loss: Callable[[str], None]) -> None:
        self.address = address
        self.worker = Worker(self)
        self.pool = standins.Pool(address, self.worker)
        self.connection: Connection | None = None
        self.particulars: dict[str, Any] = {}  # what each take says about this process
        self._on_loss = on_loss
        self._failure: MutexError | None = None
        self._last_words: str | None = None

    def run(self, work: Callable[[Connection], T]) -> T:
        """Do work that rests on no ownership. It is repeated if an old connection proves dead."""
        if self.connection is not None:
            try:
                return self.run_once(self.connection, work)
            except MutexError:
                if self.connection is not None:
                    raise
        return self.run_once(self._connect(), work)

    def run_once(self, connection: Connection, work: Callable[[Connection], T]) -> T:
        try:
            return work(connection)
        except psycopg.Error as error:
            is_fatal = error.diag.severity_nonlocalized in ("FATAL", "PANIC")
            if connection.closed or is_fatal or isinstance(error, _NEEDS_A_NEW_SESSION):
                self.lose(connections.reason(error))
            raise connections.translate(error, self.address) from None

    def _connect(self) -> Connection:
        if self._failure is not None:
            raise copy.copy(self._failure)
        # The jobs that wait already share a failure, instead of each waiting in turn. One that
        # comes during the attempt gets a new one: the server may have been back by then.
        self.worker.submit(lambda: setattr(self, "_failure", None))
        try:
            connection = connections.connect(self.address, {})
            try:
                self.run_once(connection, self._set_up)
            except BaseException:
                connection.close()
                raise
        except MutexError as error:
            self._failure = error
            raise
        self.connection = connection
        return connection

    def _set_up(self, connection: Connection) -> None:
        table.install(connection, self.address)
        durability = table.tune(connection)
        self.particulars = {**owners.introduce(), "backend": connection.pid}
        self.particulars["durability"] = durability
        self._last_words = None
        connection.add_notice_handler(self._on_notice)

    def _on_notice(self, notice: psycopg.errors.Diagnostic) -> None:
        if notice.severity_nonlocalized == "FATAL":
            self._last_words = ascii(notice.message_primary)[1:-1]

    def lose(self, why: str) -> None:
        if self.connection is not None:
            # The owners hear of it before closing can free their locks.
            self._on_loss(f"The connection to {self.address} ended ({self._last_words or why}).")
            self.close()

    def close(self) -> None:
        connection, self.connection = self.connection, None
        if connection is not None:
            connection.close()
        self.pool.dismiss_idle()

    # --- For the worker

    def fileno(self) -> int | None:
        if self.connection is not None and self.connection.closed:
            self.lose("it was closed")
        return None if self.connection is None else self.connection.fileno()

    def on_readable(self) -> None:
        assert self.connection is not None
        try:
            self.connection.pgconn.consume_input()
            self.connection.pgconn.is_busy()  # passes on what was read
        except psycopg.Error as error:
            self.lose(connections.reason(error))
        if self._last_words is not None:
            self.lose(self._last_words)

    def is_idle(self) -> bool:
        return self.connection is None and not self.pool.size
