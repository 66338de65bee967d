"""The statements on the table and its advisory locks. None of them waits for a mutex.

A row is one life of a mutex. `unreleased` counts the ownerships, up to 2, since the last clean
release. 3 and 4 mean the same as 1 and 2, and that the row is to be remembered; the first release
reads them as it reads 2. `backend` is the server process that the columns after it describe, and a
release clears it. `keys` explains the locks. SQL keeps no order among conditions, so those that
lock are in CASEs.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

from .connection import Connection
from .keys import CHANNEL, HANDLE, IS_OURS, OWNER, PLACES, TURN, WAITING

SWEEP_ROWS = 100  # at a time, since each takes an entry in the lock table

_ID = "%(id)s::integer"
_IS_REMEMBERED = "unreleased > 2"
# What to add to a count of 1 or 2. Only a clean release ends the memory, whoever the owner is.
_REMEMBERING = f"CASE WHEN %(remember)s OR {_IS_REMEMBERED} THEN 2 ELSE 0 END"

# --- Handles

# A server that stops takes every handle away. That is no last close, and must not hide an
# abandonment. Ten minutes after a restart, whoever has not come back is taken for gone. Recovery
# from a crash keeps the postmaster, but resets the statistics. No ordinary role can see when a
# standby was promoted, so what it has replayed is kept until its next restart.
_STARTED = "greatest(pg_postmaster_start_time(), (SELECT stats_reset FROM pg_stat_archiver))"
_AWAITS_HANDLES = f"""coalesce(unreleased > 0 AND (
    since < {_STARTED} AND now() < {_STARTED} + interval '10 minutes'
    OR since < pg_last_xact_replay_timestamp() + interval '1 second'
), false)"""
# Whether a row stays although it has no handle. Every statement that deletes rows asks this.
_IS_KEPT = f"({_IS_REMEMBERED} OR {_AWAITS_HANDLES})"
# A session's own locks never stand in its way, so it must have no handle of the row.
_IS_STALE = f"CASE WHEN {_IS_KEPT} THEN false ELSE pg_try_advisory_xact_lock({HANDLE}, id) END"
# An owner may have closed its handles, and is not forgotten.
_CAN_BE_FORGOTTEN = f"""CASE
    WHEN {_AWAITS_HANDLES} OR NOT {_IS_REMEMBERED} THEN false
    WHEN pg_try_advisory_xact_lock({HANDLE}, id) THEN pg_try_advisory_xact_lock_shared({OWNER}, id)
END"""

_FIND = f"""
    WITH found AS (SELECT id FROM namedmutex.mutexes WHERE name = %(name)s),
    deleted AS (
        DELETE FROM namedmutex.mutexes
        WHERE id = (SELECT id FROM found)
        AND CASE WHEN name = %(name)s AND %(unless_stale)s THEN {_IS_STALE} END
        RETURNING id
    )
    SELECT id FROM found EXCEPT SELECT id FROM deleted
"""
# The locks are in place before the commit lets anyone see the row.
_CREATE = f"""
    INSERT INTO namedmutex.mutexes (name, unreleased) VALUES (%(name)s, %(unreleased)s::smallint)
    ON CONFLICT DO NOTHING
    RETURNING id, pg_advisory_lock_shared({HANDLE}, id),
        CASE WHEN %(reserve)s THEN pg_advisory_lock({OWNER}, id) END
"""
_LOCK_HANDLE = f"SELECT pg_advisory_lock_shared({HANDLE}, {_ID})"
_UNLOCK_HANDLE = f"SELECT pg_advisory_unlock_shared({HANDLE}, {_ID})"
_EXISTS = f"SELECT FROM namedmutex.mutexes WHERE id = {_ID}"
_DELETE = f"""
    DELETE FROM namedmutex.mutexes WHERE id = {_ID} AND CASE WHEN id = {_ID} THEN {_IS_STALE} END
    RETURNING id
"""
_SWEEP = f"""
    DELETE FROM namedmutex.mutexes WHERE id = ANY (ARRAY(
        SELECT id FROM namedmutex.mutexes
        WHERE CASE WHEN id IN (SELECT unnest(%(open)s::integer[])) THEN false
            WHEN {_IS_STALE} THEN true WHEN %(forget)s THEN {_CAN_BE_FORGOTTEN} END
        LIMIT {SWEEP_ROWS} FOR UPDATE SKIP LOCKED
    ))
    RETURNING name
