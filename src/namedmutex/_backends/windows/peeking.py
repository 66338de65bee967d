"""Reading an abandonment without taking the mutex."""

from __future__ import annotations

from ..interface import Lock
from . import objects
from .companions import PID
from .lock import KernelLock


def is_unreleased(lock: Lock) -> bool:
    assert isinstance(lock, KernelLock)
    link = lock.open_link()
    state = objects.state_of(link.mutex)
    # Without the right to ask the kernel, the notes tell: only a release clears them.
    is_left = bool(link.notes[PID]) if state is None else state.owned or state.abandoned
    is_remembered = lock.record is not None and bool(lock.record.is_unreleased)
    return is_left or is_remembered or link.is_flagged()
