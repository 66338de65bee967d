"""Our directory in the user's profile."""

from __future__ import annotations

import ctypes
import os
from contextlib import suppress
from functools import cache

from . import api

_LOCAL_APP_DATA = 0x801C  # CSIDL_LOCAL_APPDATA | CSIDL_FLAG_CREATE
_NO_PACKAGE = 15700  # APPMODEL_ERROR_NO_PACKAGE


@cache
def directory() -> str:
    """Not from the environment, which two starts need not share."""
    arguments = api.HANDLE, api.DWORD, api.HANDLE, api.DWORD, api.POINTER
    find = api.declare(api.load("shell32"), "SHGetFolderPathW", ctypes.c_int32, *arguments)
    path = ctypes.create_unicode_buffer(260)
    if result := find(None, _LOCAL_APP_DATA, None, 0, path):
        raise api.error("find the user's profile", result & 0xFFFF)
    return os.path.join(path.value, "namedmutex")


def _is_packaged() -> bool:
    """Whether this is a packaged app, as the Microsoft Store's Python is."""
    return bool(api.GetCurrentPackageFullName(ctypes.byref(api.DWORD()), None) != _NO_PACKAGE)


def make_directory(path: str) -> None:
    """Make it where every Python sees it.

    A directory that a packaged app makes in AppData is private to its package, with all that is
    put in it. One that was made from outside is shared, and cmd.exe runs outside.
    """
    if not os.path.isdir(path) and _is_packaged():
        import subprocess

        env = {**os.environ, "NEW_DIRECTORY": path}  # so that cmd.exe takes it as plain text
        with suppress(OSError):
            subprocess.run(
                'mkdir "%NEW_DIRECTORY%"', shell=True, env=env, input=b"", capture_output=True
            )
    os.makedirs(path, exist_ok=True)
