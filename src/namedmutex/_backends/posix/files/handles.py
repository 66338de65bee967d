"""Handles. A process has one descriptor and one mapping per object, however many handles."""

from __future__ import annotations

import atexit
import fcntl
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...._runtime import process
from ...._values.access import Descriptor
from ...._values.errors import InvalidHandleError
from ...interface import Request
from .. import _core
from ..page import layout
from ..page.lock import PageLock
from ..security import descriptors, revision
from ..system import translate
from ..waiting import waiters
from . import lifetime, namespaces

Key = tuple[int, int]  # device and inode; our descriptor or mapping keeps them from being reused

_locks: dict[Key, PageLock] = {}
_by_path: dict[str, PageLock] = {}
_private: set[Key] = set()  # unnamed objects that no other process can have
_inheritable_fds: set[int] = set()

os.register_at_fork(before=_private.clear)


def key_of(status: os.stat_result) -> Key:
    return status.st_dev, status.st_ino


def in_use(key: Key) -> PageLock | None:
    """This process's lock for the file, if it has a handle of it."""
    lock = _locks.get(key)
    if lock is not None and not lock.file.closed:
        with suppress(InvalidHandleError):
            lock.open_file()
            return lock
    return None


def recover_all() -> None:
    """Replace the descriptors that were closed behind our back, so that none looks unused."""
    for key in list(_locks):
        in_use(key)


def lock_for(key: Key, file: _core.File, path: str | None, identity: bytes, label: str) -> PageLock:
    """The lock for a file that was just joined. A former owner here finds its ownership again."""
    lock = _locks.get(key)
    if lock is None or lock.identity != identity:
        forget_former(key)
        return PageLock(file, path, identity, label)
    lock.use_file(file)
    if lock.token:
        lock.swap_if(layout.HANDLELESS, lock.token, 0)
    return lock


def forget_former(key: Key) -> None:
    """The file now holds a new object. An owner of the old one must not release that one."""
    if (lock := _locks.get(key)) is not None:
        _retire(key, lock, True)


def check_path(path: str, key: Key | None) -> None:
    """Notice when a name no longer leads to the object that this process has under it."""
    lock = _by_path.get(path)
    if lock is not None and (key is None or lock is not _locks.get(key)):
        lock.report_if_deleted()


@atexit.register
def _report_deleted_files() -> None:
    for lock in list(_by_path.values()):
        lock.report_if_deleted()


def is_ours(number: int, key: Key) -> bool:
    """Whether a handle of this process already uses this descriptor."""
    lock = in_use(key)
    return number in _inheritable_fds or (lock is not None and lock.file.fd == number)


def mark_private(key: Key) -> None:
    _private.add(key)