"""


def encode(canonical_name: str) -> bytes:
    return canonical_name.encode("utf-8", "surrogatepass")


def decode(name: bytes) -> str:
    try:
        return name.decode("utf-8", "surrogatepass")
    except UnicodeError:
        return name.decode("utf-8", "backslashreplace")


def open(connection: Connection, name: bytes, unless_stale: bool) -> int | None:
    """Get a handle of the row with this name. `unless_stale` deletes one that nobody uses."""
    while found := connection.row(_FIND, {"name": name, "unless_stale": unless_stale}):
        row = {"id": found[0]}
        connection.execute(_LOCK_HANDLE, row)
        if connection.execute(_EXISTS, row):
            return int(found[0])
        connection.execute(_UNLOCK_HANDLE, row)
    return None


def create(
    connection: Connection,
    name: bytes,
    reserve: bool = False,
    abandoned: bool = False,
    remember: bool = False,
) -> int | None:
    """Get a handle of a new row, unless another was faster. `reserve` also locks OWNER."""
    unreleased = (3 if remember else 1) if abandoned else 0
    made = connection.row(_CREATE, {"name": name, "reserve": reserve, "unreleased": unreleased})
    return None if made is None else int(made[0])


def close(connection: Connection, id: int) -> bool:
    """Give a handle up. Return whether it was the last, so that the row is gone."""
    connection.execute(_UNLOCK_HANDLE, {"id": id})
    return delete_if_stale(connection, id)


def delete_if_stale(connection: Connection, id: int) -> bool:
    """The session must have no handle of the row."""
    return bool(connection.execute(_DELETE, {"id": id}))


def sweep(connection: Connection, open_here: list[int], forget: bool = False) -> list[bytes]:
    """Delete up to `SWEEP_ROWS` rows that nobody uses, and return their names."""
    return [name for (name,) in connection.execute(_SWEEP, {"open": open_here, "forget": forget})]


# --- Owning and waiting

_OTHERS_WAIT = f"""
    CASE WHEN pg_try_advisory_lock({WAITING}, {_ID}) THEN NOT pg_advisory_unlock({WAITING}, {_ID})
    ELSE true END
"""
_NOTIFY = f"CASE WHEN {_OTHERS_WAIT} THEN pg_notify('{CHANNEL}', {_ID}::text) END"
# Looking at the lock could make the next owner's try fail, so after a release the row answers.
_IS_FREE = f"""
    CASE WHEN backend IS NULL THEN true
    WHEN pg_try_advisory_lock_shared({OWNER}, id) THEN pg_advisory_unlock_shared({OWNER}, id)
    ELSE false END
"""
_LEAVE_QUEUE = f"""ARRAY[
    CASE WHEN %(place)s::integer < {PLACES}
        THEN pg_advisory_unlock({TURN} + %(place)s::integer, {_ID}) END,
    CASE WHEN %(place)s::integer IS NOT NULL THEN pg_advisory_unlock_shared({WAITING}, {_ID}) END
]::text"""
_ACQUIRE = f"""
    WITH attempt AS MATERIALIZED (
        SELECT CASE
            WHEN %(reserved)s THEN 'acquired'
            WHEN CASE WHEN %(overtake)s THEN false WHEN {_OTHERS_WAIT} THEN true
                ELSE NOT pg_try_advisory_xact_lock_shared({TURN}, {_ID}) END
            THEN CASE WHEN (SELECT NOT {_IS_FREE} FROM namedmutex.mutexes WHERE id = {_ID})
                THEN 'owned' ELSE 'awaited' END
            WHEN pg_try_advisory_lock({OWNER}, {_ID}) THEN 'acquired'
            ELSE 'owned'
        END AS verdict
    ), noted AS (
        UPDATE namedmutex.mutexes SET
            fence = DEFAULT, since = clock_timestamp(),
            unreleased = least(unreleased + 1, 2) + {_REMEMBERING},
            backend = pg_backend_pid(), host = %(host)s, pid = %(pid)s::bigint,
            thread_id = %(thread_id)s::bigint, process_name = %(process_name)s,
            user_name = %(user)s
        WHERE id = {_ID} AND name = %(name)s AND (SELECT verdict = 'acquired' FROM attempt)
        RETURNING fence, unreleased, set_config('synchronous_commit', %(durability)s, true)
    )
    SELECT verdict, fence, unreleased IN (2, 4),
        CASE WHEN verdict = 'acquired' THEN {_LEAVE_QUEUE} END
    FROM attempt LEFT JOIN noted ON true
"""
# It unlocks before it commits. The next owner's update then waits for this one's row lock.
# It looks for waiters after it unlocks, and a waiter locks WAITING before it looks at the mutex.
# So a waiter either finds the mutex free or is notified.
_RELEASE = f"""
    WITH cleared AS (
        UPDATE namedmutex.mutexes SET backend = NULL,
            unreleased = CASE WHEN %(abandoned)s THEN 1 + {_REMEMBERING} ELSE 0 END
        WHERE id = {_ID} AND fence = %(fence)s::bigint
        RETURNING id
    ), unlocked AS MATERIALIZED (
        SELECT pg_advisory_unlock({OWNER}, {_ID}) AS was_owner
        FROM (SELECT count(*) FROM cleared) AS _
    )
    SELECT was_owner, {_NOTIFY} FROM unlocked
