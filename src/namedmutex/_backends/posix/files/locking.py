"""The lock that flock(1) and filelock take on a user's file."""

from __future__ import annotations

import errno
import fcntl
import os
from contextlib import suppress

from ...._runtime import process
from .. import _core

_FLAGS = os.O_NONBLOCK | os.O_NOCTTY | os.O_CLOEXEC


class LockedFile:
    """A file that this process has locked. A forked child has no share in the lock."""

    __slots__ = ("_file",)

    def __init__(self, file: _core.File) -> None:
        self._file = file

    def fileno(self) -> int:
        return self._file.fd

    @property
    def closed(self) -> bool:
        return self._file.closed

    def close(self) -> None:
        # A child that is about to call exec may still have a copy of the file descriptor.
        if self._file.intact():
            fcntl.flock(self._file.fd, fcntl.LOCK_UN)
        self._file.close()


def try_lock_file(path: str, mode: int | None, shared: bool = False) -> LockedFile | None:
    while True:
        file = process.exclusively(_open, path, mode)
        try:
            fcntl.flock(file.fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            if _is_still_at(path, file):
                return LockedFile(file)
        except BaseException as error:
            file.close()
            if isinstance(error, (BlockingIOError, PermissionError)):  # SMB says EACCES
                return None
            if isinstance(error, OSError) and error.errno == errno.ENOSYS:
                # Callers of filelock look for the last words.
                raise NotImplementedError(
                    f"The file system of {path!r} has no flock. Move the file, or import filelock "
                    "itself and use SoftFileLock instead."
                ) from error
            raise
        file.close()


def _open(path: str, mode: int | None) -> _core.File:
    try:
        file = _core.File(_open_existing(path))
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
        try:  # O_EXCL creates nothing through a link, which another user may have planted
            flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | _FLAGS
            file = _core.File(os.open(path, flags, 0o666 if mode is None else mode))
        except FileExistsError:
            if os.path.islink(path) and not os.path.exists(path):
                raise FileNotFoundError(errno.ENOENT, "The link leads nowhere", path) from None
            return _open(path, mode)
        if mode is not None:  # the umask has narrowed it
            with suppress(OSError):  # the file system has no permissions
                os.fchmod(file.fd, mode)
    file.close_at_fork = True
    return file


def _open_existing(path: str) -> int:
    try:
        return os.open(path, os.O_RDWR | _FLAGS)  # NFS locks only what is open for writing
    except OSError as error:
        # flock(1) locks a directory too, and filelock doesn't. A last slash asks for that.
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS) and path[-1:] != "/":
            raise
        return os.open(path, os.O_RDONLY | _FLAGS)


def _is_still_at(path: str, file: _core.File) -> bool:
    """Whether the last holder has not removed the file. A lock on that would keep nobody out."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return False
    return (status.st_dev, status.st_ino) == file.key()
