"""Running a command on POSIX.

    wrapper     owns the mutex, and is the process that the user started
      guard     in a session of its own, so that no signal for the job reaches it
        command in the wrapper's process group, so that job control sees one job

No process can act on its own SIGKILL. So the wrapper and the guard watch each other, and the one
that is left kills the command and all that it started. On Linux all three share the lease, and
so the mutex stays owned until that is done.
"""

from __future__ import annotations

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NoReturn, Self

from ..._backends.posix.page.pinning import pinned, pinned_file
from .. import exits
from ..command import CHECK_EVERY, CannotExecute, Command, Killed
from ..locks import Lock
from . import guard
from .descendants import Descendants
from .guard import TO_GROUP
from .inbox import Inbox, is_in_foreground, open_inbox
from .launch import arguments_of

SUPERUSER = "user:0"
LOCAL_MEANS_THIS_USER = True

_FORWARDED = (
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
    signal.SIGWINCH,
)
_ABOUT_THE_GUARD = (signal.SIGCHLD, signal.SIGCONT)


class _Interrupted(BaseException):
    """A signal came before the command started."""


def program_of(command: Command) -> str:
    return arguments_of(command)[0]


def is_watched() -> bool:
    """Whether stderr is a terminal, and this is no background job of it."""
    return os.isatty(2) and is_in_foreground(2) is not False


class Supervisor:
    """Handles this process's signals from the start of the block, and for good."""

    def __init__(self) -> None:
        # What `nohup` or a shell's `&` made us ignore, the command ignores too.
        self._signals = {s for s in _FORWARDED if signal.getsignal(s) != signal.SIG_IGN}
        self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        self._committed = False
        self._fatal = 0  # the signal to die of, once everything is closed
        self._locks: list[Lock] = []
        self._pins: list[int | None] = []  # `None` for a lock that ends with the wrapper
        self._orders: int | None = None  # the pipe to the guard

    def __enter__(self) -> Self:
        for number in self._signals:
            signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._fatal:
            _die_of(self._fatal)

    def _on_signal(self, number: int, _: object) -> None:
        if self._committed:  # another thread took it, since this one blocks it
            self._forward(number)
        elif number != signal.SIGWINCH:
            self._fatal = number
            raise _Interrupted

    @contextmanager
    def covering(self, locks: list[Lock]) -> Iterator[None]:
        """Prepare for the wrapper's death, once the locks are held."""
        self._locks = locks
        with ExitStack() as stack:
            for lock in locks:
                pins = [pinned(handle.backend_handle.lock) for handle in lock.handles()]
                pins += map(pinned_file, lock.descriptors())
                self._pins += map(stack.enter_context, pins)
            yield

    def commit(self) -> None:
        """From here on, signals are the command's."""
        # On some systems a signal that has no handler is dropped even while it is blocked.
        for number in _ABOUT_THE_GUARD:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_BLOCK, {*self._signals, *_ABOUT_THE_GUARD})
        self._committed = True
        if self._fatal:  # it struck in a finalizer, which swallows exceptions
            raise _Interrupted

    def execute(self, command: Command) -> int:
        handles = [handle for lock in self._locks for handle in lock.handles()]
        lifelines = {handle.strategy.lifeline(handle) for handle in handles}
        try:
            descendants = Descendants()
            # The server frees the mutex when this socket ends, and a fork closes the original.
            sockets = [os.dup(fd) for fd in lifelines if fd is not None]
            their_orders, orders = os.pipe()
            reports, their_reports = os.pipe()
            # The guard uses nothing that a backend's thread could have locked.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()
        except OSError as error:
            raise CannotExecute(error.strerror) from None
        if not pid:
            os.close(orders)
            os.close(reports)
            guard.serve(command, self._mask, their_orders, their_reports, self._pins, self._locks)
        for fd in (their_orders, their_reports, *sockets):
            os.close(fd)
        self._orders = orders
        too_early = signal.sigpending()  # for the command to have got them with its group
        report = ""
        with open(reports, encoding="utf-8") as pipe:
            try:
                if (line := pipe.readline()).startswith(guard.FAILED):
                    report = line
                elif line:
                    descendants.include(int(line))
                with closing(open_inbox({*self._signals, *_ABOUT_THE_GUARD})) as inbox:
                    interrupted = self._relay(inbox, pid, command, too_early)
            finally:
                self._orders = None
                os.close(orders)  # to a guard that still runs, this is the order to kill
                with suppress(ChildProcessError):
                    os.waitpid(pid, 0)
                if not (report := report or pipe.read()):
                    descendants.kill()
        return self._conclude(report, interrupted)

    def _relay(
        self, inbox: Inbox, pid: int, command: Command, too_early: set[signal.Signals]
    ) -> bool:
        """Pass signals on until the guard ends. Return whether one of them was a Ctrl-C."""
        interrupted = False
        while not os.waitpid(pid, os.WNOHANG)[0]:
            number, to_group = inbox.take(None if command.check is None else CHECK_EVERY)
            if number == signal.SIGCONT:
                os.kill(pid, number)  # it may have been stopped just as it left our group
            elif number in self._signals:
                interrupted |= to_group and number == signal.SIGINT
                self._forward(number | TO_GROUP if to_group and number not in too_early else number)
                too_early -= {number}
            if command.check is not None:
                command.check()
        return interrupted or inbox.has(signal.SIGINT)

    def _forward(self, order: int) -> None:
        if self._orders is not None:
            with suppress(BrokenPipeError):
                os.write(self._orders, bytes([order]))

    def _conclude(self, report: str, interrupted: bool) -> int:
        if report.startswith(guard.FAILED):
            raise CannotExecute(report.removeprefix(guard.FAILED))
        code = int(report) if report else -signal.SIGKILL
        if code >= 0:
            return code
        if interrupted and code == -signal.SIGINT:
            self._fatal = signal.SIGINT  # a shell leaves its loop only if we die of Ctrl-C too
        raise Killed(exits.SIGNALLED - code)


def _die_of(number: int) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
    signal.raise_signal(number)
    sys.exit(exits.SIGNALLED + number)  # a container's first process is immune
