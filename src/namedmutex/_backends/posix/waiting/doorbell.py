"""A thread's doorbell: the descriptors that its waits sleep on, behind one selector.

It listens to a datagram socket, which a releaser rings, and to a pidfd of each owner that it
waits for. All of this is a hint. Whatever fails here, the waiter's tick covers.
"""

from __future__ import annotations

import _thread
import os
import selectors
import sys
import time
import weakref
from collections.abc import Callable
from contextlib import suppress

from ...._runtime.green import unpatched
from ...._runtime.process import in_forked_child
from .. import _core
from .._core import ON_DISK

_BACKLOG = 10  # Linux drops a ring when net.unix.max_dgram_qlen are unread; this is its default

_local = unpatched(_thread, "_local")()
_all: weakref.WeakSet[Doorbell] = weakref.WeakSet()


def of_this_thread(linux_features: bool) -> Doorbell:
    bell: Doorbell | None = getattr(_local, "bell", None)
    if bell is None or not bell.is_open() or bell.linux_features != linux_features:
        bell = _local.bell = Doorbell(linux_features)
    return bell


class Doorbell:
    """The `Source` that all the waits of one thread share."""

    closed = True

    def __init__(self, linux_features: bool) -> None:
        self.linux_features = linux_features
        self.number = (
            int.from_bytes(os.urandom(8)) & ~ON_DISK | 2 | (0 if linux_features else ON_DISK)
        )
        self.listener: object = None
        # The latest socket. It shows whether the descriptors were closed behind our back.
        self._witness = _core.open_bell(0)
        self._selector: selectors.BaseSelector = unpatched(selectors, "DefaultSelector")()
        self._pid = os.getpid()
        self._socket: _core.File | None = None
        self._wakers: dict[int, Callable[[], None]] = {}
        self._watched: dict[int, tuple[_core.File, set[int]]] = {}  # token: pidfd, waiters' keys
        self.closed = False
        _all.add(self)

    def is_open(self) -> bool:
        if not self.closed and not self._witness.intact():
            self.close()
        return not self.closed

    def fileno(self) -> int:
        return self._selector.fileno()  # type: ignore[attr-defined, no-any-return, unused-ignore]

    def dispatch(self, timeout: float = 0) -> None:
        if not timeout and not self._watched and self._drain():
            return
        if not self.is_open():
            time.sleep(min(timeout, 0.001))
            return
        for key, _ in self._selector.select(timeout):
            if key.data:
                self._stop_watching(key.data)
            else:
                self._drain()

    def interrupt(self) -> None:
        _core.ring(self.number)

    def add(self, key: int, wake: Callable[[], None]) -> None:
        self._wakers[key] = wake
        if self._socket is None:
            socket = _core.open_bell(self.number)
            if self.number & ON_DISK:
                os.chmod(_core.bell_address(self.number), 0o666)
            self._register(socket, 0)
            self._socket = self._witness = socket

    def remove(self, key: int) -> None:
        self._wakers.pop(key, None)
        if self.number & ON_DISK and not self._wakers:  # keep no file while nobody waits
            self._unbind()

    def is_watching(self, token: int) -> bool:
        return token in self._watched

    def watch(self, key: int, token: int, pid: int) -> None:
        """Wake this waiter when the process ends."""
        if not self.linux_features:
            return
        if token in self._watched:
            self._watched[token][1].add(key)
            return
        try:
            pidfd = _core.open_pidfd(pid)
        except ProcessLookupError:
            self._wake(key)
            return
        self._register(pidfd, token)
        self._watched[token] = pidfd, {key}

    def unwatch(self, key: int, token: int) -> None:
        if watch := self._watched.get(token):
            watch[1].discard(key)
            if not watch[1]:
                self._stop_watching(token)

    def _wake(self, key: int) -> None:
        if wake := self._wakers.get(key):
            wake()

    def _drain(self) -> bool:
        """Return whether there was a ring."""
        if not self.is_open() or (socket := self._socket) is None:
            return False
        for count in range(_BACKLOG):
            try:
                self._wake(int.from_bytes(os.read(socket.fd, 8), sys.byteorder))
            except OSError:
                return count > 0
            if len(self._wakers) == 1:  # any further ring is for the same waiter, and can wait
                return True
        for key in list(self._wakers):  # the socket was full, so anyone's ring may be lost
            self._wake(key)
        return True

    def _stop_watching(self, token: int) -> None:
        if watch := self._watched.pop(token, None):
            for key in list(watch[1]):
                self._wake(key)
            self._unregister(watch[0])
            watch[0].close()

    def _register(self, file: _core.File, token: int) -> None:
        if file.fd in self._selector.get_map():  # left by a Ctrl-C; its file has closed itself
            self._selector.unregister(file.fd)
        self._selector.register(file.fd, selectors.EVENT_READ, token)

    def _unregister(self, file: _core.File) -> None:
        # A forked child shares the kernel's side of the selector, and must leave it alone.
        if self.is_open():
            self._selector.unregister(file.fd)

    def _unbind(self) -> None:
        if self._pid == os.getpid():
            _core.remove_bell(self.number)
        socket, self._socket = self._socket, None
        if socket is not None:
            self._unregister(socket)

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._wakers.clear()
            self._watched.clear()
            self._unbind()
            if self._witness.intact():
                with suppress(OSError):
                    self._selector.close()
            else:  # it would close a number that may now be someone else's
                _core.leak(self._selector)
            self._witness.close()

    def __del__(
        self,
        finalizing: Callable[[], bool] = sys.is_finalizing,
        leak: Callable[[object], None] = _core.leak,
    ) -> None:
        if not finalizing():
            self.close()
        elif not self.closed and not self._witness.intact():
            leak(self._selector)


@in_forked_child
def _close_the_parents() -> None:
    for bell in list(_all):
        bell.close()
