"""Where `single_instance` keeps its mutexes: a directory that no other user can take first.

Any fixed name in a shared directory can be taken, and a home directory may be missing, read-only
or on another machine. So the name is random, and is found by looking for one that this user owns.
"""

from __future__ import annotations

import fcntl
import os
import stat
from contextlib import ExitStack, suppress

from ...._values.access import ALL
from ...._values.errors import MutexError
from ...._values.names import parse
from ...interface import Request
from ..system import translate
from . import lifetime, paths

_PATIENCE = 5.0


def instance_request(app_id: str) -> Request:
    base = paths.base_directory(None)
    try:
        home = lifetime.patiently(
            lambda: _home(base), _PATIENCE, lambda: f"choosing this user's directory in {base}"
        )
    except MutexError:
        raise
    except OSError as error:
        raise translate(error, f"find or create this user's directory in {base}") from error
    return Request(parse(app_id), ALL, True, home)


def _prefix(base: str, kind: str) -> str:
    return f"{base}/{paths.PREFIX}{kind}-{os.geteuid()}-"


def _ours(base: str, kind: str) -> list[str]:
    found = []
    for path in paths.starting_with(_prefix(base, kind)):
        with suppress(FileNotFoundError):
            status = os.lstat(path)
            # Another user could have moved a directory of ours here only if they can write it.
            is_private = status.st_uid == os.geteuid() and not status.st_mode & 0o022
            if is_private and stat.S_ISDIR(status.st_mode):
                found.append(path)
    return found


def _home(base: str) -> str:
    if not (homes := _ours(base, "instances")):
        _elect(base)
        for loser in _ours(base, "candidate"):
            with suppress(OSError):
                os.rmdir(loser)
        raise lifetime.Busy
    return homes[0]


def _elect(base: str) -> None:
    """Turn one candidate into the home, unless there is one.

    Candidates stay until there is a home. So all who race see the oldest, and its lock lets one
    of them at a time look for a home and make it.
    """
    if not _ours(base, "candidate"):
        os.mkdir(_prefix(base, "candidate") + os.urandom(16).hex(), 0o700)
    with ExitStack() as stack, suppress(FileNotFoundError):
        candidates = _ours(base, "candidate")
        for path in candidates:
            os.chmod(path, 0o700)  # whatever the umask was
            lifetime.lock(stack.enter_context(lifetime.directory(path)), path, fcntl.LOCK_EX)
        if candidates and not _ours(base, "instances"):
            # A new random name: others have seen the candidate's.
            os.rename(candidates[0], _prefix(base, "instances") + os.urandom(16).hex())
