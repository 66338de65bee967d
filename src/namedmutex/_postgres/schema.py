"""Creates the table, or checks that the one which is there has our format."""

from __future__ import annotations

import psycopg

from .._values.errors import MutexError
from .._values.results import printable
from . import errors, keys
from .connection import Connection

FORMAT = "namedmutex format 1"
_COLUMNS = "id name fence unreleased since backend host pid thread_id process_name user_name"

_HAS_SCHEMA = "SELECT FROM pg_namespace WHERE nspname = 'namedmutex'"
_FROM_TABLE = """
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = 'namedmutex' AND c.relname = 'mutexes'
"""
_DESCRIBE = f"""
    SELECT coalesce(obj_description(c.oid, 'pg_class'), ''), (
        SELECT string_agg(attname, ' ' ORDER BY attnum) FROM pg_attribute
        WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    ) {_FROM_TABLE}
"""
_CREATE = f"""
    DO $$ BEGIN
        PERFORM pg_advisory_xact_lock({keys.SETUP}, 0);
        IF NOT EXISTS ({_HAS_SCHEMA}) THEN
            CREATE SCHEMA namedmutex;
        END IF;
        IF NOT EXISTS (SELECT {_FROM_TABLE}) THEN
            CREATE TABLE namedmutex.mutexes (
                id integer GENERATED ALWAYS AS IDENTITY (CYCLE) PRIMARY KEY,
                name bytea NOT NULL UNIQUE,
                fence bigint GENERATED ALWAYS AS IDENTITY,
                unreleased smallint NOT NULL DEFAULT 0,
                since timestamptz,
                backend integer,
                host text,
                pid bigint,
                thread_id bigint,
                process_name text,
                user_name text
            );
            COMMENT ON TABLE namedmutex.mutexes IS '{FORMAT}';
        END IF;
    END $$
"""
# Fences are used up more slowly than microseconds pass, so the clock is above those of any earlier
# table, and above those that a restored backup has forgotten. A table that counts from 1 goes on
# doing so: its users may store fences in 32 bits. The minute's margin keeps this from overtaking,
# and so repeating, fences that are handed out meanwhile.
_RAISE_FENCE = f"""
    SELECT pg_advisory_xact_lock({keys.SETUP}, 0);
    SELECT CASE
        WHEN NOT has_sequence_privilege(fences, 'SELECT') THEN NULL
        WHEN NOT has_sequence_privilege(fences, 'UPDATE') THEN NULL
        WHEN coalesce(pg_sequence_last_value(fences) BETWEEN 1e15 AND clock - 60e6, true)
        THEN setval(fences, clock::bigint)
    END
    FROM CAST(pg_get_serial_sequence('namedmutex.mutexes', 'fence') AS regclass) AS fences,
        extract(epoch FROM clock_timestamp()) AS seconds, round(seconds * 1e6) AS clock
"""


def exists(connection: Connection) -> bool:
    """Whether the table is there. One of another format is refused."""
    if (found := connection.row(_DESCRIBE)) is None:
        return False
    comment, columns = found
    # A restore can drop the comment, and a tool can replace it. Then the columns decide.
    if comment == FORMAT or (not comment.startswith("namedmutex format") and columns == _COLUMNS):
        return True
    raise MutexError(
        f"The table namedmutex.mutexes of {connection.address} has the comment "
        f"'{printable(comment)}' and the columns '{printable(columns or '')}', and this release "
        f"reads only '{FORMAT}'.",
        errors.OTHER_FORMAT,
    )


def install(connection: Connection) -> None:
    """Make the table ready for use."""
    while not exists(connection):
        try:
            connection.execute(_CREATE)
        except psycopg.errors.InsufficientPrivilege as error:
            role = errors.quote(connection.role)
            cure = f"CREATE SCHEMA namedmutex AUTHORIZATION {role};"
            if connection.execute(_HAS_SCHEMA):
                cure = f"GRANT USAGE, CREATE ON SCHEMA namedmutex TO {role};"
            raise errors.missing_right(
                connection.address, errors.reason(error), "the right to create the table", cure
            ) from None
    connection.execute(_RAISE_FENCE)
