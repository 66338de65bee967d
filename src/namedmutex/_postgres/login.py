"""Gets a connection that is fit to hold locks: to the primary, in a session of its own."""

from __future__ import annotations

import os
from contextlib import closing, suppress

import psycopg

from .._values.errors import MutexError
from . import errors, keys
from .address import Address
from .connection import Connection, dial

_PROBE_SECONDS = 1.0  # that a pooler may take to serve a second client

_ABOUT_THE_SESSION = """
    SELECT pg_backend_pid(), current_user::text, current_setting('synchronous_commit'),
        pg_is_in_recovery()
"""
# These replace the role's defaults.
_SETTINGS = {
    "lock_timeout": "0",
    "synchronous_commit": "off",  # only a new fence must survive a crash
    # Planning would take longer than the work, and the one plan must suit a table that has grown.
    "plan_cache_mode": "force_generic_plan",
    "enable_seqscan": "off",
    "jit": "off",
}


def connect(address: Address) -> Connection:
    """Log in, or raise a `MutexError`."""
    if connection := _connect_if_primary(address):
        return connection
    try:  # the URL may list further hosts
        if connection := _connect_if_primary(address, target_session_attrs="read-write"):
            return connection
    except MutexError as error:
        if error.code != errors.UNREACHABLE or "," in address.parameters.get("host", ""):
            raise
    raise MutexError(f"{address} is a standby. Mutexes need the primary.", errors.UNSUPPORTED)


def _connect_if_primary(address: Address, **options: str) -> Connection | None:
    try:
        connection = dial(address, **options)
    except psycopg.Error as error:
        raise errors.from_login(error, address) from None
    try:
        connection.pid, connection.role, durability, is_standby = connection.row(_ABOUT_THE_SESSION)
        if is_standby:
            connection.close()
            return None
        connection.durability = "on" if durability == "off" else durability
        settings = {**_SETTINGS, "statement_timeout": f"{address.statement_seconds * 1000:.0f}"}
        if connection.pid == connection.info.backend_pid:  # a pooler announces a pid of its own
            _set_up_direct(connection, settings)
        else:
            _set_up_pooled(connection, settings)
    except BaseException as error:
        connection.close()
        if isinstance(error, psycopg.Error):
            raise errors.from_statement(error, address, connection.role) from None
        raise
    return connection


def _set_up_direct(connection: Connection, settings: dict[str, str]) -> None:
    """The session ends with the connection, so nobody else can meet its settings."""
    address = connection.address
    settings = {
        **settings,
        **address.server_keepalives(),
        "default_transaction_isolation": "read committed",
    }
    if connection.info.server_version >= 140000:
        settings["idle_session_timeout"] = "0"
    connection.execute("".join(f"SET {name} = '{value}';" for name, value in settings.items()))
    with suppress(psycopg.errors.InvalidParameterValue):  # the server's OS may lack it
        connection.execute(f"SET tcp_user_timeout = {address.server_silence_ms}")
    connection.may_prepare = True


def _set_up_pooled(connection: Connection, settings: dict[str, str]) -> None:
    """Others may get this session, so settings last for one transaction and nothing is prepared.

    The test for sharing can miss. So the session also gets a mark, without which no statement of
    this client runs, and which no other client can replace while the session has locks.
    """
    mark = os.urandom(16).hex()
    set_mark = f"""
        SELECT set_config('namedmutex.client', '{mark}', false)
        WHERE pg_backend_pid() = {connection.pid}
        AND NOT EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND {keys.IS_OURS})
    """
    if _shares_sessions(connection) or not connection.row(set_mark):
        raise errors.shared_sessions(connection.address)
    # Plain SQL can't raise an error, so a cast fails instead.
    connection.preamble = f"""
        SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
        {"".join(f"SET LOCAL {name} = '{value}';" for name, value in settings.items())}
        SELECT CASE WHEN current_setting('namedmutex.client', true) IS DISTINCT FROM '{mark}'
            THEN '{errors.SESSION_MOVED}' END::integer;
    """


def _shares_sessions(connection: Connection) -> bool:
    """Take turns with a second client, and see whether each keeps a session of its own."""
    try:
        other = dial(connection.address, connect_timeout="2")
    except psycopg.Error:  # the pooler takes no more clients
        return False
    other.answer_seconds = _PROBE_SECONDS
    with closing(other):
        return _sessions_move(connection, other)


def _sessions_move(connection: Connection, other: Connection) -> bool:
    ours = {connection.pid}
    theirs: set[int] = set()
    for _ in range(5):
        try:
            theirs.update(other.row("SELECT pg_backend_pid()")[0] for _ in range(2))
        except psycopg.Error:  # we have the pool's last session, and it was not lent out
            return False
        ours.update(connection.row("SELECT pg_backend_pid()")[0] for _ in range(2))
        if len(ours) > 1 or len(theirs) > 1 or ours == theirs:
            return True
    return False
