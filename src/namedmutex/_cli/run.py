"""`namedmutex run`: hold a lock for as long as a command runs."""

from __future__ import annotations

import sys
import threading
import time
from contextlib import ExitStack

from .._objects.locations import is_url, parse_location
from .._security import Security
from .._values.errors import MutexLostError
from .._values.names import GLOBAL, label
from .._values.results import WaitResult, printable
from . import exits
from .command import CannotExecute, Killed
from .job import Job
from .locks import Lock, locks_for
from .notice import in_words, reporting_once, showing_holders
from .output import complain, say

if sys.platform == "win32":
    from . import windows as system
else:
    from . import posix as system


def run(words: list[str]) -> int:
    job = Job(words)
    _warn_of_the_name(job)
    security = None
    if job.trustees:
        from .allowing import security_for

        security = security_for(job.trustees, system.SUPERUSER)
    try:
        with system.Supervisor() as supervisor, reporting_once(job.name), ExitStack() as stack:
            doubts = _acquire_all(job, security, stack)
            return job.busy_status if doubts is None else _execute(job, doubts, supervisor)
    except MutexLostError as error:
        complain(str(error))
        return exits.LOST


def _warn_of_the_name(job: Job) -> None:
    if not job.is_file and job.name.startswith(("/", "./", "../")):
        complain(
            f"warning: {label(job.name)} is a name here, and no file is locked. Other users, other "
            "spellings of the path and flock(1) are not kept out.",
            "Use --file to lock the file, or put 'Local\\' in front to keep the name.",
        )
    if job.trustees and system.LOCAL_MEANS_THIS_USER and not job.name.startswith(f"{GLOBAL}\\"):
        complain(f"warning: other users can reach only names that start with '{GLOBAL}\\'.")


def _acquire_all(job: Job, security: Security, stack: ExitStack) -> dict[Lock, bool] | None:
    """Acquire the job's locks until the stack closes, or return `None` if one stays busy.

    The result says of each lock whether its next holder must be told of abandonment. It is read
    again at the release.
    """
    doubts: dict[Lock, bool] = {}
    start = time.monotonic()
    for lock in locks_for(job, security):
        stack.callback(lock.close)
        doubts[lock] = True  # a signal may come between the acquire and its result
        stack.callback(lambda lock: lock.release(doubts[lock]), lock)
        left = job.timeout and max(job.timeout - (time.monotonic() - start), 0)
        got = _acquire(lock, job.name, left)
        doubts[lock] = got.abandoned
        if not got:
            if job.verbose or system.is_watched():
                _report_busy(lock, job)
            return None
    if job.verbose:
        say(
            f"namedmutex: getting lock took {time.monotonic() - start:.6f} seconds",
            f"namedmutex: executing {system.program_of(job.command)}",
        )
    return doubts


def _acquire(lock: Lock, name: str, timeout: float | None) -> WaitResult:
    got = lock.acquire(0)
    if got or timeout == 0:
        return got
    with showing_holders(lock, name, system.is_watched):
        return lock.acquire(timeout and min(timeout, threading.TIMEOUT_MAX))


def _report_busy(lock: Lock, job: Job) -> None:
    failure = "timeout while waiting to get lock" if job.timeout else "failed to get lock"
    complain(f"{failure}: {label(job.name)} is held by {in_words(lock.holders())}")


def _execute(job: Job, doubts: dict[Lock, bool], supervisor: system.Supervisor) -> int:
    """Run the command, and leave in `doubts` what its end means for the next holders."""
    command, locks, before = job.command, list(doubts), dict(doubts)
    command.variables["NAMEDMUTEX_ABANDONED"] = "1" if any(doubts.values()) else "0"
    for lock in locks:
        command.variables.update(lock.variables())
    if is_url(parse_location(job.location)):
        command.check = lambda: _check(locks)
    with supervisor.covering(locks):
        supervisor.commit()
        doubts.update(dict.fromkeys(locks, True))
        try:
            status = supervisor.execute(command)
        except CannotExecute as error:
            doubts.update(before)
            complain(f"failed to execute {printable(system.program_of(command))}: {error}")
            return exits.CANNOT_EXECUTE
        except Killed as killed:
            return killed.status
        doubts.update(dict.fromkeys(locks, job.abandon_on_error and status != 0))
        return status


def _check(locks: list[Lock]) -> None:
    for lock in locks:
        lock.check()
