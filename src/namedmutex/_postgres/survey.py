"""Listing and cleaning. Neither creates the table."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TypeVar

import psycopg

from .._backends.interface import ObjectInfo
from .._values.names import label
from . import errors, login, owners, schema, table
from .connection import Connection
from .database import Database

T = TypeVar("T")


def _visit(location: str | None, work: Callable[[Connection, list[int]], list[T]]) -> list[T]:
    """Run work on the process's connection, or else on one of its own.

    `work` also gets the ids that this connection has open or owns.
    """
    assert location is not None
    database = Database.at(location)
    if (session := database.session).connection is not None:
        run = partial(session.run, lambda connection: work(connection, database.used_ids()))
        return session.worker.ask(run).result()
    with closing(login.connect(database.address)) as connection:
        try:
            return work(connection, []) if schema.exists(connection) else []
        except psycopg.Error as error:
            raise errors.from_statement(error, database.address, connection.role) from None


def survey(location: str | None) -> list[ObjectInfo]:
    return [
        ObjectInfo(
            table.decode(row.name),
            "owned" if row.is_owned else "abandoned" if row.is_unreleased else "free",
            owners.describe(row),
            row.waiters,
            None,
        )
        for row in _visit(location, lambda connection, _: table.look_at_all(connection))
        if row.is_live
    ]


def clean(location: str | None, forget: bool = False) -> list[str]:
    removed = []
    while True:
        names = _visit(location, partial(table.sweep, forget=forget))
        removed += [f"the row of {label(table.decode(name))}" for name in names]
        if len(names) < table.SWEEP_ROWS:
            return removed
