"""Which of Linux's extras are in use, and how failed system calls are reported."""

from __future__ import annotations

import errno
import pwd
import sys

from ..._values.errors import AccessDeniedError, LocationNotFoundError, MutexError
from . import _core

_ELSEWHERE = "Or set NAMEDMUTEX_DIR, for every process, to another directory."
_FAILURES = {
    errno.ENOENT: (3, "Create the directory first."),
    errno.ENOTDIR: (3, "The location must be a directory."),
    errno.EMFILE: (4, "Close unused mutexes, or raise the limit (ulimit -n)."),
    errno.ENFILE: (4, "The system has run out of file descriptors."),
    errno.ENOMEM: (8, "Close unused mutexes, or raise the limit on memory mappings."),
    errno.EROFS: (19, f"Mount it writable. {_ELSEWHERE}"),
    errno.ENOSPC: (112, f"Free some space there. {_ELSEWHERE}"),
    errno.EDQUOT: (112, f"Free some space there. {_ELSEWHERE}"),
}


def has_linux_features() -> bool:
    """Whether to use leases, futexes, pidfds, memfds, O_TMPFILE and abstract sockets."""
    return sys.platform == "linux" and _core.setting("NAMEDMUTEX_PORTABLE") in ("", "0")


def translate(error: OSError, doing: str) -> MutexError:
    """Our error for a failed system call. `doing` completes "Can't …"."""
    message = f"Can't {doing}: {error.strerror}."
    if isinstance(error, PermissionError):
        return AccessDeniedError(message)
    code, remedy = _FAILURES.get(error.errno or 0, (None, ""))
    kind = LocationNotFoundError if error.errno == errno.ENOENT else MutexError
    failure = kind(f"{message} {remedy}".rstrip(), code)
    failure.errno = error.errno
    return failure


def user_label(uid: int) -> str:
    try:
        return f"user {pwd.getpwuid(uid).pw_name}"
    except KeyError:
        return f"user {uid}"
