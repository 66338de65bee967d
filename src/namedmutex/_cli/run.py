"""`namedmutex run`: hold a mutex for as long as a command runs."""

from __future__ import annotations

import math
import sys
import threading
import time
from contextlib import closing, suppress
from typing import Any

from .._locks.mutex import NamedMutex
from .._values.errors import MutexError, MutexLostError
from .._values.names import GLOBAL, label
from .._values.results import WaitResult, printable
from . import exits
from .arguments import UsageError, parse
from .command import CannotExecute, Command, Killed
from .notice import showing_owner
from .output import complain, say

if sys.platform == "win32":
    from . import windows as system
else:
    from . import posix as system

_SPELLINGS = {
    **dict.fromkeys(["-n", "--nb", "--nonblock", "--nonblocking"], "nonblock"),
    **dict.fromkeys(["-w=", "--wait=", "--timeout="], "timeout"),
    **dict.fromkeys(["-E=", "--conflict-exit-code="], "busy"),
    **dict.fromkeys(["-o", "--close"], "close"),
    **dict.fromkeys(["-x", "-e", "--exclusive"], "exclusive"),  # the only kind there is
    **dict.fromkeys(["-c=", "--command="], "command"),
    "--verbose": "verbose",
    "--location=": "location",
    "--allow=": "allow",
}


class Job:
    """A checked command line."""

    def __init__(self, words: list[str]) -> None:
        options, operands = parse("run", words, _SPELLINGS)
        last = dict(options)
        if "command" in last:
            raise UsageError("-c goes after NAME.")
        if not operands:
            raise UsageError("NAME and a command are missing.")
        self.name = operands[0]
        self.command = _command(operands[1:])
        self.command.inherits_mutex = "close" not in last
        timeout = _seconds(last["timeout"]) if "timeout" in last else None
        self.timeout = 0 if "nonblock" in last else timeout
        self.busy_status = _status(last["busy"]) if "busy" in last else exits.BUSY
        self.verbose = "verbose" in last
        self.location = last.get("location")
        self.trustees = [value for meaning, value in options if meaning == "allow"]


def _command(words: list[str]) -> Command:
    first = words[0] if words else ""
    if first in ("-c", "--command") or first.startswith("--command="):
        lines = [*first.split("=", 1)[1:], *words[1:]]
        if len(lines) != 1:
            raise UsageError("-c takes exactly one argument. Put the command in quotes.")
        return Command(lines, for_shell=True)
    if first == "--":
        words = words[1:]
    elif first.startswith("-"):
        raise UsageError(f"Options go before NAME, and '{printable(first)}' comes after it.")
    if not words:
        raise UsageError("The command to run is missing.")
    return Command(words, for_shell=False)


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (seconds := float(text)) < math.inf:
            return seconds
    raise UsageError(f"The timeout must be 0 or more seconds, not '{printable(text)}'.")


def _status(text: str) -> int:
    with suppress(ValueError):
        if 0 <= (status := int(text)) <= 255:
            return status
    raise UsageError(f"The exit code must be from 0 to 255, not '{printable(text)}'.")


def run(words: list[str]) -> int:
    job = Job(words)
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
