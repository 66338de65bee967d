"""The `namedmutex` logger."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

# Set by `_ownership.postponing`. If the caller holds a mutex, it keeps the job and returns true.
postpone: Callable[[Callable[[], None]], bool] | None = None


def log(level: str, message: str, *args: object) -> None:
    """Write a message, as soon as the caller holds no mutex."""
    if postpone is not None and postpone(partial(log, level, message, *args)):
        return
    with suppress(Exception):  # a handler's failure must not fail an acquire or a release
        getattr(logging.getLogger("namedmutex"), level)(message, *args)
