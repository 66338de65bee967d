"""The guard: the command's parent, which outlives a killed wrapper for long enough to end it."""

from __future__ import annotations

import os
import selectors
import signal
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NoReturn

from ..._backends.posix.page.pinning import unpin
from ..command import Command
from ..locks import Lock
from .descendants import Descendants
from .launch import launch

# An order is one byte: a signal's number, perhaps with this bit. The end of the pipe means "kill".
TO_GROUP = 0x80  # the terminal sent it to the wrapper's whole group
# The guard reports a line with the command's pid, and then its exit code, negative for a signal.
# Or it reports only this and a reason.
FAILED = "failed: "

FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT, signal.SIGWINCH)
GRACE = 10.0  # seconds from SIGTERM to SIGKILL, for what a killed command leaves running
_AFTER_A_KEY = 1.0  # seconds before that SIGTERM, for those that got Ctrl-C themselves
_POLL = 0.02


class _WrapperGone(Exception):
    """The `run` process has died."""


def serve(
    command: Command,
    mask: Iterable[int],
    orders: int,
    reports: int,
    pins: list[int | None],
    locks: list[Lock],
) -> NoReturn:
    """The whole life of the forked guard. `mask` is the command's signal mask."""
    fds = [pin for pin in pins if pin is not None]
    try:
        signal.pthread_sigmask(signal.SIG_SETMASK, signal.valid_signals() - {signal.SIGCHLD})
        for fd in fds:
            os.set_inheritable(fd, command.inherits_mutex)
        try:
            guard = _Guard(command, mask, orders)
        except OSError as error:
            report = f"{FAILED}{error.strerror}"
        else:
            report = str(guard.watch(reports, keeps_mutex=None not in pins))
        for fd in fds:
            unpin(fd)  # were the wrapper killed now, a daemon's copy would hold on for good
        os.write(reports, report.encode())
    except (_WrapperGone, BrokenPipeError):
        for fd in fds:
            os.close(fd)
        for lock in locks:
            lock.close()  # this may be the last handle
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(0)


class _Guard:
    """The command's parent, which ends the command if the wrapper dies."""

    def __init__(self, command: Command, mask: Iterable[int], orders: int) -> None:
        self._orders = orders
        self._group = os.getpgrp()
        self._code: int | None = None
        self._descendants = Descendants()
        self._selector = selectors.DefaultSelector()
        news, news_sink = os.pipe()
        os.set_blocking(news_sink, False)
        signal.set_wakeup_fd(news_sink, warn_on_full_buffer=False)
        for fd in (orders, news):
            self._selector.register(fd, selectors.EVENT_READ)
        self._pid = launch(command, mask)

    def watch(self, reports: int, keeps_mutex: bool) -> int:
        """Wait for the command's end, and return its exit code."""
        try:
            os.write(reports, b"%d\n" % self._pid)
            os.setsid()
            for number in signal.sigpending().intersection(FROM_KEYBOARD):
                self._pass_on(number)  # it may have come before the command was there
            if not keeps_mutex:
                self._descendants.get_ready()
            while True:
                if self._code is not None:
                    break
                self._listen(None)
            if self._code < 0:
                self._end_the_rest(by_key=-self._code in FROM_KEYBOARD)
        except BaseException:
            if self._code is None:
                self._pass_on(signal.SIGSTOP)  # finding the others takes a moment
                self._descendants.kill(self._pid)
            else:
                self._descendants.kill()
            raise
        return self._code

    def _listen(self, timeout: float | None) -> None:
        for key, _ in self._selector.select(timeout):
            data = os.read(key.fd, 256)
            if key.fd != self._orders:
                continue
            if not data:
                raise _WrapperGone
            for order in data:
                if not (order & TO_GROUP and self._is_in_group()):
                    self._descendants.remember()
                    self._pass_on(order & ~TO_GROUP)
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:  # adopted orphans too
                if ended[0] == self._pid and self._code is None:
                    self._code = os.waitstatus_to_exitcode(ended[1])

    def _is_in_group(self) -> bool:
        try:
            return os.getpgid(self._pid) == self._group
        except OSError:
            return True

    def _pass_on(self, number: int) -> None:
        if self._code is None:  # until we reap the command, its pid can be nobody else's
            with suppress(OSError):
                os.kill(self._pid, number)

    def _end_the_rest(self, by_key: bool) -> None:
        """A killed shell leaves its pipeline running, which must not outlast the mutex."""
        if by_key:
            self._linger(_AFTER_A_KEY)
        self._descendants.send(signal.SIGTERM)
        self._descendants.send(signal.SIGCONT)
        self._linger(GRACE)
        self._descendants.kill()

    def _linger(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._descendants.remain() and time.monotonic() < deadline:
            self._listen(_POLL)
