"""The stored format: one table, and the advisory locks that go with each of its rows.

A lock's key is a kind and the row's `id`, so no two names share one.

| Kind   | Shared                                   | Exclusive                               |
|--------|------------------------------------------|-----------------------------------------|
| HANDLE | a process that has a handle              | whoever deletes a row that nobody uses  |
| OWNER  | for an instant, a waiter that is next    | the owner                               |
| TURN   | a try, which so fails if anyone waits    | the first waiter; the others queue here |

A row is one life of an object. `unreleased` counts the ownerships, up to 2, since the last clean
release. `backend` is the server process that the columns after it describe.

Every change is a single statement, so a client that stops never leaves a row locked.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from .._values.errors import MutexError
from .._values.results import printable
from .address import Address
from .connections import Connection

FORMAT = "namedmutex format 1"
SETUP, HANDLE, OWNER, TURN = range(0x6E6D7800, 0x6E6D7804)

_EXISTING = """
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = 'namedmutex' AND c.relname = 'mutexes'
"""
_INSTALL = f"""
    DO $$ BEGIN
        PERFORM pg_advisory_xact_lock({SETUP}, 0);
        IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'namedmutex') THEN
            CREATE SCHEMA namedmutex;
        END IF;
        IF NOT EXISTS (SELECT {_EXISTING}) THEN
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

# A restart takes every handle away. That is no last close, and must not hide an abandonment.
# Ten minutes later, whoever has not come back is taken for gone.
_OUTLIVED_SERVER = """(
    unreleased > 0 AND since < pg_postmaster_start_time()
    AND now() < pg_postmaster_start_time() + interval '10 minutes'
)"""
# A session's own locks never stand in its way, so it must have no handle of the row.
_IS_STALE = f"""
    CASE WHEN {_OUTLIVED_SERVER} THEN false ELSE pg_try_advisory_xact_lock({HANDLE}, id) END
"""
_FIND = f"""
    WITH found AS (SELECT id FROM namedmutex.mutexes WHERE name = %(name)s),
    reaped AS (
        DELETE FROM namedmutex.mutexes
        WHERE id = (SELECT id FROM found)
        AND CASE WHEN name = %(name)s AND %(reap)s THEN {_IS_STALE} END
        RETURNING id
    )
    SELECT id FROM found EXCEPT SELECT id FROM reaped
"""
# The locks are in place before the commit lets anyone see the row.
_CREATE = f"""
    INSERT INTO namedmutex.mutexes (name) VALUES (%s) ON CONFLICT DO NOTHING
    RETURNING id, pg_advisory_lock_shared({HANDLE}, id),
        CASE WHEN %s THEN pg_try_advisory_lock({OWNER}, id) END
"""
_DESTROY = f"""
    DELETE FROM namedmutex.mutexes
    WHERE id = %(id)s AND NOT {_OUTLIVED_SERVER}
    AND (SELECT pg_try_advisory_xact_lock({HANDLE}, %(id)s::integer))
    RETURNING id
"""
_TAKE = f"""
    WITH attempt AS MATERIALIZED (
        SELECT CASE
            WHEN pg_backend_pid() <> %(backend)s::integer THEN 'moved'
            WHEN CASE WHEN %(barge)s THEN false
                ELSE NOT pg_try_advisory_xact_lock_shared({TURN}, %(id)s::integer) END THEN 'queue'
            WHEN pg_try_advisory_lock({OWNER}, %(id)s::integer) THEN 'taken'
            ELSE 'busy'
        END AS verdict
    ), noted AS (
        UPDATE namedmutex.mutexes SET
            fence = DEFAULT, unreleased = least(unreleased + 1, 2), since = clock_timestamp(),
            backend = %(backend)s::integer, host = %(host)s, pid = %(pid)s::bigint,
            thread_id = %(thread_id)s::bigint, process_name = %(process_name)s,
            user_name = %(user)s
        WHERE id = %(id)s::integer AND name = %(name)s AND (SELECT verdict = 'taken' FROM attempt)
        RETURNING fence, unreleased, set_config('synchronous_commit', %(durability)s, true)
    )
    SELECT verdict, fence, unreleased > 1 FROM attempt LEFT JOIN noted ON true
"""
# It unlocks before it commits. The next owner's update then waits for this one's row lock.
_GIVE = f"""
    WITH cleared AS (
        UPDATE namedmutex.mutexes SET unreleased = %(unreleased)s::smallint, backend = NULL
        WHERE id = %(id)s::integer AND fence = %(fence)s::bigint
        RETURNING id
    )
    SELECT pg_advisory_unlock({OWNER}, %(id)s::integer) FROM (SELECT count(*) FROM cleared) AS _
"""
_LOOK = f"""
    WITH locks AS (
        SELECT objid::bigint AS id,
            bool_or(classid = {HANDLE} AND mode = 'ShareLock') AS is_open,
            max(pid) FILTER (WHERE classid = {OWNER} AND mode = 'ExclusiveLock') AS owner,
            count(*) FILTER (WHERE classid = {TURN} AND mode = 'ExclusiveLock') AS waiters
        FROM pg_locks
        WHERE locktype = 'advisory' AND objsubid = 2 AND classid IN ({HANDLE}, {OWNER}, {TURN})
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        GROUP BY objid
    )
    SELECT id, name, coalesce(is_open, false) OR {_OUTLIVED_SERVER}, owner IS NOT NULL,
        unreleased > 0, coalesce(waiters, 0), coalesce(owner = backend, false),
        extract(epoch FROM clock_timestamp() - since)::float8,
        host, pid, thread_id, process_name, user_name
    FROM namedmutex.mutexes LEFT JOIN locks USING (id)
"""


