"""When messages are logged: never while the caller holds a mutex.

A log handler may take a mutex. If we logged while holding it, we could wait for the handler's lock
while another thread has that lock and waits for the mutex.
"""

from __future__ import annotations

import atexit
from collections.abc import Callable

from .._runtime import log, process
from . import callers
from .local_state import LocalState

Job = Callable[[], None]

_pending: dict[LocalState, list[Job]] = {}


def after_release(state: LocalState, job: Job) -> None:
    """Run a job that logs, once this mutex has been released."""
    _pending.setdefault(state, []).append(job)
    state.on_release(flush)


def flush(state: LocalState) -> None:
    """Run the jobs that waited for this mutex, which is no longer held."""
    for job in _pending.pop(state, ()):
        process.unguarded(job)


def _postpone(job: Job) -> bool:
    caller = callers.current()
    for state in list(caller.held):
        if state.lock.owner is caller:
            after_release(state, job)
            return True
    return False


@atexit.register
def _flush_all() -> None:
    """What is still held now may never be released."""
    log.postpone = None
    for state in list(_pending):
        flush(state)


log.postpone = _postpone
process.in_forked_child(_pending.clear)
