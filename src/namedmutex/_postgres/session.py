"""The one connection through which a process opens, waits for and owns a database's mutexes."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import psycopg

from .._values.errors import MutexError
from . import errors, login, owners, schema
from .address import Address
from .connection import Connection
from .worker import Worker

T = TypeVar("T")


class Observer(Protocol):
    """What keeps track of the session's locks."""

    def on_loss(self, why: str) -> None:
        """The session has ended, and all its locks with it."""

    def on_failure(self, connection: Connection) -> None:
        """A statement has failed, and may have left locks that nobody knows of."""

    def on_notification(self, payload: bytes) -> None: ...


class Session:
    """Connects when there is work, and notices when the connection ends. For the worker only."""

    def __init__(self, address: Address, observer: Observer) -> None:
        self.address = address
        self.worker = Worker(self)
        self.connection: Connection | None = None
        self.owner_columns: dict[str, object] = {}
        self.down_since: float | None = None  # since when the server has been of no use
        self._observer = observer
        self._failure: MutexError | None = None  # of the last attempt to connect

    def run(self, work: Callable[[Connection], T]) -> T:
        """Do work that rests on no ownership. It is repeated if an old connection proves dead."""
        began = time.monotonic()
        try:
            result = self._run_reconnecting(work)
        except MutexError as error:
            if self.is_outage(error):
                self.down_since = self.down_since or began
            raise
        self.down_since = None
        return result

    def is_outage(self, error: MutexError) -> bool:
        """Whether the work that has just failed with this error may succeed later."""
        return self.connection is None or error.code == errors.UNREACHABLE

    def _run_reconnecting(self, work: Callable[[Connection], T]) -> T:
        if self.connection is not None:
            try:
                return self.run_once(self.connection, work)
            except MutexError as error:
                if self.connection is not None or error.code == errors.UNSUPPORTED:
                    raise
        return self.run_once(self._connect(), work)

    def run_once(self, connection: Connection, work: Callable[[Connection], T]) -> T:
        """Do work on this connection only, and turn psycopg's errors into ours."""
        try:
            return work(connection)
        except psycopg.Error as error:
            if connection is self.connection:
                self._recover_from(error, connection)
            raise errors.from_statement(error, self.address, connection.role) from None
        finally:
            self._pass_on_notifications()

    def _recover_from(self, error: psycopg.Error, connection: Connection) -> None:
        """Keep the session and its ownerships if a failed statement has left it usable."""
        if errors.SESSION_MOVED in errors.reason(error):
            self.lose(errors.SESSION_MOVED)
            return
        if (
            connection.closed
            or error.diag.severity_nonlocalized in ("FATAL", "PANIC")
            or isinstance(error, (errors.NoAnswer, psycopg.errors.UndefinedTable))
        ):
            self.lose(errors.reason(error))
            return
        try:
            self._observer.on_failure(connection)
        except psycopg.Error as second:
            self.lose(errors.reason(second))
        if isinstance(error, psycopg.errors.QueryCanceled):
            # The jobs that wait already may meet the same obstacle. Their delays must not add up.
            connection.is_hurried = True
            self.worker.submit(partial(setattr, connection, "is_hurried", False))

    def _connect(self) -> Connection:
        if self._failure is not None:
            raise copy.copy(self._failure)
        # The jobs that wait already share a failure, instead of each waiting in turn. One that
        # comes during the attempt gets a new one: the server may have been back by then.
        self.worker.submit(partial(setattr, self, "_failure", None))
        try:
            connection = login.connect(self.address)
            try:
                self.run_once(connection, schema.install)
            except BaseException:
                connection.close()
                raise
        except MutexError as error:
            self._failure = error
            raise
        self.owner_columns = owners.this_process()
        self.connection = connection
        return connection

    def _pass_on_notifications(self) -> None:
        if self.connection is not None and not self.connection.closed:
            for payload in self.connection.notifications():
                self._observer.on_notification(payload)

    def lose(self, why: str) -> None:
        """End the session. The owners hear of it before closing can free their locks."""
        if self.connection is not None:
            why = self.connection.farewell or why
            self._observer.on_loss(f"The connection to {self.address} ended ({why}).")
            self.close()

    def close(self) -> None:
        connection, self.connection = self.connection, None
        if connection is not None:
            connection.close()

    # --- As the worker's client

    def fileno(self) -> int | None:
        if self.connection is not None and self.connection.closed:
            self.lose("it was closed")
        return None if self.connection is None else self.connection.fileno()

    def on_readable(self) -> None:
        connection = self.connection
        assert connection is not None
        try:
            connection.receive()
        except psycopg.Error as error:
            self.lose(errors.reason(error))
        if connection.farewell is not None:
            self.lose(connection.farewell)
        self._pass_on_notifications()

    def is_idle(self) -> bool:
        return self.connection is None
