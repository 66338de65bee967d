"""The life of an object's file.

A descriptor with a shared `flock` is a handle, so the kernel counts handles for us, through
fork, exec and SIGKILL. Whoever wins the exclusive lock knows that no handle is left. Only then
is the file unlinked, and everyone checks, once it has a lock, that the name is still the file's.

A daemon may close its descriptors behind our back. `File.anchor` keeps the lock through that where
it can. Elsewhere the page is condemned before the unlink, and stays if it has a living owner.

A mutex that remembers also keeps its file while it is owned or abandoned. Whoever opens the name
next joins that same file, so there is no step at which a kill could lose the news.
"""

from __future__ import annotations

import errno
import fcntl
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Literal, TypeVar

from ...._runtime import process
from ...._values.errors import AccessDeniedError, InvalidHandleError, MutexError
from .. import _core
from ..page import layout, liveness
from ..system import has_linux_features, user_label

T = TypeVar("T")

_OPEN = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_YEAR = 365 * 24 * 3600


class Busy(Exception):
    """Another process is at work on the file. Start again. An argument shows how far it has got."""


class Unremovable(Exception):
    """Another user left a stale file in a sticky directory. `file` holds its exclusive lock."""

    def __init__(self, file: _core.File) -> None:
        self.file = file


class closing:
    """Takes over a descriptor for a `with` block."""

    def __init__(self, fd: int) -> None:
        self.file = _core.File(fd)

    def __enter__(self) -> _core.File:
        return self.file

    def __exit__(self, *_: object) -> None:
        self.file.close()


def directory(path: str, parent: int | None = None) -> closing:
    """Open a directory. Anything else, a symlink too, is `NotADirectoryError`."""
    try:
        return closing(os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent))
    except OSError as error:
        if error.errno in (errno.ELOOP, errno.EMLINK):
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), path) from None
        raise


def patiently(
    attempt: Callable[[], T], seconds: float, doing: Callable[[], str], remedy: str = ""
) -> T:
    """Repeat an attempt while it is `Busy`. `doing` completes "Another process has been …"."""
    start, late = time.monotonic(), 0
    progress: object = ()
    while True:
        try:
            return process.exclusively(attempt)
        except Busy as busy:
            if busy.args != progress:  # then it is not stopped
                start, late, progress = time.monotonic(), 0, busy.args
            waited = time.monotonic() - start
        late += waited > seconds
        if late > 1:  # the first time, it may be this process that was stopped
            raise MutexError(
                f"Another process has been {doing()} for {seconds:.0f} s. It may be stopped. "
                f"{remedy}".rstrip(),
                170,  # ERROR_BUSY
            )
        # At random, or two rivals of equal speed would give way to each other every time.
        time.sleep(min(waited / 2, 0.1) * os.urandom(1)[0] / 255)


