"""Keeps our advisory locks from filling the lock table, which the whole server shares."""

from __future__ import annotations

from .._values.errors import MutexError
from . import errors, keys
from .connection import Connection

# The parts of the table that all our processes together may fill. Handles stop first, so that
# those which are open can still be used.
FOR_HANDLES = 0.5
FOR_ACQUIRING = 0.75
_UNCHECKED = 32  # locks that a session may add between two counts, which are slow

# The table has room for so many locks, and for twice as many owners.
_USAGE = f"""
    SELECT greatest(count(DISTINCT (database, classid, objid)), count(*) / 2), (
        SELECT current_setting('max_locks_per_transaction')::integer * sum(setting::integer)
        FROM pg_settings WHERE name IN (
            'max_connections', 'max_prepared_transactions', 'max_worker_processes',
            'max_wal_senders', 'autovacuum_max_workers'
        )
    )
    FROM pg_locks WHERE {keys.IS_OURS}
"""


class Quota:
    """How many locks one session may have before the server's are counted again."""

    def __init__(self) -> None:
        self._allowed = _UNCHECKED

    def check(self, connection: Connection, held: int, more: int, share: float) -> None:
        """Raise unless a session that has `held` locks may take `more`."""
        self._allowed = min(self._allowed, held + _UNCHECKED)
        if held + more <= self._allowed:
            return
        used, size = connection.row(_USAGE)
        if used + more > size * share:
            raise MutexError(
                f"Mutexes fill {used} of the {size} entries in the lock table of "
                f"{connection.address}, and the rest is left to its other clients. Close handles "
                "that you do not need, or raise max_locks_per_transaction.",
                errors.LOCK_TABLE_FULL,
            )
        self._allowed = held + more + _UNCHECKED