def _number(query: str) -> tuple[str, list[str]]:
    """Turn psycopg's named parameters into the server's numbered ones, and list their names."""
    names = list(dict.fromkeys(re.findall(r"%\((\w+)\)s", query)))
    return query % {name: f"${place}" for place, name in enumerate(names, 1)}, names


_FREQUENT = {b"take": _number(_TAKE), b"give": _number(_GIVE)}


def _run_frequent(connection: Connection, name: bytes, values: dict[str, Any]) -> list[str | None]:
    return connection.prepared_row(name, [values[key] for key in _FREQUENT[name][1]])


class Row(NamedTuple):
    id: int
    name: bytes
    is_live: bool
    is_owned: bool
    is_unreleased: bool
    waiters: int
    describes_owner: bool  # false until a new owner has committed
    held_for: float
    host: str
    pid: int
    thread_id: int | None
    process_name: str | None
    user: str | None


def encode(canonical_name: str) -> bytes:
    return canonical_name.encode("utf-8", "surrogatepass")


def decode(name: bytes) -> str:
    try:
        return name.decode("utf-8", "surrogatepass")
    except UnicodeError:
        return name.decode("utf-8", "backslashreplace")


def exists(connection: Connection, address: Address) -> bool:
    """Whether the table is there. One of another format is refused."""
    found = connection.row(f"SELECT obj_description(c.oid, 'pg_class') {_EXISTING}")
    if found is not None and found[0] != FORMAT:
        raise MutexError(
            f"The table namedmutex.mutexes of {address} has the comment "
            f"'{printable(found[0] or '')}', and this release reads only '{FORMAT}'.",
            1306,  # ERROR_REVISION_MISMATCH
        )
    return found is not None


def install(connection: Connection, address: Address) -> None:
    while not exists(connection, address):
        connection.execute(_INSTALL)


def tune(connection: Connection) -> str:
    """Only a new fence must survive a crash. Return the setting for the commits that carry one."""
    (usual,) = connection.row("SHOW synchronous_commit")
    connection.prepare_threshold = 5  # while it is `None`, psycopg ignores `prepare=True`
    # Planning would take longer than the work. The one plan must suit a table that has grown.
    connection.execute("""
        SET synchronous_commit = off;
        SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off
    """)
    for name, (query, _) in _FREQUENT.items():
        connection.execute(f"PREPARE {name.decode()} AS {query}")
    return "on" if usual == "off" else str(usual)


def join(connection: Connection, name: bytes, reap: bool) -> int | None:
    """Get a handle of the row with this name. With `reap`, one that nobody uses is deleted."""
    while found := connection.row(_FIND, {"name": name, "reap": reap}, True):
        connection.row(f"SELECT pg_advisory_lock_shared({HANDLE}, %s::integer)", found, True)
        still_there = None
        try:
            still_there = connection.row("SELECT 1 FROM namedmutex.mutexes WHERE id = %s", found)
        finally:
            if still_there is None and not connection.closed:
                unlock_handle(connection, found[0])
        if still_there is not None:
            return int(found[0])
    return None


def create(connection: Connection, name: bytes, reserve: bool) -> int | None:
    """Get a handle of a new row, unless another was faster. `reserve` also locks OWNER."""
    made = connection.row(_CREATE, (name, reserve), True)
    return None if made is None else int(made[0])


def unlock_handle(connection: Connection, id: int) -> None:
    connection.row(f"SELECT pg_advisory_unlock_shared({HANDLE}, %s::integer)", (id,), True)


def unlock_owner(connection: Connection, id: int) -> None:
    connection.row(f"SELECT pg_advisory_unlock({OWNER}, %s::integer)", (id,))


def close(connection: Connection, id: int) -> bool:
    """Give a handle up. Return whether it was the last, so that the row is gone."""
    unlock_handle(connection, id)
    return connection.row(_DESTROY, {"id": id}, True) is not None


def poll(connection: Connection, values: dict[str, Any]) -> tuple[str, int | None, bool]:
    """The verdict, the new fence, and whether the mutex was abandoned."""
    verdict, fence, abandoned = _run_frequent(connection, b"take", values)
    return str(verdict), int(fence) if fence else None, abandoned == "t"


def release(connection: Connection, id: int, fence: int, abandoned: bool) -> bool:
    """Release. Return whether this session had the lock."""
    values = {"id": id, "fence": fence, "unreleased": int(abandoned)}
    return _run_frequent(connection, b"give", values) == ["t"]


def wait_for_turn(id: int) -> str:
    """Statements that end, in an open transaction, once the mutex is free and this one is next."""
    return f"BEGIN; SELECT pg_advisory_xact_lock({TURN}, {id:d}); {wait_for_release(id)}"


def wait_for_release(id: int) -> str:
    return f"SAVEPOINT s; SELECT pg_advisory_xact_lock_shared({OWNER}, {id:d}); ROLLBACK TO s"


def look(connection: Connection, id: int) -> Row | None:
    found = connection.row(f"{_LOOK} WHERE id = %s::integer", (id,), True)
    return None if found is None else Row(*found)


def look_at_all(connection: Connection) -> list[Row]:
    return [Row(*found) for found in connection.execute(_LOOK)]


def reap(connection: Connection, id: int) -> bool:
    """Delete a row if nobody uses it."""
    query = f"""
        DELETE FROM namedmutex.mutexes
        WHERE id = %(id)s AND CASE WHEN id = %(id)s THEN {_IS_STALE} END RETURNING id
    """
    return connection.row(query, {"id": id}, True) is not None
