"""Mutexes across machines, on PostgreSQL's session-level advisory locks.

A process has one connection to each database, and sends only short statements. From the top:

- `handles` and `survey` are the backend's entry points.
- `database` has the open mutexes, `lock` is one of them, and `waiter` is one request to acquire.
- `queues` does the waiting, and `quota` spares the server's lock table.
- `session` keeps the connection, in the thread of `worker`. `login` and `connection` make it.
- `table` has the statements, and `schema` and `keys` the stored format.
"""

from contextlib import suppress

from .._runtime import process
from .._values.errors import MutexError

try:
    import psycopg  # noqa: F401
except ImportError as error:
    raise MutexError(
        "A postgresql:// location needs psycopg 3. Install namedmutex with its extra, "
        f"namedmutex[postgres]. ({error})",
        126,  # ERROR_MOD_NOT_FOUND
    ) from None

from .handles import connect
from .peeking import is_unreleased
from .strategy import STRATEGY
from .survey import clean, survey

__all__ = ["STRATEGY", "clean", "connect", "is_unreleased", "survey"]

with suppress(ImportError, OSError):  # now, so that the worker never has to wait for a fork
    process.load("psutil")
