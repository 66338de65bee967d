"""Who gets in beside whom, and in which order."""

import asyncio
import threading

import anyio
import pytest

from namedmutex import DeadlockError, MutexTimeoutError, NamedRWLock, WaitResult

from ...support import PATIENCE, Background, async_until, probe, raises, until, waiting
from ...support.rwlock import attempt, held_by_a_thread, until_a_writer_waits, visit

ACQUIRED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.TIMEOUT


def has_the_door(lock):
    """Whether a caller here owns it. `locked()` is true sooner, while PostgreSQL only offers it."""
    return lock._mutexes.door._handle.state.lock.owner is not None


def test_processes_read_together_and_a_writer_waits_for_each(lock, other, name):
    readers = [other("read") for _ in range(3)]
    assert attempt(lock.read) is ACQUIRED
    for reader in readers:  # the last ones sit below seats that are free by then
        with raises(MutexTimeoutError, 258, f"to write '{name}': .*process.* reads"):
            visit(lock.write(0.01))
        reader("block.close(); lock.close()")
    assert attempt(lock.write) is ACQUIRED


def test_a_writer_is_alone(lock, other):
    writer = other("write")
    assert attempt(lock.write) is TIMEOUT
    with raises(MutexTimeoutError, 258, f"0.01 s in vain to read .*{writer.pid}.* writes"):
        visit(lock.read(0.01))
    reader = Background(visit, lock.read())
    until(lambda: waiting(lock._mutexes.door))
    writer("block.close()")
    assert reader.result() is ACQUIRED


def test_many_tasks_read_at_once_and_a_writer_follows(lock, run):
    inside, seen = [], []

    async def read(leave):
        async with lock.read():
            inside.append(None)
            await leave.wait()
            inside.pop()

    async def write():
        async with lock.write():
            seen.append(len(inside))

    async def main():
        leave = anyio.Event()
        async with anyio.create_task_group() as group:
            for _ in range(50):
                group.start_soon(read, leave)
            await async_until(lambda: len(inside) == 50)
            group.start_soon(write)
            await async_until(lambda: has_the_door(lock))
            leave.set()

    run(main)
    assert seen == [0]


def test_a_waiting_writer_stops_new_readers_until_it_gives_up(lock, other):
    other("read")

    async def main():
        writer = asyncio.create_task(lock.write().__aenter__())
        await async_until(lambda: has_the_door(lock))
        assert await asyncio.to_thread(attempt, lock.read) is TIMEOUT
        writer.cancel()
        await asyncio.wait([writer])
        async with lock.read(PATIENCE) as got:
            assert got is ACQUIRED

    asyncio.run(main())


def test_a_try_to_read_does_not_fail_because_of_other_readers(lock):
    with held_by_a_thread(lock._mutexes.door):  # as a reader that is on its way in
        reader = Background(visit, lock.read(0))
        until(lambda: waiting(lock._mutexes.door))
    assert reader.result() is ACQUIRED


@pytest.mark.parametrize(("outer", "inner"), [("read", "read"), ("write", "read"), ("write",) * 2])
def test_nesting_passes_a_waiting_writer(lock, make, outer, inner):
    second = make(how=NamedRWLock)
    with getattr(lock, outer)():
        writer = Background(visit, lock.write())
        until_a_writer_waits(lock)
        assert visit(getattr(second, inner)(0)) is ACQUIRED
        assert writer.thread.is_alive()
    assert writer.result() is ACQUIRED


def test_writing_inside_reading_is_refused(lock):
    with lock.read(), raises(DeadlockError, 1131, "is reading it"):
        visit(lock.write())
    with lock.write(), lock.read():
        assert visit(lock.write()) is ACQUIRED
    assert attempt(lock.write) is ACQUIRED


def test_a_read_that_outlasts_its_write_is_a_plain_read(lock):
    write = lock.write()
    write.__enter__()
    with lock.read():
        assert attempt(lock.read) is TIMEOUT
        write.__exit__(None, None, None)
        assert (attempt(lock.read), attempt(lock.write)) == (ACQUIRED, TIMEOUT)


def test_blocking_the_loop_of_a_reading_task_never_hangs(lock):
    async def enter(hold):
        return visit(hold)

    async def main():
        async with lock.read():
            with raises(DeadlockError, 1131, "async with"):
                await asyncio.create_task(enter(lock.write()))
            writer = Background(visit, lock.write())
            until_a_writer_waits(lock)
            assert await asyncio.create_task(enter(lock.read())) is ACQUIRED
        writer.result()
        async with lock.write(), lock.read():
            with raises(DeadlockError, 1131, "async with"):
                await asyncio.create_task(enter(lock.read()))

    asyncio.run(main())


@pytest.mark.parametrize(("stream", "single"), [("read", "write"), ("write", "read")])
def test_a_steady_stream_starves_nobody(lock, other, stream, single):
    """Six threads come back at once, so the lock is never idle."""
    streamers = [other(), other()]
    for streamer in streamers:
        streamer(f"""
            import threading, time
            stop, visits = threading.Event(), []
            def flow():
                while not stop.is_set():
                    with lock.{stream}():
                        visits.append(time.sleep(0.01))
            threads = [threading.Thread(target=flow) for _ in range(3)]
            for thread in threads:
                thread.start()
            until(lambda: visits)
        """)
    for _ in range(5):
        assert visit(getattr(lock, single)(PATIENCE)) is ACQUIRED
    for streamer in streamers:
        streamer("visits.clear(); until(lambda: visits); stop.set()")


def test_threads_never_see_half_a_write(lock):
    pair, start = [0, 0], threading.Barrier(4)

    def work():
        start.wait()
        for _ in range(25):
            with lock.write():
                pair[0] += 1
                threading.Event().wait(0.0001)
                pair[1] += 1
            with lock.read():
                first = pair[0]
                threading.Event().wait(0.0001)
                assert pair[1] == first

    for thread in [Background(work) for _ in range(4)]:
        thread.result()
    assert pair == [100, 100]


def test_a_mutex_of_the_same_name_is_unrelated(lock, m):
    with lock.write():
        assert not m.locked() and probe(m) is ACQUIRED
