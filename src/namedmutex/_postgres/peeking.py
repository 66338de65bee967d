"""Reading an abandonment without taking the mutex."""

from __future__ import annotations

from functools import partial

from .._backends.interface import Lock
from .connection import Connection
from .lock import ServerLock

_UNRELEASED = "SELECT unreleased > 0 FROM namedmutex.mutexes WHERE id = %(id)s::integer"


def is_unreleased(lock: Lock) -> bool:
    assert isinstance(lock, ServerLock)

    def ask(connection: Connection) -> bool:
        row = connection.row(_UNRELEASED, {"id": lock.attach(connection)})
        return row is not None and bool(row[0])

    return lock.session.worker.ask(partial(lock.session.run, ask)).result()