"""
# A waiter starts behind the last place. It locks the place ahead before it unlocks its own, so
# nobody passes anybody, and the place of one that has died is free.
_MOVE_UP = f"""
    WITH RECURSIVE steps (id, place) AS (
        SELECT id, CASE WHEN place IS NOT NULL THEN place
            WHEN pg_advisory_lock_shared({WAITING}, id) IS NOT NULL THEN {PLACES} END
        FROM unnest(%(ids)s::integer[], %(places)s::integer[]) AS given (id, place)
        UNION ALL
        SELECT id, place - 1 FROM steps WHERE CASE
            WHEN place = 0 THEN false
            WHEN NOT pg_try_advisory_lock({TURN} + place - 1, id) THEN false
            WHEN place = {PLACES} THEN true
            ELSE pg_advisory_unlock({TURN} + place, id)
        END
    )
    SELECT id, place, fence, {_IS_FREE}
    FROM (SELECT id, min(place) AS place FROM steps GROUP BY id) AS reached
    LEFT JOIN LATERAL (
        SELECT fence, backend FROM namedmutex.mutexes WHERE id = reached.id LIMIT 1
    ) AS mutex ON true
"""
_LEAVE = f"WITH gone AS MATERIALIZED (SELECT {_LEAVE_QUEUE}) SELECT {_NOTIFY} FROM gone"
_UNLOCK_ALL_BUT = f"""
    SELECT CASE WHEN mode = 'ShareLock' THEN pg_advisory_unlock_shared(classid::int, objid::int)
        ELSE pg_advisory_unlock(classid::int, objid::int) END
    FROM pg_locks WHERE pid = pg_backend_pid() AND {IS_OURS}
    AND NOT (classid = {HANDLE} AND objid::int IN (SELECT unnest(%(open)s::integer[])))
    AND NOT (classid = {OWNER} AND objid::int IN (SELECT unnest(%(owned)s::integer[])))
"""

Verdict = Literal["acquired", "owned", "awaited"]  # the last: it is free, but others wait for it


def acquire(connection: Connection, **values: object) -> tuple[Verdict, int | None, bool]:
    """Try once. Return the verdict, the new fence, and whether the mutex was abandoned.

    Success also leaves the queue. It comes without a fence if the row is gone.
    """
    values["durability"] = connection.durability
    verdict, fence, abandoned, _ = connection.row(_ACQUIRE, values)
    return verdict, fence, bool(abandoned)


def release(connection: Connection, id: int, fence: int, abandoned: bool, remember: bool) -> bool:
    """Release, and notify any waiters. Return whether this session was the owner."""
    values = {"id": id, "fence": fence, "abandoned": abandoned, "remember": remember}
    return bool(connection.row(_RELEASE, values)[0])


def move_up(
    connection: Connection, places: dict[int, int | None]
) -> list[tuple[int, int, int | None, bool]]:
    """Move up in the queues of these ids, or join them where the place is `None`.

    Return for each the id, the new place, the last fence, and whether the mutex is free.
    """
    return connection.execute(_MOVE_UP, {"ids": list(places), "places": list(places.values())})


def leave_queue(connection: Connection, id: int, place: int) -> None:
    connection.execute(_LEAVE, {"id": id, "place": place})


def unlock_all_but(connection: Connection, open: list[int], owned: list[int]) -> None:
    """Keep only these handles and ownerships. A rollback does not undo a session's locks."""
    connection.execute(_UNLOCK_ALL_BUT, {"open": open, "owned": owned})


# --- Looking

_LOOK = f"""
    WITH locks AS (
        SELECT objid::bigint AS id,
            bool_or(classid = {HANDLE} AND mode = 'ShareLock') AS is_open,
            max(pid) FILTER (WHERE classid = {OWNER} AND mode = 'ExclusiveLock') AS owner,
            count(DISTINCT pid) FILTER (WHERE classid = {WAITING} AND mode = 'ShareLock'
                OR classid = {TURN} AND mode = 'ExclusiveLock') AS waiters
        FROM pg_locks
        WHERE {IS_OURS}
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        GROUP BY objid
    )
    SELECT id, name, coalesce(is_open, false) OR {_IS_KEPT}, owner IS NOT NULL,
        unreleased > 0, coalesce(waiters, 0), coalesce(owner = backend, false),
        extract(epoch FROM clock_timestamp() - since)::float8,
        host, pid, thread_id, process_name, user_name
    FROM namedmutex.mutexes LEFT JOIN locks USING (id)
"""


class Row(NamedTuple):
    """A mutex's row, and what the lock table says about it."""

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


def look(connection: Connection, id: int) -> Row | None:
    found = connection.row(f"{_LOOK} WHERE id = {_ID}", {"id": id})
    return None if found is None else Row(*found)


def look_at_all(connection: Connection) -> list[Row]:
    return [Row(*found) for found in connection.execute(_LOOK)]