class FileHandle:
    """The `BackendHandle` of this backend."""

    __slots__ = ("_counted", "_inheritable_fd", "_key", "_request", "access", "created", "lock")

    def __init__(
        self, key: Key, lock: PageLock, request: Request, access: int, created: bool
    ) -> None:
        self._counted = False
        self._key = key
        self._request = request
        self._inheritable_fd: _core.File | None = None  # the descriptor that children inherit
        self.lock = lock
        self.access = access
        self.created = created
        lock.use_file(lock.file)
        _locks[key] = lock
        if lock.path is not None:
            _by_path[lock.path] = lock
        lock.on_idle = None
        lock.handles += 1
        self._counted = True
        if request.inheritable:
            try:
                self.inheritable = True
            except BaseException:
                self.close()
                raise

    @property
    def inheritable(self) -> bool:
        return self._inheritable_fd is not None

    @inheritable.setter
    def inheritable(self, value: bool) -> None:
        if not value:
            if self._inheritable_fd is not None:
                _inheritable_fds.discard(self._inheritable_fd.fd)
                self._inheritable_fd.close()
            self._inheritable_fd = None
        elif self._inheritable_fd is None:
            try:
                # Not 0, 1 or 2, which a child's redirections would overwrite.
                fd = fcntl.fcntl(self._file().fd, fcntl.F_DUPFD, 3)
            except OSError as error:
                raise translate(error, f"make {self.lock.label} inheritable") from error
            self.keep_inheritable(fd)

    def keep_inheritable(self, fd: int) -> None:
        """Take over an inheritable descriptor of the object."""
        self._inheritable_fd = _core.File(fd, self.lock.path)
        _inheritable_fds.add(fd)
        _private.discard(self._key)

    def _file(self) -> _core.File:
        return self.lock.open_file()

    def get_security(self) -> Descriptor:
        fd = self._file().fd
        page = os.pread(fd, layout.SIZE, 0)
        layout.read_header(page, self.lock.label)
        return descriptors.current_descriptor(fd, self.lock.label, page)

    def set_security(self, descriptor: Descriptor) -> None:
        revision.revise(self.lock, descriptor, self._request.name)

    def duplicate(self, access: int, inheritable: bool) -> FileHandle:
        if access & ~self.access:
            access = descriptors.check_access(self.get_security(), access, self.lock.label)
        request = self._request._replace(inheritable=inheritable)
        return process.exclusively(self._duplicate, request, access)

    def _duplicate(self, request: Request, access: int) -> FileHandle:
        self._file()
        return FileHandle(self._key, self.lock, request, access, False)

    def recipe(self) -> Request:
        return self._request._replace(
            access=self.access,
            create=True,
            descriptor=self.get_security(),
            inheritable=False,
            initial=None,
        )

    def export(self) -> tuple[int, str]:
        _private.discard(self._key)
        if self._inheritable_fd is not None and not self._inheritable_fd.intact():
            self._file()
            self.inheritable = False
            self.inheritable = True
        return (self._inheritable_fd or self._file()).fd, self.lock.identity.hex()

    def close(self) -> None:
        lock = self.lock
        if self._inheritable_fd is not None:
            self.inheritable = False
        if lock.handles == 1:
            lock.report_if_deleted()
        lock.handles -= self._counted
        self._counted = False
        if lock.handles:
            return
        if lock.owner is not None:  # or it would pass for an owner that lost its descriptor
            lock.store(layout.HANDLELESS, lock.token)
        if lock.token and lock.path is None:  # a named object's last closer sees to this
            waiters.sweep(lock.read(layout.SLOTS, layout.SIZE - layout.SLOTS))
        # An owner keeps its mapping, and so its lease, for as long as the object may live on.
        lock.on_idle = partial(_retire_after_release, self._key, lock)
        lock.unmap(False)  # before the close: without a lease, it may pin the handle's lock
        destroyed = lock.file.close() or self._key in _private
        if destroyed and lock.owner is not None:
            lock.release(lock.owner, True)  # if the file could not be removed, one may just join it
        _retire(self._key, lock, destroyed)
        if self._request.bounds is not None and self._request.location is not None:
            namespaces.tidy(os.path.dirname(self._request.location))

    def _close_if_lost(self) -> None:
        """Ctrl-C can lose a handle on its way to the front end, which keeps those of an owner."""
        lock, acquisition = self.lock, self._request.initial
        if lock.state is None and self.created and acquisition is not None:
            lock.release(acquisition.owner, False)
        if lock.state is None or lock.owner is None:
            self.close()

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if getattr(self, "_counted", False) and not finalizing():
            process.exclusively_later(self._close_if_lost)


def _retire_after_release(key: Key, lock: PageLock) -> None:
    """An owner without a handle has released. A mutex that remembers was kept just for it."""
    was_kept = not lock.handles and lock.token and lock.load(layout.REMEMBERS)
    _retire(key, lock, False)
    if was_kept and lock.path is not None:
        lifetime.remove_if_unused(lock.path)


def _retire(key: Key, lock: PageLock, destroyed: bool) -> None:
    if lock.handles or not lock.unmap(destroyed):
        return
    if _locks.get(key) is lock:
        del _locks[key]
        _private.discard(key)
    if lock.path is not None and _by_path.get(lock.path) is lock:
        del _by_path[lock.path]
    lock.on_idle = lock.state = None


@process.in_forked_child
def _forget_the_parents_ownership() -> None:
    for key, lock in list(_locks.items()):
        if not lock.token:  # under qemu-user the parent's mapping is here, and keeps its lease
            lock.unmap(True)
        _retire(key, lock, True)
