"""A connection on which every statement has a deadline, and that a forked child lets go of."""

from __future__ import annotations

import _thread
import os
import re
import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from functools import cache
from typing import Any

import psycopg
from psycopg import sql
from psycopg.adapt import Transformer
from psycopg.pq import ExecStatus
from psycopg.pq.abc import PGresult

from .._runtime import process
from . import errors
from .address import Address
from .worker import halt_if_forked, readable

_HURRIED_SECONDS = 0.1

_open: dict[Connection, tuple[int, os.stat_result]] = {}
_parents: list[Connection] = []  # never finalized: another thread may have been inside libpq
_no_fork = _thread.allocate_lock()
_forks = 0


class _Driver(psycopg.Connection[Any]):
    """psycopg's connection."""

    def __del__(self, *_: object) -> None:
        """Do not warn: it is open at exit, and in a forked child, by design."""


class Connection:
    """Sends through libpq itself. psycopg's cursors have no deadline, and cost more than the SQL.

    Each call of `execute` is one message and one transaction, so a client that stops never leaves
    a transaction open.
    """

    def __init__(self, address: Address, options: Mapping[str, Any]) -> None:
        self.address = address
        self._client_pid = os.getpid()
        options = {**address.client_options(), **options}
        try:
            self._driver = _Driver.connect(autocommit=True, **options)
        finally:
            halt_if_forked(self._client_pid)
        self._driver.add_notice_handler(self._on_notice)
        self._wire = self._driver.pgconn
        self._loader = Transformer(self._driver)
        self._prepared: dict[str, bytes] = {}
        self._was_warned = False
        self.info = self._driver.info
        self.answered_at = time.monotonic()
        self.is_hurried = False  # whether a late statement is cancelled almost at once
        self.answer_seconds = address.answer_seconds
        self.farewell: str | None = None  # the server's reason for ending the session
        # `login` finds these out.
        self.pid = 0  # of the server's process
        self.role = self.info.user
        self.durability = "on"  # synchronous_commit, for the commits that carry a fence
        self.may_prepare = False
        self.preamble = ""  # statements that begin every transaction

    def execute(self, query: str, values: Mapping[str, object] | None = None) -> list[Any]:
        """Return the rows of the last statement. `values` fill the `%(name)s` in the query."""
        if values is None:
            self._wire.send_query((self.preamble + query).encode())
        elif self.may_prepare:
            numbered, names = _number(query)
            if (name := self._prepared.get(query)) is None:
                name = b"namedmutex_%d" % len(self._prepared)
                self._wire.send_prepare(name, numbered)
                self._result()
                self._prepared[query] = name
            texts = (_as_text(values[each]) for each in names)
            self._wire.send_query_prepared(name, [t if t is None else t.encode() for t in texts])
        else:
            quoted = {key: sql.quote(_as_text(each), self._driver) for key, each in values.items()}
            return self.execute(query % quoted)
        result = self._result()
        self._loader.set_pgresult(result)
        return self._loader.load_rows(0, result.ntuples, tuple)

    def row(self, query: str, values: Mapping[str, object] | None = None) -> Any:
        """The first row, or `None`."""
        return next(iter(self.execute(query, values)), None)

    def _result(self) -> PGresult:
        """Wait for the answer. A statement that is late is cancelled, which saves the session."""
        wire, began = self._wire, time.monotonic()
        deadline = began + self.answer_seconds
        patience = _HURRIED_SECONDS if self.is_hurried else self.address.cancel_seconds
        cancel_at = min(began + patience, deadline)
        is_cancelled = self._was_warned = False
        results = []
        while True:
            if not wire.is_busy():
                if (result := wire.get_result()) is None:
                    break
                results.append(result)
                continue
            remaining = max((deadline if is_cancelled else cancel_at) - time.monotonic(), 0)
            if readable([wire.socket], min(remaining, 0.001) if wire.flush() else remaining):
                wire.consume_input()
            elif not remaining:
                if is_cancelled:
                    raise errors.NoAnswer(f"no answer within {self.answer_seconds:g} s")
                is_cancelled = True
                self._cancel(deadline - time.monotonic())
        self.answered_at = time.monotonic()
        for result in results:
            if result.status == ExecStatus.FATAL_ERROR:
                raise psycopg.errors.error_from_result(result)
        if is_cancelled and self._was_warned:  # it has committed, but only on the primary
            raise psycopg.errors.QueryCanceled("no synchronous standby confirmed the commit")
        return results[-1]

    def _cancel(self, seconds: float) -> None:
        # Before libpq 17, a request to cancel can itself hang.
        if seconds > 0 and psycopg.capabilities.has_cancel_safe():
            with suppress(psycopg.Error):
                self._driver.cancel_safe(timeout=seconds)
            halt_if_forked(self._client_pid)

    def _on_notice(self, notice: psycopg.errors.Diagnostic) -> None:
        if notice.severity_nonlocalized == "FATAL":
            self.farewell = ascii(notice.message_primary)[1:-1]
        elif notice.severity_nonlocalized == "WARNING":
            self._was_warned = True

    def receive(self) -> None:
        """Read what the server has sent unasked."""
        self._wire.consume_input()
        self._wire.is_busy()  # passes on what was read

    def notifications(self) -> list[bytes]:
        """The payloads that other sessions have sent since the last call."""
        return [each.extra for each in iter(self._wire.notifies, None) if each.be_pid != self.pid]

    def fileno(self) -> int:
        return self._wire.socket

    @property
    def closed(self) -> bool:
        return self._driver.closed

    def close(self) -> None:
        self._driver.close()
        _open.pop(self, None)


@cache
def _number(query: str) -> tuple[bytes, list[str]]:
    """Turn named parameters into the server's numbered ones, and list their names."""
    names = list(dict.fromkeys(re.findall(r"%\((\w+)\)s", query)))
    return (query % {name: f"${place}" for place, name in enumerate(names, 1)}).encode(), names


def _as_text(value: object) -> str | None:
    if isinstance(value, bytes):
        return "\\x" + value.hex()
    if isinstance(value, list):  # of numbers
        return "{" + ",".join("NULL" if each is None else f"{each:d}" for each in value) + "}"
    return None if value is None else str(value)


def dial(address: Address, **options: str) -> Connection:
    """Open a connection that no forked child shares.

    A child that is forked meanwhile gets a socket that it does not know of, and would keep the
    session alive after this process has died. So start again, and the third time, make forks wait.
    """
    for guard in (nullcontext(), nullcontext(), _no_fork):
        with guard:
            forks, forking = _forks, guard is not _no_fork and _no_fork.locked()
            connection = Connection(address, options)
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
