"""Listing and cleaning, on a connection that has no handles."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager

import psycopg

from .._backends.interface import ObjectInfo
from .._values.names import label
from . import connections, owners, table
from .address import Address


@contextmanager
def _visit(location: str | None) -> Iterator[tuple[connections.Connection, list[table.Row]]]:
    assert location is not None
    address = Address(location)
    with closing(connections.connect(address, {})) as connection:
        try:
            has_table = table.exists(connection, address)
            yield connection, table.look_at_all(connection) if has_table else []
        except psycopg.Error as error:
            raise connections.translate(error, address) from None


def survey(location: str | None) -> list[ObjectInfo]:
    with _visit(location) as (_, rows):
        return [
            ObjectInfo(
                table.decode(row.name),
                "owned" if row.is_owned else "abandoned" if row.is_unreleased else "free",
                owners.describe(row),
                row.waiters,
                None,
            )
            for row in filter(lambda row: row.is_live, rows)
        ]


def clean(location: str | None) -> list[str]:
    with _visit(location) as (connection, rows):
        reaped = (row for row in rows if not row.is_live and table.reap(connection, row.id))
        return [f"the row of {label(table.decode(row.name))}" for row in reaped]
