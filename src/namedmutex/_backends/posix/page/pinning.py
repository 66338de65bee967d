"""An ownership that outlasts its process, for as long as other processes keep a descriptor."""

from __future__ import annotations

import fcntl
import os
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from ...interface import Lock
from . import liveness
from .lock import PageLock

_FIRST_SPARE = 10  # shell scripts redirect the descriptors below it


@contextmanager
def pinned(lock: Lock) -> Iterator[int | None]:
    """Share this process's lease with a read-only descriptor.

    Should the process die as the owner, the mutex exists and stays owned until the last copy of
    the descriptor is closed. After the block, copies mean nothing. Without a lease there is no
    descriptor.
    """
    with ExitStack() as stack:
        fd = None
        if isinstance(lock, PageLock) and lock.attach() & liveness.LEASED:
            with suppress(OSError):
                fd = _pin(lock, stack)
        yield fd


@contextmanager
def pinned_file(locked: int) -> Iterator[int | None]:
    """The same for a file that this process has locked with `flock`."""
    fd = fcntl.fcntl(locked, fcntl.F_DUPFD_CLOEXEC, _FIRST_SPARE)
    try:
        yield fd
    finally:
        os.close(fd)


def unpin(fd: int) -> None:
    """Make all copies of the descriptor mean nothing. A living owner still has its own lease."""
    _set_lease(fd, fcntl.F_UNLCK, 0, 0)
    fcntl.flock(fd, fcntl.LOCK_UN)


def _set_lease(fd: int, kind: int, start: int, length: int) -> None:
    if sys.platform == "linux":
        request = struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0)
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, request)


def _pin(lock: PageLock, stack: ExitStack) -> int:
    route = f"/proc/self/fd/{lock.open_file().fd}"
    with open(route, "rb", buffering=0) as file:
        fd = fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, _FIRST_SPARE)
    stack.callback(os.close, fd)
    fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    stack.callback(unpin, fd)
    _set_lease(fd, fcntl.F_RDLCK, liveness.lease_offset(lock.token), 1)
    return fd
