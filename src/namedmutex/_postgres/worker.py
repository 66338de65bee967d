"""A thread that runs jobs in order, so that nobody else has to wait for the network."""

from __future__ import annotations

import os
import select
import socket
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeVar

from .._runtime.log import log as log_here
from .reply import Reply

T = TypeVar("T")
Job = Callable[[], object]


def log(level: str, message: str, *args: object) -> None:
    """Log from a thread of its own: a handler may be slow, or itself wait for the worker."""
    with suppress(RuntimeError):  # no thread can be started
        threading.Thread(target=log_here, args=(level, message, *args), daemon=True).start()


def halt_if_forked(pid: int) -> None:
    """Call it after a wait that began in process `pid`. In a forked child, it never returns.

    gevent's threads survive a fork, and this one would go on with the parent's sockets and jobs.
    Raising would run its `finally` clauses.
    """
    if os.getpid() != pid:
        threading.Event().wait()


def readable(fds: list[int], seconds: float | None) -> list[int]:
    """Wait until some of these sockets have data, and return those."""
    pid = os.getpid()
    try:
        if sys.platform == "win32" or not hasattr(select, "poll"):
            return select.select(fds, [], [], seconds)[0]
        poller = select.poll()
        for fd in fds:
            poller.register(fd, select.POLLIN)
        return [fd for fd, _ in poller.poll(seconds and seconds * 1000)]
    finally:
        halt_if_forked(pid)


class Bell:
    """Ends one thread's sleep on a socket."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        for end in (self._reader, self._writer):
            weakref.finalize(self, end.close).atexit = False

    def ring(self) -> None:
        with suppress(OSError):  # it is ringing already
            self._writer.send(b"!")

    def sleep(self, fd: int | None, seconds: float | None) -> bool:
        """Until it rings, or the time is up, or `fd` is readable. Return whether it is."""
        reader = self._reader.fileno()
        ready = readable([reader] if fd is None else [reader, fd], seconds)
        if reader in ready:
            with suppress(BlockingIOError):
                self._reader.recv(4096)
        return fd in ready


class Client(Protocol):
    """What a worker works for."""

    def fileno(self) -> int | None:
        """A socket to watch between jobs."""

    def on_readable(self) -> None: ...

    def is_idle(self) -> bool:
        """Whether the thread may end. The next job starts another."""


class Worker:
    """Runs jobs and timers. `submit` takes no lock, because finalizers call it, in any thread."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._jobs: deque[Job] = deque()
        self._timers: dict[object, tuple[float, Job]] = {}
        self._bell = Bell()
        self._vacancy = [True]  # the thread that takes this is the worker
        self._thread_id: int | None = None

    def submit(self, job: Job) -> None:
        self._jobs.append(job)
        self._bell.ring()
        if self._vacancy:
            threading.Thread(target=self._run, name="namedmutex-postgres", daemon=True).start()

    def ask(self, question: Callable[[], T]) -> Reply[T]:
        """Submit a job whose result is wanted."""
        reply: Reply[T] = Reply()

        def answer() -> None:
            try:
                reply.set_result(question())
            except Exception as error:
                reply.set_exception(error)

        self.refuse_to_wait_here()
        self.submit(answer)
        return reply

    def refuse_to_wait_here(self) -> None:
        if self.is_current():
            raise RuntimeError("A finalizer can't wait for PostgreSQL in its serving thread.")

    def is_current(self) -> bool:
        return threading.get_ident() == self._thread_id

    # --- For jobs only

    def later(self, key: object, seconds: float, job: Job) -> None:
        """Replaces the timer with this key."""
        self._timers[key] = time.monotonic() + seconds, job

    def has_timer(self, key: object) -> bool:
        return key in self._timers

    def cancel(self, key: object) -> None:
        self._timers.pop(key, None)

    def _run(self) -> None:
        while self._jobs:
            try:
                self._vacancy.pop()
            except IndexError:
                return
            self._thread_id = threading.get_ident()
            while self._jobs or self._timers or not self._client.is_idle():
                try:
                    self._step()
                except Exception as error:  # ending here would leave every waiter asleep
                    log("error", "The thread that serves PostgreSQL met an error: %r", error)
            self._thread_id = None
            self._vacancy.append(True)

    def _step(self) -> None:
        seconds = None
        if self._timers:
            now = time.monotonic()
            for key in [key for key, (due, _) in self._timers.items() if due <= now]:
                self._jobs.append(self._timers.pop(key)[1])
            if self._timers:
                seconds = min(due for due, _ in self._timers.values()) - now
        if not self._jobs and self._bell.sleep(self._client.fileno(), seconds):
            self._client.on_readable()
        for _ in range(len(self._jobs)):
            self._jobs.popleft()()
