"""The name of an application's single-instance mutex.

Any user can create a `Global\\` name that it knows, and so block it. This one is random, and kept
in the user's profile. Others can see it while it is in use, though, and take it afterwards. So a
name that has become somebody else's is replaced: the files are numbered, and the last one counts.
"""

from __future__ import annotations

import ctypes
import os
from contextlib import suppress
from hashlib import blake2b

from ..._values.access import ALL, Access
from ..._values.errors import MutexError
from ..._values.names import parse, utf16
from ..interface import Request
from . import api, security

_LOCAL_APP_DATA = 0x801C  # CSIDL_LOCAL_APPDATA | CSIDL_FLAG_CREATE
_NO_PACKAGE = 15700  # APPMODEL_ERROR_NO_PACKAGE
_GENERIC_READ, _SHARE_ALL, _OPEN_EXISTING = 0x80000000, 7, 3


def directory() -> str:
    """Not from the environment, which two starts need not share."""
    arguments = api.HANDLE, api.DWORD, api.HANDLE, api.DWORD, api.POINTER
    find = api.declare(api.load("shell32"), "SHGetFolderPathW", ctypes.c_int32, *arguments)
    path = ctypes.create_unicode_buffer(260)
    if result := find(None, _LOCAL_APP_DATA, None, 0, path):
        raise api.error("find the user's profile", result & 0xFFFF)
    return os.path.join(path.value, "namedmutex", "instances")


def instance_request(app_id: str) -> Request:
    stem = os.path.join(directory(), blake2b(utf16(app_id), digest_size=16).hexdigest())
    try:
        return Request(parse(_current_name(stem)), ALL, True)
    except MutexError:
        raise
    except OSError as error:
        code = getattr(error, "winerror", None) or (5 if isinstance(error, PermissionError) else 31)
        raise api.error(f"keep the instance's name in {stem}.*", code) from error


def _current_name(stem: str) -> str:
    number = 0
    while True:
        path, number = f"{stem}.{number}", number + 1
        if not os.path.exists(path):
            _publish(path)
        # Hashed, so that even a damaged file gives every start the same valid name.
        token = blake2b(_read(path), digest_size=16).hexdigest()
        name = f"Global\\namedmutex.instance.{token}"
        if not _is_foreign(name) and not os.path.exists(f"{stem}.{number}"):
            return name


def _read(path: str) -> bytes:
    """Not with open(), which fails for as long as a racer's rename has the file open."""
    file = api.CreateFileW(path, _GENERIC_READ, _SHARE_ALL, None, _OPEN_EXISTING, 0, None)
    if file.value == api.HANDLE(-1).value:
        file.value = None
        raise api.error(f"read {path}")
    content, size = ctypes.create_string_buffer(4096), api.DWORD()
    if not api.ReadFile(file, content, len(content), ctypes.byref(size), None):
        raise api.error(f"read {path}")
    return content.raw[: size.value]


def _is_packaged() -> bool:
    """Whether this is a packaged app, as the Microsoft Store's Python is."""
    return bool(api.GetCurrentPackageFullName(ctypes.byref(api.DWORD()), None) != _NO_PACKAGE)


def _make_directory(path: str) -> None:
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


def _publish(path: str) -> None:
    _make_directory(os.path.dirname(path))
    draft = f"{path}.{os.urandom(8).hex()}"
    try:
        with open(draft, "xb") as file:
            file.write(os.urandom(32))
        with suppress(FileExistsError):  # on Windows a rename never replaces, so one racer wins
            os.rename(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)


def _is_foreign(name: str) -> bool:
    if not (handle := api.OpenMutexW(Access.READ_CONTROL.value, False, name)):
        return api.last_error() in (5, 6)
    descriptor = security.peek(handle)
    return descriptor is None or descriptor.owner != security.current_user()
