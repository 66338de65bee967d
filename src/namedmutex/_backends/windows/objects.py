"""What the kernel can tell about an object. Nothing here changes one."""

from __future__ import annotations

import ctypes
import os
import struct
from collections.abc import Iterator
from ctypes import byref, c_size_t, c_void_p
from typing import NamedTuple

from ..._values.access import SYNCHRONIZE
from . import api

GLOBAL_DIRECTORY = "\\BaseNamedObjects"
_BASIC, _NAME, _TYPE = range(3)
_DIRECTORY_QUERY = 0x1
_MOST_WALKS = 5


class State(NamedTuple):
    """What the kernel says of a mutex."""

    owned: bool
    by_this_thread: bool
    abandoned: bool
    owner: tuple[int, int] | None  # process and thread; Wine does not tell


def _basics(handle: c_void_p) -> tuple[int, int]:
    facts = (api.DWORD * 14)()  # PUBLIC_OBJECT_BASIC_INFORMATION
    api.NtQueryObject(handle, _BASIC, facts, ctypes.sizeof(facts), None)
    return facts[1], facts[2]


def granted_access(handle: c_void_p) -> int:
    return _basics(handle)[0]


def handle_count(handle: c_void_p) -> int:
    """How many handles the object has, in all processes."""
    return _basics(handle)[1]


def _text(handle: c_void_p, kind: int) -> str:
    buffer = (c_size_t * 512)()
    if api.NtQueryObject(handle, kind, buffer, ctypes.sizeof(buffer), None) < 0:
        return ""
    return str(api.UnicodeString.from_buffer(buffer))


def mutex_path(handle: c_void_p) -> str | None:
    """The kernel's name of a mutex, or `None` if the handle is anything else."""
    # The type comes first: asking for the name of a pipe can block.
    return _text(handle, _NAME) if _text(handle, _TYPE) == "Mutant" else None


def state_of(mutex: c_void_p) -> State | None:
    """`None` if neither the handle nor the descriptor grants the right to ask."""
    handle = api.duplicate(mutex, api.MUTANT_QUERY_STATE)
    basics = ctypes.create_string_buffer(8)
    if not handle or api.NtQueryMutant(handle, 0, basics, len(basics), None) < 0:
        return None
    count, by_this_thread, abandoned = struct.unpack_from("i??", basics)
    ids = (c_size_t * 2)()
    is_told = count < 1 and api.NtQueryMutant(handle, 1, ids, ctypes.sizeof(ids), None) >= 0
    owner = (ids[0], ids[1]) if is_told and ids[0] else None
    return State(count < 1, by_this_thread, abandoned, owner)


def is_running(pid: int) -> bool:
    """If in doubt, it is."""
    if process := api.OpenProcess(SYNCHRONIZE, False, pid):
        return bool(api.WaitForSingleObject(process, 0) != 0)
    return api.last_error() == 5


def local_directory() -> str:
    """Where `Local\\` names are. For services that is the global directory."""
    session = api.DWORD()
    api.ProcessIdToSessionId(os.getpid(), byref(session))
    return f"\\Sessions\\{session.value}{GLOBAL_DIRECTORY}" if session.value else GLOBAL_DIRECTORY


class _ObjectAttributes(ctypes.Structure):
    """OBJECT_ATTRIBUTES."""

    _fields_ = (
        ("length", api.DWORD),
        ("root", api.HANDLE),
        ("name", ctypes.POINTER(api.UnicodeString)),
        ("attributes", api.DWORD),
        ("security", api.POINTER * 2),
    )


def entries(path: str) -> Iterator[tuple[str, str]]:
    """The name and type of each object in one of the kernel's directories."""
    text = ctypes.create_unicode_buffer(path)
    name = api.UnicodeString(len(path) * 2, len(path) * 2, ctypes.addressof(text))
    attributes = _ObjectAttributes(ctypes.sizeof(_ObjectAttributes), None, ctypes.pointer(name))
    directory = api.Owned()
    if api.NtOpenDirectoryObject(byref(directory), _DIRECTORY_QUERY, byref(attributes)) < 0:
        return
    buffer, position = (c_size_t * 0x4100)(), api.DWORD()  # room for the longest name
    entry = (api.UnicodeString * 2).from_buffer(buffer)
    arguments = directory, buffer, ctypes.sizeof(buffer), True, False, byref(position), None
    # Entries are read by index, so one is skipped when an earlier one goes. Hence the repeats.
    seen: set[str] = set()
    for _ in range(_MOST_WALKS):
        position.value, known = 0, len(seen)
        while api.NtQueryDirectoryObject(*arguments) == 0:
            if (leaf := str(entry[0])) not in seen:
                seen.add(leaf)
                yield leaf, str(entry[1])
        if len(seen) == known:
            return
