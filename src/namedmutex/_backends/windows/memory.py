"""Remembering an abandonment after the kernel has destroyed the mutex, in a *record*.

A record is a file of one page, which every process that uses it maps. Every release must be able
to share it:

    0   1 byte    1 from an acquisition until a clean release. Only the mutex's owner changes it.
    2   2 bytes   the length of the name, in bytes
    4             the name with its prefix, in UTF-16LE

Its users have it open for writing. So whoever can open it while forbidding that knows that there
is no user, and only then is it deleted. Exclusion never depends on it.
"""

from __future__ import annotations

import codecs
import ctypes
import os
import re
import struct
import time
from contextlib import suppress
from hashlib import blake2b
from typing import TYPE_CHECKING

from ..._values.errors import LocationNotFoundError, MutexError
from ..._values.names import GLOBAL, LOCAL, Name, label, utf16
from ..interface import Bounds, Request
from . import api, objects, profile

if TYPE_CHECKING:
    from .lock import KernelLock

_PREFIX = "namedmutex.1."
_FILE_NAME = re.escape(_PREFIX) + "[0-9a-f]{32}"
_PAGE = 4096
_HEADER = struct.Struct("<BxH")
_READ, _WRITE, _DELETE = 0x80000000, 0x40000000, 0x10000
_SHARE_READ, _SHARE_WRITE, _SHARE_DELETE = 1, 2, 4
_OPEN_EXISTING, _OPEN_ALWAYS = 3, 4
_PAGE_READWRITE, _MAP_READ_WRITE = 0x4, 0x6
_DISPOSITION = 4  # FileDispositionInfo
_NO_DIRECTORY, _DENIED, _IN_USE = 3, 5, 32
_PATIENCE = 5.0  # seconds, for a process that was stopped while it deleted the file


class Record(ctypes.Structure):
    """An open record. It closes with its last reference."""

    _fields_ = (("is_unreleased", ctypes.c_uint8),)
    keeps: tuple[api.Owned, api.View]


class Past:
    """The record of a mutex that is being opened, if it has one, until a lock takes it over."""

    def __init__(self, request: Request) -> None:
        self.path: str | None = None
        self.record: Record | None = None
        if request.name is not None and request.remember:
            self.path = path_of(request.name, request.bounds)
            self.record = create(self.path, request.name)
        elif request.name is not None:
            with suppress(MutexError, ValueError):  # this handle needs no directory
                self.path = path_of(request.name, request.bounds)
                self.record = find(self.path)
        self.is_unreleased = self.record is not None and bool(self.record.is_unreleased)

    def give_to(self, lock: KernelLock) -> None:
        if lock.record is None:
            lock.record_path = self.path
            lock.use_record(self.record)
        self.record = None

    def __enter__(self) -> Past:
        return self

    def __exit__(self, *_: object) -> None:
        if self.record is not None and self.path is not None:
            self.record = None
            remove_if_unused(self.path)


def directory() -> str:
    chosen = os.environ.get("NAMEDMUTEX_DIR")
    if chosen and not os.path.isabs(chosen):
        raise ValueError(f"NAMEDMUTEX_DIR must be an absolute path, not {chosen!r}")
    return chosen or os.path.join(profile.directory(), "remembered")


def path_of(name: Name, bounds: Bounds | None = None) -> str:
    """Where a mutex's record is. Two names have one record if they are one object to the kernel."""
    if bounds is not None:
        scope = "\0".join((bounds.boundary, *bounds.trustees))
    else:
        scope = objects.local_directory() if name.scope == LOCAL else objects.GLOBAL_DIRECTORY
    digest = blake2b(utf16(f"{scope}\\{name.leaf}"), digest_size=16).hexdigest()
    return os.path.join(directory(), _PREFIX + digest)


