"""Which locks each form of `run` holds."""

from __future__ import annotations

from collections.abc import Iterator

from ..._locks.mutex import NamedMutex
from ..._security import Security
from ..job import Job
from .base import Lock
from .mutex import MutexLock

__all__ = ["Lock", "locks_for"]


def locks_for(job: Job, security: Security) -> Iterator[Lock]:
    """Open the job's locks in the order of acquiring, each once the one before is held."""
    yield MutexLock(NamedMutex(job.name, location=job.location, security=security, remember=True))
