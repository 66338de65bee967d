"""When messages are logged: never while the caller holds a mutex.

A log handler may take a mutex. If we logged while holding it, we could wait for the handler's lock
while another thread has that lock and waits for the mutex.
"""

from __future__ import annotations

import atexit
from collections.abc import Callable

from . import _callers, _errors, _process
from ._ownership import Record

Job = Callable[[], None]

_pending: dict[Record, list[Job]] = {}


def after_release(record: Record, job: Job) -> None:
    """Run a job that logs, once this mutex has been released."""
    _pending.setdefault(record, []).append(job)
    record.on_release(_flush)


def _flush(record: Record) -> None:
    for job in _pending.pop(record, ()):
        _process.unguarded(job)


def _postpone(job: Job) -> bool:
    caller = _callers.current()
    for record in list(caller.held):
        if record.lock.holder is caller:
            after_release(record, job)
            return True
    return False


@atexit.register
def _flush_all() -> None:
    """What is still held now may never be released."""
    _errors.postpone = None
    for record in list(_pending):
        _flush(record)


_errors.postpone = _postpone
_process.in_forked_child(_pending.clear)
