"""Dead readers are dropped, and dead writers are reported."""

import asyncio
import threading

import pytest

from namedmutex import NamedRWLock, WaitResult
from namedmutex._objects.listing import object_infos

from ...support import PATIENCE, Background, until, waiting
from ...support.rwlock import attempt, held_by_a_thread, until_a_writer_waits, visit

ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT


def abandon(make):
    failing = make(how=NamedRWLock, abandon_on_error=True)
    with pytest.raises(ZeroDivisionError), failing.write():
        _ = 1 / 0


def test_a_dead_reader_is_dropped_silently(lock, other, caplog):
    reader = other("read")
    writer = Background(visit, lock.write())
    until_a_writer_waits(lock)
    reader.kill()
    assert (writer.result(), attempt(lock.read), caplog.text) == (ACQUIRED, ACQUIRED, "")


def test_a_reader_that_dies_in_the_door_is_no_dead_writer(lock, other, caplog):
    reader = other()
    reader.begin("""
        import time
        lock._mutexes.is_unreleased = lambda _: (answer("in the door"), time.sleep(100))
        visit(lock.read())
    """)
    assert reader.result() == "in the door" and lock._mutexes.door.locked()
    reader.kill()
    assert (visit(lock.read()), visit(lock.write()), caplog.text) == (ACQUIRED, ACQUIRED, "")


def test_a_writer_that_dies_waiting_is_not_reported(lock, other):
    with lock.read():
        writer = other()
        writer.begin("visit(lock.write())")
        until_a_writer_waits(lock)
        writer.kill()
    assert (visit(lock.read()), visit(lock.write())) == (ACQUIRED, ACQUIRED)


def test_all_are_told_of_a_dead_writer_until_a_writer_leaves_cleanly(lock, other, name, caplog):
    other("write").kill()
    for _ in range(2):
        with lock.read() as got:
            assert got is visit(lock.read()) is attempt(lock.read) is ABANDONED
    assert visit(lock.write()) is ABANDONED
    assert caplog.messages == [f"The last owner of '{name}' ended without releasing it."]
    assert (visit(lock.read()), visit(lock.write())) == (ACQUIRED, ACQUIRED)


@pytest.mark.parametrize(("remember", "expected"), [(True, ABANDONED), (False, ACQUIRED)])
def test_a_writer_that_died_alone_is_remembered(make, peer, remember, expected, backend, name):
    writer = peer(f"lock = NamedRWLock(name, location=location, remember={remember})")
    writer("lock.write().__enter__()")
    writer.kill()
    # A server, and Wine, close a dead process's handles a moment later.
    door = f"namedmutex.rwlock/{name}/door"
    until(lambda: door not in [each.name for each in object_infos(backend.location)])
    lock = make(how=NamedRWLock, remember=remember)
    assert (visit(lock.read()), visit(lock.write())) == (expected, expected)


def test_only_a_failed_write_abandons_and_only_if_asked_to(lock, make):
    strict = make(how=NamedRWLock, abandon_on_error=True)
    for hold in (lock.write(), strict.read()):
        with pytest.raises(ZeroDivisionError), hold:
            _ = 1 / 0
    with strict.write(), pytest.raises(ZeroDivisionError), strict.read():
        _ = 1 / 0
    assert attempt(lock.read) is ACQUIRED
    abandon(make)
    assert attempt(lock.read) is attempt(lock.write) is ABANDONED


@pytest.mark.parametrize("side", ["read", "write"])
def test_the_first_to_come_repairs_alone(lock, make, side):
    calls = []

    def repair(argument):
        calls.append((argument, attempt(lock.read), visit(argument.write(0))))

    repairing = make(how=NamedRWLock, on_abandoned=repair)
    abandon(make)
    with getattr(repairing, side)() as got:
        assert got is ABANDONED
        assert attempt(lock.read) is (ACQUIRED if side == "read" else TIMEOUT)
    assert calls == [(repairing, TIMEOUT, ACQUIRED)]
    assert visit(repairing.read()) is ACQUIRED


def test_readers_that_came_to_repair_read_together_after_one_has(lock, make):
    calls, together = [], threading.Barrier(3)
    repairing = make(how=NamedRWLock, on_abandoned=calls.append)
    abandon(make)

    def read():
        with repairing.read() as got:
            together.wait(PATIENCE)
            return got

    with held_by_a_thread(lock._mutexes.writer):
        readers = [Background(read) for _ in range(3)]
        until(lambda: waiting(repairing._mutexes.writer) == 3)
    assert sorted(reader.result() for reader in readers) == [ACQUIRED, ACQUIRED, ABANDONED]
    assert calls == [repairing]


def test_a_failed_repair_is_tried_again_and_may_be_async(lock, make):
    errors = [None, ZeroDivisionError]

    async def repair(_):
        await asyncio.sleep(0)
        if error := errors.pop():
            raise error

    async def read():
        async with repairing.read() as got:
            return got

    repairing = make(how=NamedRWLock, on_abandoned=repair)
    abandon(make)
    with pytest.raises(TypeError, match="async"):
        visit(repairing.read())
    with pytest.raises(ZeroDivisionError):
        asyncio.run(read())
    assert attempt(lock.read) is asyncio.run(read()) is ABANDONED
    assert attempt(lock.write) is ACQUIRED
