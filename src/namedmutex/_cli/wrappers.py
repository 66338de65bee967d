"""Finding out what a holder runs, if it is a `namedmutex run` of this machine."""

from __future__ import annotations

import re
import shlex
import sys

from .._values.results import Owner
from .job import command_in
from .output import without_passwords

_PROGRAM = re.compile(r"(?is)(.*[/\\]|-m)?namedmutex(\.exe|[/\\]__main__\.py)?")


def command_of(owner: Owner) -> str | None:
    """As a shell would take it, but without the passwords of URLs."""
    words = _command_line_of(owner)
    start = words.index("run") if "run" in words else 0
    # Before the program there can be the interpreter and its options.
    if not start or not _PROGRAM.fullmatch(words[start - 1]):
        return None
    if not all(word.startswith("-") for word in words[1 : start - 1]):
        return None
    if (command := command_in(words[start + 1 :])) is None:
        return None
    words = [without_passwords(word) for word in command.words]
    if command.for_shell:
        return words[0]
    if sys.platform == "win32":
        import subprocess

        return subprocess.list2cmdline(words)
    return shlex.join(words)


def _command_line_of(owner: Owner) -> list[str]:
    # On PostgreSQL, a status shows that the pid means the same process here.
    if owner.pid is None or (owner.host is not None and owner.status is None):
        return []
    import psutil

    try:
        return psutil.Process(owner.pid).cmdline()
    except (psutil.Error, OSError):
        return []
