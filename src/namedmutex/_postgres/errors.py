"""Turns psycopg's errors into ours, which name the cause and the remedy."""

from __future__ import annotations

import re

import psycopg
from psycopg.sql import Identifier

from .._values.errors import AccessDeniedError, MutexError
from .._values.results import printable
from .address import Address

NO_DATABASE = 3  # ERROR_PATH_NOT_FOUND
UNSUPPORTED = 50  # ERROR_NOT_SUPPORTED
SERVER_FULL = 71  # ERROR_REQ_NOT_ACCEP
UNREACHABLE = 1225  # ERROR_CONNECTION_REFUSED
OTHER_FORMAT = 1306  # ERROR_REVISION_MISMATCH
LOCK_TABLE_FULL = 1450  # ERROR_NO_SYSTEM_RESOURCES

SESSION_MOVED = "a pooler moved it to another session"  # in the error of `login`'s check


class NoAnswer(psycopg.OperationalError):
    """The server let a deadline pass. The connection is of no more use."""


def reason(error: psycopg.Error) -> str:
    return printable(" ".join((error.diag.message_primary or str(error)).split()))


def from_login(error: psycopg.Error, address: Address) -> MutexError:
    """The error for a failed connection attempt. libpq gives those no SQLSTATE, only a text."""
    text = reason(error)
    if re.search("authentication failed|no password supplied", text):
        return AccessDeniedError(f"{address} refuses the user name or password: {text}")
    if denied := re.search('permission denied for database "(.*?)"', text):
        role = error.pgconn.user.decode(errors="replace") if error.pgconn else None
        database, role = (quote(n) for n in (denied[1], role or address.parameters.get("user", "")))
        cure = f"GRANT CONNECT ON DATABASE {database} TO {role};"
        return missing_right(address, text, "the right to connect", cure)
    if re.search('pg_hba.conf|role ".*" (does not exist|is not permitted)|permission denied', text):
        return AccessDeniedError(f"{address} refuses the login: {text}")
    if re.search('database ".*" does not exist|no such database', text):
        return MutexError(f"{address} has no such database: {text}", NO_DATABASE)
    if re.search("too many (clients|connections)|slots are reserved|no more connections", text):
        return MutexError(
            f"{address} has no free connection: {text}. Close some, or raise the limit "
            "(max_connections, or the CONNECTION LIMIT of the role or the database).",
            SERVER_FULL,
        )
    return MutexError(f"{address} can't be reached: {text}", UNREACHABLE)


def from_statement(error: psycopg.Error, address: Address, role: str) -> MutexError:
    """The error for a statement that failed."""
    text, state = reason(error), error.sqlstate
    if SESSION_MOVED in text:
        return shared_sessions(address)
    if isinstance(error, psycopg.errors.InsufficientPrivilege):
        if function := re.search(r"function (pg_\w*advisory\w+)", text):
            cure = f"GRANT EXECUTE ON FUNCTION {function[1]}(integer, integer) TO {quote(role)};"
            return missing_right(address, text, "advisory locks", cure)
        cure = (
            f"GRANT USAGE ON SCHEMA namedmutex TO {quote(role)}; "
            f"GRANT SELECT, INSERT, UPDATE, DELETE ON namedmutex.mutexes TO {quote(role)};"
        )
        return missing_right(address, text, "USAGE on the schema and the use of its table", cure)
    if isinstance(error, psycopg.errors.QueryCanceled):
        return MutexError(f"{address} did not finish a statement in time: {text}", UNREACHABLE)
    if state is None or state.startswith(("08", "57P")):
        return MutexError(f"{address} can't be reached: {text}", UNREACHABLE)
    hint = f" {printable(error.diag.message_hint)}" if error.diag.message_hint else ""
    return MutexError(f"{address} failed: {text}.{hint}")


def missing_right(address: Address, text: str, right: str, cure: str) -> AccessDeniedError:
    return AccessDeniedError(
        f"{address} refuses this role: {text}. It needs {right}. Have an administrator run: {cure}"
    )


def shared_sessions(address: Address) -> MutexError:
    return MutexError(
        f"{address} is a pooler that shares server sessions between its clients, so their locks "
        "would not exclude each other. Connect to the server itself, or use session mode.",
        UNSUPPORTED,
    )


def quote(name: str) -> str:
    """The name of a role or database, as a statement in a message must spell it."""
    return printable(Identifier(name).as_string())
