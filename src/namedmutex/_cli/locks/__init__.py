"""Which locks each form of `run` holds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..._locks.mutex import NamedMutex
from ..._locks.rwlock.lock import NamedRWLock
from ..._locks.semaphore import NamedSemaphore
from ..._security import Security
from ..._values.errors import MutexError
from ..._values.keys import name_of_file
from ..._values.names import GLOBAL
from ..job import Job
from .base import Lock
from .file import FileLock
from .mutex import MutexLock
from .side import SideLock
from .slot import SlotLock

__all__ = ["Lock", "locks_for"]


def locks_for(job: Job, security: Security) -> Iterator[Lock]:
    """Open the job's locks in the order of acquiring, each once the one before is held."""
    options: dict[str, Any] = {"location": job.location, "security": security, "remember": True}
    if job.is_file:
        if not job.is_shared:
            yield MutexLock(NamedMutex(name_of_file(job.name), **options))
        yield FileLock(job.name, job.is_shared)
    elif job.limit is not None:
        yield SlotLock(NamedSemaphore(job.name, job.limit, **options))
    elif job.is_shared:
        yield SideLock(NamedRWLock(job.name, **options), writes=False)
    else:
        yield MutexLock(mutex := NamedMutex(job.name, **options))
        if job.name.startswith(f"{GLOBAL}\\") and not mutex.created:
            options["security"] = _security_like(mutex) or security
        yield SideLock(NamedRWLock(job.name, **options), writes=True)


def _security_like(mutex: NamedMutex) -> Security:
    """Whoever may use the mutex must be able to use a read-write lock that we make beside it."""
    with suppress(MutexError):  # PostgreSQL has no descriptors, and Windows may refuse
        plain = mutex._handle.require_open().get_security()
        from ..._security.models import from_plain

        dacl = plain.dacl and tuple(
            entry._replace(trustee=plain.owner)
            if entry.trustee == "owner" and plain.owner
            else entry
            for entry in plain.dacl
        )
        return from_plain(plain._replace(owner=None, dacl=dacl))
    return None
