"""Looking at the objects in a directory, and removing what crashes left there.

Only `flock` tells whether a file has a handle, and asking takes the exclusive lock of one that
has none. So a look keeps the rule of every handle: whoever finds a file unused removes it, as its
last user may have been trying to just then. A remembered abandonment stays. The page is never
touched through a mapping.
"""

from __future__ import annotations

import errno
import fcntl
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from ...._runtime import process
from ...._values.access import MAXIMUM_ALLOWED, Access, Descriptor
from ...._values.errors import AccessDeniedError, MutexError
from ...._values.names import GLOBAL, LOCAL, Name
from ...interface import ObjectInfo
from .. import _core
from ..page import layout, liveness, lock
from ..security import descriptors
from ..system import translate, user_label
from ..waiting import waiters
from . import handles, lifetime, namespaces, paths

_OBJECT = paths.PREFIX + "[0-9a-f]{40}"
_USER_DIRECTORY = paths.PREFIX + "user-([0-9]+)"
_BELL = paths.PREFIX + "bell-[0-9a-f]{16}"

_Finding = Literal["live", "remembered", "removed"]


def survey(location: str | None) -> list[ObjectInfo]:
    base, user = paths.base_directory(location), os.geteuid()
    handles.recover_all()
    with _reporting(f"list the mutexes in {base}"):
        found = _matches(base, _OBJECT)
        paths.secure_user_directory(base, user, False)
        with suppress(FileNotFoundError):
            found += _matches(paths.user_directory(base, user), _OBJECT)
        return _look_at_all(found, base, user)


def survey_others(location: str | None) -> dict[str, list[ObjectInfo]]:
    base = paths.base_directory(location)
    with _reporting(f"list the mutexes in {base}"):
        return dict(_others_in(base))


def _others_in(base: str) -> Iterator[tuple[str, list[ObjectInfo]]]:
    for directory in _user_directories(base):
        if (user := int(directory.rpartition("-")[2])) != os.geteuid():
            with suppress(FileNotFoundError):
                found = _look_at_all(_matches(directory, _OBJECT), base, user)
                yield user_label(user).removeprefix("user "), found


def _look_at_all(found: list[str], base: str, user: int) -> list[ObjectInfo]:
    object_infos = []
    for path in found:
        with _opened(path) as file:
            finding = file and process.exclusively(_probe, file, path)
            if file is not None and finding in ("live", "remembered"):
                object_infos.append(_look(file, path, base, user, finding == "live"))
    return [info for info in object_infos if info is not None]


def clean(location: str | None, forget: bool = False) -> list[str]:
    base = paths.base_directory(location)
    removed = []
    handles.recover_all()
    with _reporting(f"clean {base}"):
        for directory in (base, *_user_directories(base)):
            for path in _matches(directory, _OBJECT):
                removed += _clean_object(path, forget)
        removed += namespaces.clean(base)
        # All locations share the sockets' directory. Another location's share of it is what
        # its waiter tables name.
        if location is None and not _core.setting("NAMEDMUTEX_DIR"):
            removed += remove_dead_bells(os.path.dirname(_bell_path(1)))
    return removed


@contextmanager
def _reporting(doing: str) -> Iterator[None]:
    try:
        yield
    except MutexError:
        raise
    except OSError as error:
        raise translate(error, doing) from error


def _matches(directory: str, pattern: str) -> list[str]:
    names = sorted(os.listdir(directory))
    return [f"{directory}/{name}" for name in names if re.fullmatch(pattern, name)]


def _user_directories(base: str) -> Iterator[str]:
    """The caller's own, or for root everyone's."""
    for path in _matches(base, _USER_DIRECTORY):
        with suppress(FileNotFoundError):
            status = os.lstat(path)
            is_genuine = path == paths.user_directory(base, status.st_uid)
            if stat.S_ISDIR(status.st_mode) and is_genuine and os.geteuid() in (0, status.st_uid):
                yield path


@contextmanager
def _opened(path: str) -> Iterator[_core.File | None]:
    """The file, with no lock, or `None` if it is gone, forbidden or not a regular file."""
    file = None
    try:
        try:
            file = lifetime.open_file(path)
        except lifetime.Busy:
            pass
        except OSError as error:  # any user can put an odd file there, which must hide no other
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EROFS):
                raise
        is_regular = file is not None and stat.S_ISREG(os.fstat(file.fd).st_mode)
        yield file if is_regular else None
    finally:
        if file is not None:
            file.close()  # which removes it, if the last handle went while we had a lock


