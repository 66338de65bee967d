"""The lock that filelock takes on a user's file: on its first byte."""

from __future__ import annotations

import io
import os
import sys
import time
from typing import Any

from . import api
from .api import BOOL, DWORD, HANDLE, POINTER, declare, kernel32

msvcrt: Any
if sys.platform == "win32":
    import msvcrt

_LockFileEx = declare(kernel32, "LockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, DWORD, POINTER)
_UnlockFile = declare(kernel32, "UnlockFile", BOOL, HANDLE, DWORD, DWORD, DWORD, DWORD)
_FIRST_BYTE = 0, 0, 1, 0  # the offset and the length, each in two halves
_FAIL_IMMEDIATELY, _EXCLUSIVE = 1, 2
_ERROR_LOCK_VIOLATION = 33
_REMOVAL = 0.1  # seconds for which a file that filelock is removing may refuse to open


class LockedFile(io.FileIO):
    """A file that this process has locked. While it is open, nobody can remove it."""

    def close(self) -> None:
        if not self.closed:  # closing unlocks too, but Windows may take its time
            _UnlockFile(msvcrt.get_osfhandle(self.fileno()), *_FIRST_BYTE)
        super().close()


def try_lock_file(path: str, mode: int | None, shared: bool = False) -> LockedFile | None:
    flags = _FAIL_IMMEDIATELY | (0 if shared else _EXCLUSIVE)
    at_the_start = (POINTER * 5)()  # an OVERLAPPED of zeros
    file = LockedFile(_open(path, 0o666 if mode is None else mode))
    try:
        if _LockFileEx(msvcrt.get_osfhandle(file.fileno()), flags, 0, 1, 0, at_the_start):
            return file
        if (code := api.last_error()) != _ERROR_LOCK_VIOLATION:
            raise OSError(0, f"Can't lock the file: Win32 error {code}", path, code)
    except BaseException:
        file.close()
        raise
    file.close()
    return None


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
