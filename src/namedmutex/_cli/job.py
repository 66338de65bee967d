"""Reading and checking the command line of `run`."""

from __future__ import annotations

import math
from contextlib import suppress

from .._locks.limits import MAX_LIMIT, check_limit
from .._values.results import printable
from . import exits
from .arguments import UsageError, parse, split
from .command import Command

_SPELLINGS = {
    **dict.fromkeys(["-n", "--nb", "--nonblock", "--nonblocking"], "nonblock"),
    **dict.fromkeys(["-w=", "--wait=", "--timeout="], "timeout"),
    **dict.fromkeys(["-E=", "--conflict-exit-code="], "busy"),
    **dict.fromkeys(["-o", "--close"], "close"),
    **dict.fromkeys(["-x", "-e", "--exclusive"], "exclusive"),
    **dict.fromkeys(["-s", "--shared"], "shared"),
    "--limit=": "limit",
    **dict.fromkeys(["-c=", "--command="], "command"),
    "--verbose": "verbose",
    "--location=": "location",
    "--allow=": "allow",
    "--abandon-on-error": "abandon-on-error",
    "--file": "file",
    **dict.fromkeys(["-u", "--unlock"], "unlock"),
    **dict.fromkeys(["-F", "--no-fork"], "no-fork"),
    # Scripts may rely on these abbreviations, which would fit two options.
    **dict.fromkeys(["--n", "--no"], "nonblock"),
    "--a=": "allow",
    "--l=": "location",
}
# Options that can't be combined, and why.
_CONFLICTS = {
    ("file", "allow"): "the file's own permissions decide who may lock it",
    ("file", "location"): "the path says where the lock is",
    ("limit", "shared"): "shared runs have no limit",
    ("limit", "exclusive"): "an exclusive run is always alone",
    ("limit", "file"): "a file has only one lock",
    ("shared", "abandon-on-error"): "a shared run only reads, so it leaves nothing to repair",
}
_ONLY_IN_FLOCK = {
    "unlock": "There is no -u (--unlock): the lock is released when the command ends, and is "
    "never left on a file descriptor of the shell. Put the locked steps in a command of their own.",
    "no-fork": "There is no -F (--no-fork): namedmutex must outlive the command, to tell an exit "
    "from a crash. Leave the option out. Signals and the exit status are passed on.",
}


class Job:
    """A checked command line."""

    def __init__(self, words: list[str]) -> None:
        options, operands = parse("run", words, _SPELLINGS)
        last = dict(options)
        modes = [meaning for meaning, _ in options if meaning in ("shared", "exclusive")]
        if modes[-1:] == ["exclusive"]:  # the last one counts, as for flock(1)
            last.pop("shared", None)
        for meaning, reason in _ONLY_IN_FLOCK.items():
            if meaning in last:
                raise UsageError(reason)
        for (one, other), reason in _CONFLICTS.items():
            if one in last and other in last:
                raise UsageError(f"--{one} can't be combined with --{other}: {reason}.")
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
        self.limit = _limit(last["limit"]) if "limit" in last else None
        self.is_shared = "shared" in last
        self.is_file = "file" in last
        self.abandon_on_error = "abandon-on-error" in last
        self.verbose = "verbose" in last
        self.location = last.get("location")
        self.trustees = [value for meaning, value in options if meaning == "allow"]


def command_in(words: list[str]) -> Command | None:
    """The command of another process's `run`, if these words make one."""
    try:
        return _command(split(words, _SPELLINGS)[1][1:])
    except UsageError:
        return None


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


def _limit(text: str) -> int:
    with suppress(ValueError):
        return check_limit(int(text))
    raise UsageError(f"The limit must be from 1 to {MAX_LIMIT}, not '{printable(text)}'.")


def _status(text: str) -> int:
    with suppress(ValueError):
        if 0 <= (status := int(text)) <= 255:
            return status
    raise UsageError(f"The exit code must be from 0 to 255, not '{printable(text)}'.")
