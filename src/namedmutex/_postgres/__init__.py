"""Mutexes across machines, on PostgreSQL's session-level advisory locks."""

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
from .strategy import STRATEGY
from .survey import clean, survey

__all__ = ["STRATEGY", "clean", "connect", "survey"]

with suppress(ImportError, OSError):  # now, so that the worker never has to wait for a fork
    process.load("psutil")
