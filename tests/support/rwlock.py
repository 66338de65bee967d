"""Helpers for the tests of the read-write lock."""

import threading
from contextlib import contextmanager

from namedmutex import MutexTimeoutError, WaitResult

from . import PATIENCE, Background, in_thread, until

repaired = []


def note_repair(lock):
    repaired.append(lock)


def attempt(side):
    """The result of a try at `lock.read` or `lock.write`, by a caller that holds nothing."""

    def enter():
        try:
            with side(0) as got:
                return got
        except MutexTimeoutError:
            return WaitResult.TIMEOUT

    return in_thread(enter)


def visit(hold):
    with hold as got:
        return got


def until_a_writer_waits(lock):
    """Return once a writer has closed the door, which readers only ever hold for a moment."""
    until(lambda: lock._mutexes.writer.locked() and lock._mutexes.door.locked())


@contextmanager
def held_by_a_thread(hold):
    inside, leave = threading.Event(), threading.Event()

    def stay():
        with hold:
            inside.set()
            assert leave.wait(PATIENCE)

    thread = Background(stay)
    assert inside.wait(PATIENCE)
    try:
        yield
    finally:
        leave.set()
        thread.result()
