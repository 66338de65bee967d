"""Which locks each form of `run` holds."""

from __future__ import annotations

from collections.abc import Iterator

from ..._locks.mutex import NamedMutex
from ..._security import Security
from ..._values.keys import name_of_file
from ..job import Job
from .base import Lock
from .file import FileLock
from .mutex import MutexLock

__all__ = ["Lock", "locks_for"]


def locks_for(job: Job, security: Security) -> Iterator[Lock]:
    """Open the job's locks in the order of acquiring, each once the one before is held."""
    name = name_of_file(job.name) if job.is_file else job.name
    yield MutexLock(NamedMutex(name, location=job.location, security=security, remember=True))
    if job.is_file:
        yield FileLock(job.name)