def create(path: str, name: Name) -> Record:
    """Open a record, and make it if need be."""
    try:
        file = _open_patiently(path, _OPEN_ALWAYS, (_IN_USE, _DENIED))
        if not file and api.last_error() == _NO_DIRECTORY:
            if os.environ.get("NAMEDMUTEX_DIR"):
                raise LocationNotFoundError(f"{directory()} does not exist. Create it first.")
            profile.make_directory(directory())
            file = _open_patiently(path, _OPEN_ALWAYS, (_IN_USE, _DENIED))
    except MutexError:
        raise
    except OSError as error:
        raise api.error(f"create {directory()}", getattr(error, "winerror", 31)) from error
    if not file or (record := _map(file)) is None:
        raise api.error(f"open {path}, which remembers for {label(name)}")
    encoded = utf16(name.canonical)
    header = _HEADER.pack(0, len(encoded))
    ctypes.memmove(ctypes.addressof(record) + 1, header[1:] + encoded, 3 + len(encoded))
    return record


def find(path: str) -> Record | None:
    """Open a record, if there is one that this user may use."""
    file = _open_patiently(path, _OPEN_EXISTING, (_IN_USE,))
    return _map(file) if file else None


def _open_patiently(path: str, how: int, passing: tuple[int, ...]) -> api.Owned:
    """Try again after the `passing` errors. To open a file that is being deleted is denied."""
    start = time.monotonic()
    while not (file := api.open_file(path, _READ | _WRITE, _SHARE_READ | _SHARE_WRITE, how)):
        waited = time.monotonic() - start
        if api.last_error() not in passing or waited > _PATIENCE:
            break
        time.sleep(min(waited / 2, 0.1))
    return file


def _map(file: api.Owned) -> Record | None:
    mapping = api.CreateFileMappingW(file, None, _PAGE_READWRITE, 0, _PAGE, None)
    if not mapping or not (view := api.MapViewOfFile(mapping, _MAP_READ_WRITE, 0, 0, _PAGE)):
        return None
    record = Record.from_address(view.value)
    record.keeps = file, view
    return record


def _read(file: api.Owned) -> tuple[bool, str] | None:
    """Whether the mutex is unreleased, and its name."""
    page = ctypes.create_string_buffer(_PAGE)
    if not api.ReadFile(file, page, _PAGE, ctypes.byref(api.DWORD()), None):
        return None
    is_unreleased, length = _HEADER.unpack_from(page)
    encoded = page.raw[_HEADER.size :][: length & ~1]
    return bool(is_unreleased), codecs.utf_16_le_decode(encoded, "surrogatepass", True)[0]


def remove_if_unused(path: str, forget: bool = False) -> bool:
    """Delete a record that nobody has open, unless it has news. Say whether that was done."""
    file = api.open_file(path, _READ | _DELETE, _SHARE_READ | _SHARE_DELETE, _OPEN_EXISTING)
    try:
        if not file or (content := _read(file)) is None or (content[0] and not forget):
            return False
        return bool(api.SetFileInformationByHandle(file, _DISPOSITION, b"\1", 1))
    finally:
        file.close()


def paths() -> list[str]:
    """Every record's."""
    with suppress(OSError, ValueError):
        folder = directory()
        names = sorted(os.listdir(folder))
        return [os.path.join(folder, n) for n in names if re.fullmatch(_FILE_NAME, n)]
    return []


def unreleased(path: str) -> Name | None:
    """The record's mutex, if that is not released, and this session can open it by its name."""
    everything = _SHARE_READ | _SHARE_WRITE | _SHARE_DELETE
    file = api.open_file(path, _READ, everything, _OPEN_EXISTING)
    if not file or (content := _read(file)) is None or not content[0]:
        return None
    scope, _, leaf = content[1].partition("\\")
    if scope not in (LOCAL, GLOBAL):
        return None
    names = (Name(f"{each}\\{leaf}", each, leaf) for each in (GLOBAL, LOCAL))
    return next((name for name in names if path_of(name) == path), None)
