"""Reading an abandonment without taking the mutex."""

from __future__ import annotations

from typing import Any

from .layout import WAITERS, WORD


def is_unreleased(lock: Any) -> bool:
    if not lock.token:
        lock.attach()
    try:
        return bool(lock.load(WORD) & ~WAITERS)
    except BufferError:
        raise lock.closed_error() from None
