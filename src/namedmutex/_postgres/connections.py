"""Connections that are fit to hold locks, and that a forked child lets go of."""

from __future__ import annotations

import _thread
import os
import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any

import psycopg
from psycopg.pq import ExecStatus

from .._runtime import process
from .._values.errors import AccessDeniedError, MutexError
from .._values.results import printable
from .address import Address
from .worker import readable

UNREACHABLE = 1225  # ERROR_CONNECTION_REFUSED
UNSUPPORTED = 50  # ERROR_NOT_SUPPORTED

# Whatever the role's defaults are, a wait or a hold may take any time.
_SETTINGS = {
    "default_transaction_isolation": "read committed",
    "idle_session_timeout": "0",
    "lock_timeout": "0",
    "statement_timeout": "0",
    "transaction_timeout": "0",
}
_APPLY = """
    SELECT set_config(name, wanted, false)
    FROM unnest(%s::text[], %s::text[]) AS given (name, wanted)
    WHERE current_setting(name, true) IS NOT NULL
"""
_REFUSALS = ("authentication failed", "no password supplied", "pg_hba.conf", "permission denied")

_open: dict[Connection, tuple[int, os.stat_result]] = {}
_parents: list[Connection] = []  # never finalized: another thread may have been inside libpq
_no_fork = _thread.allocate_lock()
_forks = 0


class Connection(psycopg.Connection[tuple[Any, ...]]):
    pid: int  # of the server's process

    def row(self, query: str, values: Any = None, prepare: bool = False) -> Any:
        return self.execute(query, values, prepare=prepare).fetchone()

    def prepared_row(self, name: bytes, values: list[Any]) -> list[str | None]:
        """One row of a prepared statement, as text. A cursor would cost more than the server."""
        wire = self.pgconn
        wire.send_query_prepared(name, [_as_text(value) for value in values])
        while wire.flush():
            time.sleep(0.001)
        results = []
        while True:
            while wire.is_busy():
                readable([wire.socket], None)
                wire.consume_input()
            if (result := wire.get_result()) is None:
                break
            results.append(result)
        if (result := results[0]).status != ExecStatus.TUPLES_OK:
            raise psycopg.errors.error_from_result(result)
        fields = (result.get_value(0, column) for column in range(result.nfields))
        return [None if field is None else field.decode() for field in fields]

    def close(self) -> None:
        super().close()
        _open.pop(self, None)

    def __del__(self, *_: object) -> None:
        """It is open at exit, and in a forked child, by design."""


def _as_text(value: object) -> bytes | None:
    if isinstance(value, bytes):
        return b"\\x" + value.hex().encode()
    return None if value is None else str(value).encode()


def connect(address: Address, settings: Mapping[str, str]) -> Connection:
    try:
        connection = _dial(address)
        try:
            _prepare(connection, address, settings)
        except BaseException:
            connection.close()
            raise
    except psycopg.Error as error:
        raise translate(error, address) from None
    return connection


def translate(error: psycopg.Error, address: Address) -> MutexError:
    text = reason(error)
    if error.sqlstate == "42501":
        return AccessDeniedError(
            f"{address} refuses this role: {text}. It needs USAGE on the schema namedmutex and "
            "SELECT, INSERT, UPDATE and DELETE on namedmutex.mutexes, or the right to create them."
        )
    if error.sqlstate is None and any(phrase in text for phrase in _REFUSALS):
        return AccessDeniedError(f"{address} refuses the login: {text}")
    if error.sqlstate is None or error.sqlstate.startswith(("08", "57P")):
        return MutexError(f"{address} can't be reached: {text}", UNREACHABLE)
    hint = f" {printable(error.diag.message_hint)}" if error.diag.message_hint else ""
    return MutexError(f"{address} failed: {text}.{hint}")


def reason(error: psycopg.Error) -> str:
    return printable(" ".join((error.diag.message_primary or str(error)).split()))


def pooler_error(address: Address) -> MutexError:
    return MutexError(
        f"{address} is a pooler that shares server sessions between its clients, so their locks "
        "would not exclude each other. Connect to the server itself, or use session mode.",
        UNSUPPORTED,
    )


def _prepare(connection: Connection, address: Address, settings: Mapping[str, str]) -> None:
    connection.pid, is_standby = connection.row("SELECT pg_backend_pid(), pg_is_in_recovery()")
    if is_standby:
        raise MutexError(f"{address} is a standby. Mutexes need the primary.", UNSUPPORTED)
    # A pooler announces a process id of its own making.
    if connection.pid != connection.info.backend_pid and _shares_sessions(connection, address):
        raise pooler_error(address)
    wanted = {**_SETTINGS, **address.server_keepalives(), **settings}
    connection.row(_APPLY, (list(wanted), list(wanted.values())))
    # The server's OS may lack these. The second ends the wait of a client that has died.
    for name, value in (
        ("tcp_user_timeout", address.server_silence_ms),
        ("client_connection_check_interval", 1000),
    ):
        with suppress(psycopg.errors.InvalidParameterValue):
            connection.row(_APPLY, ([name], [str(value)]))


def _shares_sessions(connection: Connection, address: Address) -> bool:
    """Pin a session with a second client: then that is ours, or ours has moved, or all is well."""
    other = _dial(address)
    try:
        for _ in range(3):
            try:
                other.execute("BEGIN")
            except psycopg.errors.ProtocolViolation:  # statement mode
                return True
            if other.row("SELECT pg_backend_pid()") == (connection.pid,):
                return True
            if connection.row("SELECT pg_backend_pid()") != (connection.pid,):
                return True
            other.execute("ROLLBACK")
        return False
    finally:
        other.close()


def _dial(address: Address) -> Connection:
    """A child that is forked meanwhile gets a socket that it does not know of, and would keep the
    session alive after this process has died. So start again, and the third time, make forks wait.
    """
    options: dict[str, Any] = address.client_options()
    for guard in (nullcontext(), nullcontext(), _no_fork):
        with guard:
            forks, forking = _forks, guard is not _no_fork and _no_fork.locked()
            connection = Connection.connect(autocommit=True, prepare_threshold=None, **options)
            if hasattr(os, "fork"):
                _open[connection] = connection.fileno(), os.fstat(connection.fileno())
            if forks == _forks and not forking:
                break
            connection.close()
    return connection


def _before_fork() -> None:
    global _forks
    _no_fork.acquire()
    _forks += 1


def _after_fork() -> None:
    with suppress(RuntimeError):  # this module was imported in the middle of the fork
        _no_fork.release()


@process.in_forked_child
def _let_go() -> None:
    """Close the child's copy of each socket. `close()` would tell the server to end the session."""
    while _open:
        connection, (fd, identity) = _open.popitem()
        _parents.append(connection)
        with suppress(OSError):
            if os.path.samestat(os.fstat(fd), identity):  # libpq closes a broken one by itself
                os.close(fd)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
