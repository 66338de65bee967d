"""What a signal handler or a finalizer does in the middle of entering or leaving a block."""

import sys
from contextlib import suppress
from itertools import count

import pytest

from namedmutex import DeadlockError, NamedRWLock, NamedSemaphore, WaitResult

from ..support import PATIENCE, Background
from ..support.rwlock import attempt, until_a_writer_waits, visit
from .helpers import on_one_path, on_posix

pytestmark = on_posix


class SoftTimeLimitExceeded(Exception):
    """Celery raises this from a signal handler. Unlike Ctrl-C, it is an `Exception`."""


class Handler:
    """Once started, it runs at the start of the nth Python call, as a signal's handler can."""

    def __init__(self, n, action):
        self.calls_left, self.action, self.has_run = n, action, False

    def start(self):
        sys.setprofile(self._on_event)

    def _on_event(self, frame, event, _):
        if event == "call" and frame.f_code.co_name != "__del__":
            self.calls_left -= 1
            if self.calls_left == 0:
                self.has_run = True
                self.action()


@on_one_path
@pytest.mark.parametrize("side", ["read", "write", "hold"])
def test_a_time_limit_during_the_exit_leaves_nothing_held(make, name, side):
    lock = NamedSemaphore(name, 1) if side == "hold" else make(how=NamedRWLock)

    def interrupt():
        raise SoftTimeLimitExceeded

    for n in count(1):
        handler, hold = Handler(n, interrupt), getattr(lock, side)()
        try:
            with hold:
                handler.start()
        except SoftTimeLimitExceeded:
            pass
        finally:
            sys.setprofile(None)
        assert attempt(lock.hold if side == "hold" else lock.write) is not WaitResult.TIMEOUT, n
        if not handler.has_run:
            break
    assert n > 3
    lock.close()


@on_one_path
@pytest.mark.parametrize("has_read_before", [True, False])
def test_a_handler_never_waits_for_the_read_that_it_interrupts(make, name, has_read_before):
    def write():
        with suppress(DeadlockError):
            visit(lock.write(0))  # which times out if the interrupted reader has a seat

    for n in count(1):
        lock, handler = make(f"{name}.{n}", how=NamedRWLock), Handler(n, write)
        if has_read_before:
            visit(lock.read())
        handler.start()
        try:
            visit(lock.read())
        finally:
            sys.setprofile(None)
        lock.close()
        if not handler.has_run:
            break
    assert n > 3


@on_one_path
def test_a_handler_reads_while_the_last_reader_makes_way_for_a_writer(make):
    lock = make(how=NamedRWLock)
    for n in count(1):
        handler = Handler(n, lambda: visit(lock.read(PATIENCE)))
        try:
            with lock.read():
                writer = Background(visit, lock.write())
                until_a_writer_waits(lock)
                handler.start()
        finally:
            sys.setprofile(None)
        assert writer.result() is WaitResult.ACQUIRED
        if not handler.has_run:
            break
    assert n > 3
