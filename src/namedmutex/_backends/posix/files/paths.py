"""Where a name lives. Old and new releases must agree on this."""

from __future__ import annotations

import errno
import os
import stat
import sys
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256

from ...._values.access import excerpt
from ...._values.errors import AccessDeniedError
from ...._values.names import LOCAL, Name, utf16
from .. import _core
from ..system import translate, user_label

PREFIX = "namedmutex-"
_LONGEST_PATH = 4096


def digest(text: str) -> str:
    """The part of a file's name that stands for any text."""
    return sha256(utf16(text)).hexdigest()[:40]


def base_directory(location: str | None) -> str:
    if location is not None:
        if len(location) > _LONGEST_PATH:
            raise translate(
                OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG)),
                f"use the location {excerpt(location)}",
            )
        return os.path.abspath(location)
    if chosen := _core.setting("NAMEDMUTEX_DIR"):
        if not chosen.startswith("/"):
            raise ValueError(f"NAMEDMUTEX_DIR must be an absolute path, not {chosen!r}")
        return chosen
    # Never TMPDIR, and never "the first that is writable": all processes must choose alike.
    return "/dev/shm" if _has_dev_shm() else "/tmp"


def _has_dev_shm() -> bool:
    if not os.access("/dev/shm/", os.F_OK):
        return False
    # FreeBSD's Linux layer makes a bare mount point among the devices, where no file can be.
    is_freebsd = sys.platform.startswith("freebsd")
    return not is_freebsd or os.stat("/dev/shm").st_dev != os.stat("/dev").st_dev


def user_directory(base: str, uid: int) -> str:
    return f"{base}/{PREFIX}user-{uid}"


@lru_cache(maxsize=128)
def object_path(base: str, name: Name, uid: int) -> str:
    directory = user_directory(base, uid) if name.scope == LOCAL else base
    return f"{directory}/{PREFIX}{digest(name.canonical)}"


def starting_with(prefix: str) -> list[str]:
    """The paths that start with this, which ends inside a file's name."""
    directory, start = os.path.split(prefix)
    names = sorted(name for name in os.listdir(directory) if name.startswith(start))
    return [prefix + name[len(start) :] for name in names]


def secure_user_directory(base: str, uid: int, create: bool) -> None:
    """Make sure that the user's directory is theirs alone.

    It is never removed: while it exists, no other user can take its name.
    """
    path = user_directory(base, uid)
    try:
        status = os.lstat(path)
    except FileNotFoundError:
        if not create:
            return
        if uid != os.geteuid():
            raise AccessDeniedError(f"Only {user_label(uid)} can create {path}.") from None
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)
        status = os.lstat(path)
    if not stat.S_ISDIR(status.st_mode):
        fault = "is not a directory"
    elif status.st_uid != uid:
        fault = f"belongs to {user_label(status.st_uid)}"
    elif status.st_mode & 0o022:
        fault = "can be written by other users"
    else:
        if status.st_mode & 0o777 != 0o700:
            os.chmod(path, 0o700)
        return
    raise AccessDeniedError(
        f"{path} should be the private directory of {user_label(uid)}, but it {fault}. "
        "Remove it, or set NAMEDMUTEX_DIR to another directory."
    )
