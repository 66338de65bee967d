"""How the wrapper waits for signals, and tells whether the command has got them too."""

from __future__ import annotations

import os
import selectors
import signal
import sys
from typing import Protocol

from ..._backends.posix.system import has_linux_features
from .guard import FROM_KEYBOARD


class Inbox(Protocol):
    """Hands out some signals, which the caller has blocked, one at a time."""

    def take(self, timeout: float | None) -> tuple[int, bool]:
        """The next signal, or 0 for none; and whether our whole process group got it."""

    def has(self, number: int) -> bool:
        """Whether this signal has come, and has not been taken."""

    def close(self) -> None: ...


def open_inbox(wanted: set[signal.Signals]) -> Inbox:
    if sys.platform == "linux" and has_linux_features():
        return _LinuxInbox(wanted)
    return _PortableInbox(wanted)


def is_in_foreground(fd: int) -> bool | None:
    """`None` if this is not our controlling terminal."""
    try:
        return os.tcgetpgrp(fd) == os.getpgrp()
    except OSError:
        return None


if sys.platform == "linux":

    class _LinuxInbox:
        """Asks the kernel who sent each signal."""

        def __init__(self, wanted: set[signal.Signals]) -> None:
            self._wanted = wanted

        def take(self, timeout: float | None) -> tuple[int, bool]:
            if timeout is None:
                info = signal.sigwaitinfo(self._wanted)
            elif (maybe := signal.sigtimedwait(self._wanted, timeout)) is None:
                return 0, False
            else:
                info = maybe
            number = info.si_signo
            # The kernel speaks for the terminal. It tells only the session's leader of a hang-up.
            is_hang_up = number == signal.SIGHUP and os.getsid(0) == os.getpid()
            return number, info.si_code > 0 and number != signal.SIGALRM and not is_hang_up

        def has(self, number: int) -> bool:
            return number in signal.sigpending()

        def close(self) -> None:
            pass


class _PortableInbox:
    """Catches the signals with handlers, which stay for good, and has to guess the sender.

    sigwait() won't do. On macOS it masks every other signal, so Ctrl-Z would stop the command but
    not the wrapper, and the shell would never get the terminal back.
    """

    def __init__(self, wanted: set[signal.Signals]) -> None:
        self._wanted = wanted
        self._caught: list[int] = []
        self._wakeups, self._sink = os.pipe()
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._wakeups, selectors.EVENT_READ)
        os.set_blocking(self._sink, False)
        signal.set_wakeup_fd(self._sink, warn_on_full_buffer=False)
        for number in wanted:
            signal.signal(number, lambda caught, _: self._caught.append(caught))

    def take(self, timeout: float | None) -> tuple[int, bool]:
        if not self._caught:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, self._wanted)
            if self._selector.select(timeout):
                os.read(self._wakeups, 256)
            signal.pthread_sigmask(signal.SIG_BLOCK, self._wanted)  # this runs due handlers too
        number = self._caught.pop(0) if self._caught else 0
        return number, number in FROM_KEYBOARD and any(map(is_in_foreground, (0, 1, 2)))

    def has(self, number: int) -> bool:
        return number in self._caught or number in signal.sigpending()

    def close(self) -> None:
        signal.set_wakeup_fd(-1)
        self._selector.close()
        os.close(self._wakeups)
        os.close(self._sink)