def _probe(file: _core.File, path: str, forget: bool = False) -> _Finding | None:
    """Remove the file if it is stale. Return what became of it, or `None` if that is unknown."""
    # No shared lock: for that moment we would be a handle, and a creator would join a dead object.
    if not lifetime.try_lock(file.fd, fcntl.LOCK_EX):
        return "live" if lifetime.is_linked(file.fd, path) else None
    try:
        state, _ = lifetime.examine(file, path)
        if state == "owned":
            return "live"
        if state == "abandoned" and not forget:
            # Whoever lost the exclusive lock to us joins unaware that the owner is dead.
            os.pwrite(file.fd, layout.ABANDONED.to_bytes(8, sys.byteorder), layout.WORD)
            return "remembered"
        lifetime.remove(file, path)
        return "removed"
    except (lifetime.Busy, lifetime.Unremovable):
        return None
    finally:
        fcntl.flock(file.fd, fcntl.LOCK_UN)


def _read(file: _core.File) -> bytes:
    return os.pread(file.fd, layout.SIZE, 0).ljust(layout.SIZE, b"\0")


def _look(file: _core.File, path: str, base: str, user: int, is_live: bool) -> ObjectInfo | None:
    page = _read(file)
    try:
        header = layout.read_header(page, path)
    except MutexError:  # damaged, or of a later release: not even its name can be read
        return None
    scope, _, leaf = header.name.partition("\\")
    if header.kind != layout.MUTEX or scope not in (LOCAL, GLOBAL):
        return None
    if path != paths.object_path(base, Name(header.name, scope, leaf), user):
        return None  # whoever opens that name does not get this file

    descriptor: Descriptor | None
    try:
        descriptor = descriptors.current_descriptor(file.fd, path)
        if not descriptors.check_access(descriptor, MAXIMUM_ALLOWED, path) & Access.READ_CONTROL:
            descriptor = None
    except AccessDeniedError:
        return None
    except MutexError:
        descriptor = None

    if not is_live:
        return ObjectInfo(header.name, "abandoned", None, 0, descriptor)
    page, token = _find_owner(file, page)
    count = sum(_still_waits(w, file) for w in waiters.read_table(page[layout.SLOTS :]))
    if token:
        notes = (layout.NOTE_TOKEN, layout.NOTE_THREAD, layout.NOTE_SINCE)
        owner = lock.describe(token, *(layout.field(page, offset) for offset in notes))
        return ObjectInfo(header.name, "owned", owner, count, descriptor)
    if layout.field(page, layout.WORD) & (layout.TOKEN | layout.ABANDONED):
        return ObjectInfo(header.name, "abandoned", None, count, descriptor)
    return ObjectInfo(header.name, "free", None, count, descriptor)


def _find_owner(file: _core.File, page: bytes) -> tuple[bytes, int]:
    """A copy of the page, and the token of its living owner or 0."""
    token = layout.field(page, layout.WORD) & layout.TOKEN
    while token and not liveness.is_alive(token, file):
        page = _read(file)  # it may have released and left since the copy was made
        judged, token = token, layout.field(page, layout.WORD) & layout.TOKEN
        if token == judged:
            return page, 0
    return page, token


def _still_waits(waiter: waiters.Waiter, file: _core.File) -> bool:
    """A stopped waiter counts. One that can't be judged counts only while it reports in."""
    token = waiter.token & layout.TOKEN
    if token & liveness.LEASED or liveness.visible_pid(token):
        return liveness.is_alive(token, file)
    return waiter.present


def _clean_object(path: str, forget: bool) -> list[str]:
    with _opened(path) as file:
        if file is None:
            return []
        table = waiters.read_table(_read(file)[layout.SLOTS :])
        bells = (_bell_path(waiter.bell) for waiter in table if waiter.bell & _core.ON_DISK)
        removed = list(filter(_remove_if_dead, bells))
        finding = process.exclusively(_probe, file, path, forget)
        return [*removed, path] if finding == "removed" else removed


def _bell_path(number: int) -> str:
    return os.fsdecode(_core.bell_address(number))


def remove_dead_bells(directory: str) -> list[str]:
    """Remove the sockets of killed waiters, also those that no waiter table names any more."""
    try:
        return [path for path in _matches(directory, _BELL) if _remove_if_dead(path)]
    except (FileNotFoundError, PermissionError):
        return []


def _remove_if_dead(bell: str) -> bool:
    import socket

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe, suppress(OSError):
        try:
            if stat.S_ISSOCK(os.lstat(bell).st_mode):
                probe.connect(bell)  # sends nothing
        except ConnectionRefusedError:
            os.unlink(bell)
            return True
    return False
