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
from . import api, profile, security

_GENERIC_READ, _SHARE_ALL, _OPEN_EXISTING = 0x80000000, 7, 3


def directory() -> str:
    return os.path.join(profile.directory(), "instances")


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
    if not (file := api.open_file(path, _GENERIC_READ, _SHARE_ALL, _OPEN_EXISTING)):
        raise api.error(f"read {path}")
    content, size = ctypes.create_string_buffer(4096), api.DWORD()
    if not api.ReadFile(file, content, len(content), ctypes.byref(size), None):
        raise api.error(f"read {path}")
    return content.raw[: size.value]


def _publish(path: str) -> None:
    profile.make_directory(os.path.dirname(path))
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