def try_lock(fd: int, mode: int) -> bool:
    try:
        fcntl.flock(fd, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_linked(fd: int, path: str, parent: int | None = None) -> bool:
    try:
        return os.path.samestat(os.fstat(fd), os.lstat(path, dir_fd=parent))
    except FileNotFoundError:
        return False


def open_file(path: str) -> _core.File | None:
    """Open what is at the path, with no lock yet."""
    try:
        file = _core.File(os.open(path, _OPEN), path)
    except FileNotFoundError:
        return None
    except OSError as error:
        try:
            status = os.lstat(path)
        except FileNotFoundError:
            raise Busy from None
        except OSError:
            raise error from None
        if not stat.S_ISREG(status.st_mode):
            raise _not_a_file(path, status) from None
        if error.errno != errno.EACCES:
            raise
        if not status.st_size or os.access(path, os.R_OK | os.W_OK, effective_ids=True):
            raise Busy from None  # its creator had not set the permissions yet
        raise AccessDeniedError(
            f"{path} belongs to {user_label(status.st_uid)} and grants no access to "
            f"{user_label(os.geteuid())}. Its creator can allow it with security=."
        ) from None
    return file


def _not_a_file(path: str, status: os.stat_result) -> InvalidHandleError:
    return InvalidHandleError(
        f"{path} is not a regular file ({stat.filemode(status.st_mode)}, owned by "
        f"{user_label(status.st_uid)}). Remove it, or use another name."
    )


def join(file: _core.File, path: str) -> bool:
    """Turn an opened file into a handle. If it is stale, remove it and return false."""
    if try_lock(file.fd, fcntl.LOCK_EX):
        state, word = examine(file, path)
        if state == "stale":
            remove(file, path)
            return False
        if state == "abandoned":
            _clear_the_dead(file, word)
    lock(file, path, fcntl.LOCK_SH)
    return True


def examine(file: _core.File, path: str) -> tuple[Literal["owned", "abandoned", "stale"], int]:
    """With the exclusive lock won: whether the object lives on without a handle, and why.

    The number is the word of an abandoned one.
    """
    if not is_linked(file.fd, path):
        raise Busy
    suspect, is_remembered = file.condemn()
    if suspect and liveness.owns_without_descriptor(suspect, file):
        return "owned", 0
    if not is_remembered:
        return "stale", 0
    page = os.pread(file.fd, layout.SIZE, 0)
    word = layout.field(page, layout.WORD)
    if not word & ~layout.WAITERS:  # an owner without a handle has just released
        raise Busy
    token = word & layout.TOKEN
    had_a_handle = token != layout.field(page, layout.HANDLELESS)
    is_dead = not token or (had_a_handle and (token == suspect or liveness.is_anchored(token)))
    return ("abandoned", word) if is_dead or not liveness.is_alive(token, file) else ("owned", 0)


def remove(file: _core.File, path: str) -> None:
    """Destroy an object that `examine` has found to have no owner."""
    file.sweep()
    try:
        os.unlink(path)
    except PermissionError:
        _mark_dead(file)
        raise Unremovable(file) from None


def _clear_the_dead(file: _core.File, word: int) -> None:
    """Leave only the news. Later, a token of another boot or container could pass for alive."""
    file.sweep()
    os.pwrite(file.fd, bytes(layout.SIZE - layout.SLOTS), layout.SLOTS)
    page = _core.Page()
    try:
        page.map(file.fd, False)
        page.swap_if(layout.WORD, word, layout.ABANDONED)
    finally:
        page.unmap(True)


def remove_if_unused(path: str) -> None:
    """Do what the last close does."""
    with suppress(OSError):
        _core.File(os.open(path, _OPEN), path).close()


def rejoin(path: str, key: tuple[int, int], identity: bytes) -> _core.File | None:
    """Replace a lost handle. Return `None` if the path no longer leads to that object."""
    if (file := open_file(path)) is None:
        return None
    try:
        if file.key() == key:
            lock(file, path, fcntl.LOCK_SH)
            page = os.pread(file.fd, layout.SIZE, 0)
            if page[layout.IDENTITY] == identity and layout.read_header(page, path).kind:
                return file
    except BaseException:
        file.close()
        raise
    file.close()
    return None


def postdate(file: _core.File) -> None:
    """macOS deletes what lies in /tmp once all of its three times are three days old."""
    with suppress(OSError):  # only the file's owner may
        later = time.time() + _YEAR
        os.utime(file.fd, (later, later))


def _mark_dead(file: _core.File) -> None:
    """Whoever lost the exclusive lock to us takes the object for live, and may be about to join."""
    status = os.fstat(file.fd)
    if status.st_nlink == 1 and status.st_size == layout.SIZE:
        with suppress(MutexError):  # no page of ours
            layout.read_header(os.pread(file.fd, layout.SIZE, 0), "")
            os.pwrite(file.fd, layout.DEAD.to_bytes(4, sys.byteorder), layout.KIND)


def lock(file: _core.File, path: str, mode: int) -> None:
    """Lock what is still at the path, or else raise `Busy`."""
    if not try_lock(file.fd, mode) or not is_linked(file.fd, path):
        raise Busy


def check_regular(file: _core.File, path: str) -> os.stat_result:
    status = os.fstat(file.fd)
    if not stat.S_ISREG(status.st_mode):
        raise _not_a_file(path, status)
    return status


def fill(file: _core.File, page: bytearray) -> None:
    """Write the whole page, so that a full file system is an error now and no SIGBUS later."""
    if os.pwrite(file.fd, page, 0) != layout.SIZE:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@cache
def _has_proc() -> bool:
    return os.path.exists("/proc/self/fd")


def draft(path: str) -> tuple[_core.File, bool]:
    """A new, empty file that nobody else can join yet, and whether it has its name already."""
    if sys.platform == "linux" and has_linux_features() and _has_proc():
        try:
            fd = os.open(path[: path.rindex("/") + 1], os.O_RDWR | os.O_TMPFILE, 0o600)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EISDIR):
                raise
        else:
            return _core.File(fd, path), False
    try:
        file = _core.File(os.open(path, _OPEN | os.O_CREAT | os.O_EXCL, 0o600), path)
    except FileExistsError:
        raise Busy from None
    try:
        lock(file, path, fcntl.LOCK_EX)  # until then it looks stale, and another may remove it
    except Busy:
        file.close()
        raise
    return file, True


def publish(file: _core.File, path: str, has_name: bool) -> None:
    """Turn a filled draft into a handle that others can join."""
    if has_name:
        lock(file, path, fcntl.LOCK_SH)
        return
    fcntl.flock(file.fd, fcntl.LOCK_SH)
    try:
        file.link()
    except FileExistsError:
        raise Busy from None
    except FileNotFoundError:  # after a chroot, say
        _has_proc.cache_clear()
        raise Busy from None


def anonymous() -> _core.File:
    """An empty file that has no name."""
    if sys.platform == "linux" and has_linux_features() and hasattr(os, "memfd_create"):
        return _core.File(os.memfd_create("namedmutex"))
    import tempfile

    with tempfile.TemporaryFile() as temporary:
        return _core.File(os.dup(temporary.fileno()))
