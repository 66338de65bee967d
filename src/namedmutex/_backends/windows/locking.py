"""The lock that filelock takes on a user's file: on its first byte."""

from __future__ import annotations

import errno
import io
import os
import sys
import time
from contextlib import suppress
from typing import Any

from . import api

msvcrt: Any
if sys.platform == "win32":
    import msvcrt

_LockFileEx = api.declare(
    api.kernel32, "LockFileEx", api.BOOL, api.HANDLE, *[api.DWORD] * 4, api.POINTER
)
_FAIL_IMMEDIATELY = 1
_REMOVAL = 0.1  # seconds for which a file that filelock is removing may refuse to open


class LockedFile(io.FileIO):
    """A file that this process has locked. While it is open, nobody can remove it."""

    def close(self) -> None:
        if not self.closed:
            with suppress(OSError):  # closing unlocks too, but Windows may take its time
                self.seek(0)
                msvcrt.locking(self.fileno(), msvcrt.LK_UNLCK, 1)
        super().close()


def try_lock_file(path: str, mode: int | None, shared: bool = False) -> LockedFile | None:
    fd = _open(path, 0o666 if mode is None else mode)
    try:
        if shared:
            _share(fd)
        else:
            msvcrt.locking(fd, msvcrt.LK_NBLCK, 1)
    except BaseException as error:
        os.close(fd)
        if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EDEADLK):
            return None
        raise
    return LockedFile(fd)


def _share(fd: int) -> None:
    at_the_start = (api.POINTER * 5)()  # an OVERLAPPED of zeros
    if not _LockFileEx(msvcrt.get_osfhandle(fd), _FAIL_IMMEDIATELY, 0, 1, 0, at_the_start):
        raise OSError(
            0, f"Windows error {api.last_error()}", None, api.last_error()
        )  # busy: EACCES


def _open(path: str, mode: int) -> int:
    deadline = time.monotonic() + _REMOVAL
    while True:
        try:
            return os.open(path, os.O_RDWR | os.O_CREAT, mode)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
            return os.open(path, os.O_RDWR | os.O_CREAT, mode)
        except PermissionError:
            if time.monotonic() > deadline:
                return os.open(path, os.O_RDONLY | os.O_CREAT, mode)
            time.sleep(0.001)
