"""`namedmutex run`: hold a mutex for as long as a command runs."""

from __future__ import annotations

import sys
import threading
import time
from contextlib import closing
from typing import Any

from .._locks.mutex import NamedMutex
from .._values.errors import MutexError, MutexLostError
from .._values.names import GLOBAL, label
from .._values.results import WaitResult, printable
from . import exits
from .command import CannotExecute, Killed
from .job import Job
from .notice import showing_owner
from .output import complain, say

if sys.platform == "win32":
    from . import windows as system
else:
    from . import posix as system


def run(words: list[str]) -> int:
    job = Job(words)
    if job.name.startswith(("/", "./", "../")):
        complain(
            f"warning: {label(job.name)} is a name here, and no file is locked. Other users, other "
            "spellings of the path and flock(1) are not kept out.",
            "Use --file to lock the file, or put 'Local\\' in front to keep the name.",
        )
    options: dict[str, Any] = {"location": job.location}
    if job.trustees:
        from .allowing import security_for

        options["security"] = security_for(job.trustees, system.SUPERUSER)
        if system.LOCAL_MEANS_THIS_USER and not job.name.startswith(f"{GLOBAL}\\"):
            complain(f"warning: other users can reach only names that start with '{GLOBAL}\\'.")
    try:
        with system.Supervisor() as supervisor, closing(NamedMutex(job.name, **options)) as mutex:
            with supervisor.covering(mutex):
                return _hold_and_run(job, mutex, supervisor)
    except MutexLostError as error:
        complain(str(error))
        return exits.LOST


def _hold_and_run(job: Job, mutex: NamedMutex, supervisor: system.Supervisor) -> int:
    in_doubt = True  # whether the next owner must be told of abandonment
    try:
        start = time.monotonic()
        got = _acquire(mutex, job.timeout)
        in_doubt = got.abandoned
        if not got:
            if job.verbose or system.is_watched():
                _report_busy(mutex, job.timeout)
            return job.busy_status
        if job.verbose:
            say(
                f"namedmutex: getting lock took {time.monotonic() - start:.6f} seconds",
                f"namedmutex: executing {system.program_of(job.command)}",
            )
        job.command.variables["NAMEDMUTEX_ABANDONED"] = "1" if got.abandoned else "0"
        if (fence := _fence_of(mutex)) is not None:
            job.command.variables["NAMEDMUTEX_FENCE"] = str(fence)
            job.command.check = lambda: mutex.fence
        supervisor.commit()
        in_doubt = True
        try:
            status = supervisor.execute(job.command)
        except CannotExecute as error:
            in_doubt = got.abandoned
            complain(f"failed to execute {printable(system.program_of(job.command))}: {error}")
            return exits.CANNOT_EXECUTE
        except Killed as killed:
            return killed.status
        in_doubt = False
        return status
    finally:
        if not in_doubt and mutex.owned():
            mutex.release()
        elif in_doubt:
            handle = mutex._handle
            handle.state.abandon(handle.options.owner())


def _fence_of(mutex: NamedMutex) -> int | None:
    try:
        return mutex.fence
    except MutexError as error:
        if error.code == 50:  # this kind of mutex has none
            return None
        raise


def _acquire(mutex: NamedMutex, timeout: float | None) -> WaitResult:
    got = mutex.sync.acquire(blocking=False)
    if got or timeout == 0:
        return got
    with showing_owner(mutex, system.is_watched):
        return mutex.sync.acquire(timeout=timeout and min(timeout, threading.TIMEOUT_MAX))


def _report_busy(mutex: NamedMutex, timeout: float | None) -> None:
    failure = "timeout while waiting to get lock" if timeout else "failed to get lock"
    complain(f"{failure}: {label(mutex.name)} is held by {mutex.owner() or 'another process'}")
