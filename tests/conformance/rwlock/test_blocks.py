"""The block rules, cancellation, and what a lock has in common with a mutex's handle."""

import asyncio
import contextlib
import contextvars
import gc
import pickle
import subprocess
import sys

import anyio
import pytest

from namedmutex import (
    DeadlockError,
    InvalidHandleError,
    InvalidNameError,
    NamedRWLock,
    WaitResult,
)
from namedmutex._locks.rwlock.by_hand import Side
from namedmutex._locks.rwlock.listing import summarize
from namedmutex._objects.listing import object_infos
from namedmutex._objects.parts import parse_part

from ...support import PATIENCE, Background, in_thread, raises, until
from ...support import rwlock as helpers
from ...support.rwlock import attempt, held_by_a_thread, until_a_writer_waits, visit

ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT
both_sides = pytest.mark.parametrize("side", ["read", "write"])


@both_sides
def test_a_generator_keeps_the_lock_and_is_inside_on_any_thread(lock, side):
    def rows():
        with getattr(lock, side)():
            yield
            yield visit(lock.read(0))

    stream = rows()
    in_thread(next, stream)
    writer = Background(visit, lock.write())
    until_a_writer_waits(lock)
    assert in_thread(next, stream) is ACQUIRED and writer.thread.is_alive()
    stream.close()
    assert writer.result() is ACQUIRED


@both_sides
def test_an_async_generator_outlives_its_task(lock, side):
    async def rows():
        async with getattr(lock, side)():
            yield

    async def main():
        stream = rows()
        await asyncio.ensure_future(anext(stream))
        await asyncio.sleep(0)
        assert attempt(lock.write) is TIMEOUT
        await stream.aclose()

    asyncio.run(main())
    assert visit(lock.write(PATIENCE)) is ACQUIRED


def test_a_pool_thread_is_not_inside_the_read_of_an_earlier_job(lock):
    def rows():
        with lock.read():
            yield

    def jobs():
        contextvars.Context().run(next, stream)
        return contextvars.Context().run(visit, lock.write())

    stream = rows()
    pool = Background(jobs)
    until_a_writer_waits(lock)
    stream.close()
    assert pool.result() is ACQUIRED


@pytest.mark.parametrize(("side", "expected"), [("read", ACQUIRED), ("write", ABANDONED)])
@pytest.mark.parametrize("fate", ["collected", "stranded"])
def test_a_lost_task_gives_up_the_lock_after_its_finally(lock, side, expected, fate):
    events = []

    async def stay(inside):
        async with getattr(lock, side)():
            try:
                inside.set_result(None)
                await asyncio.Future()
            finally:
                events.append("finally")

    loop = asyncio.new_event_loop()
    inside = loop.create_future()
    task = loop.create_task(stay(inside))
    loop.run_until_complete(inside)
    loop.close()
    if fate == "collected":
        del task
        gc.collect()
        assert events
    assert (visit(lock.write(PATIENCE)), events) == (expected, ["finally"])


@both_sides
def test_a_cancellation_at_any_step_leaves_nothing_held(lock, side):
    async def enter():
        async with getattr(lock, side)():
            await asyncio.sleep(0)

    async def main():
        for turns in range(12):
            with held_by_a_thread(lock.read() if side == "write" else lock.write()):
                task = asyncio.create_task(enter())
                await asyncio.sleep(0.0005 * (turns % 4))
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
            assert in_thread(visit, lock.write(PATIENCE)) is ACQUIRED

    asyncio.run(main())


@both_sides
def test_one_hold_serves_as_a_decorator_and_in_exit_stacks(lock, side, run):
    hold, seen = getattr(lock, side)(PATIENCE), []

    @hold
    def plain():
        return attempt(lock.write)

    @hold
    async def decorated():
        await anyio.sleep(0.001)
        seen.append(plain())

    async def stacked():
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(hold)
            await decorated()

    async def main():
        async with anyio.create_task_group() as group:
            for each in (decorated, stacked) * 2:
                group.start_soon(each)

    run(main)
    assert (seen, plain(), attempt(lock.write)) == ([TIMEOUT] * 4, TIMEOUT, ACQUIRED)


@both_sides
def test_a_block_outlasts_close_and_then_leaves_nothing(lock, make, side, backend, name):
    with getattr(lock, side)():
        lock.close()
        again = make(how=NamedRWLock)
        assert attempt(again.write) is TIMEOUT
        if side == "read":
            with pytest.raises(DeadlockError):
                visit(again.write())
        again.close()
    with raises(InvalidHandleError, 6, f"'{name}' is closed"):
        visit(lock.read())
    until(lambda: not [each for each in object_infos(backend.location) if name in each.name])


def test_close_ends_a_writers_wait(lock, make):
    with make(how=NamedRWLock).read():
        writer = Background(visit, lock.write())
        until_a_writer_waits(lock)
        lock.close()
        with pytest.raises(InvalidHandleError):
            writer.result()


def test_a_pickle_is_the_same_lock_with_the_same_options(make, other, name):
    lock = make(how=NamedRWLock, on_abandoned=helpers.note_repair, abandon_on_error=True)
    process = other()
    process(f"import pickle; hold = pickle.loads({pickle.dumps(lock.write(5))!r})")
    assert process("hold.__enter__(); repr(hold)").startswith(f"<NamedRWLock '{name}' written by")
    assert attempt(lock.read) is TIMEOUT
    process("hold.__exit__(ValueError, ValueError(), None)")
    assert process("visit(hold), [each.name for each in repaired]") == (ABANDONED, [name])


def test_bad_input_gets_a_clear_error(lock, make):
    for call, kind, words in [
        (lambda: NamedRWLock(None), TypeError, "needs a name"),
        (lambda: NamedRWLock(5), TypeError, "str or bytes"),
        (lambda: NamedRWLock("a\\b"), InvalidNameError, r"'a\\b'"),
        (lambda: make(how=NamedRWLock, on_abandoned=5), TypeError, "callable"),
        (lambda: make(how=NamedRWLock, remember="no"), TypeError, "remember"),
        (lambda: make(how=NamedRWLock, security={"inherit_handle": True}), ValueError, "be inher"),
        (lambda: lock.read(-1), ValueError, "timeout"),
        (lambda: lock.write("1"), TypeError, "timeout"),
        (lambda: lock.read(print), TypeError, r"@lock.read\(\)"),
        (lambda: lock.read().__aenter__().send(None), RuntimeError, "asyncio or trio"),
    ]:
        with pytest.raises(kind, match=words):
            call()
    assert attempt(lock.write) is ACQUIRED


def test_the_longest_names_stay_apart(make, name):
    first, second = (make(name.ljust(259, "x") + end, NamedRWLock) for end in "12")
    with first.read():
        assert (attempt(first.write), attempt(second.write)) == (TIMEOUT, ACQUIRED)


def test_the_names_of_the_parts_never_change(lock, other, name, backend):
    with lock.read():
        other("read")
        found = {each.name for each in object_infos(backend.location) if name in each.name}
    parts = {each.removeprefix(f"namedmutex.rwlock/{name}/") for each in found}
    assert parts - {"writer", "door", "data", "seat1"} in ({"seat2"}, {"seat3"}) and len(parts) == 5


def test_a_side_is_held_by_hand_and_listed(lock, other, name, backend):
    def listed():
        seen = [each for each in object_infos(backend.location) if name in each.name]
        return summarize({parse_part(f"Local\\{each.name}").part: each for each in seen})

    reader, writer, process = Side(lock, False), Side(lock, True), other("read")
    assert (writer.acquire(0), reader.acquire(0)) == (TIMEOUT, ACQUIRED)
    assert len(reader.handles()) == 2
    assert len(listed().readers) == 2 and listed().writer is None
    reader.release()
    assert [each.pid for each in writer.holders()] == [process("os.getpid()")]
    process("block.close()")
    assert writer.acquire(None) is ACQUIRED
    assert listed().writer.pid == reader.holders()[0].pid and not listed().readers
    writer.release(abandoned=True)
    assert listed().abandoned and attempt(lock.read) is ABANDONED


def test_green_threads_share_and_wait(backend, name):
    pytest.importorskip("gevent")
    program = f"""if True:
        from gevent import monkey; monkey.patch_all()
        import gevent, namedmutex
        lock = namedmutex.NamedRWLock({name!r}, location={backend.location!r})
        def enter(side):
            with getattr(lock, side)():
                print(side)
        with lock.read():
            gevent.spawn(enter, "read").get()
            writer = gevent.spawn(enter, "write")
            while lock._mutexes.door._handle.state.lock.owner is None:
                gevent.sleep(0.001)
            late = gevent.spawn(enter, "read")
            gevent.sleep(0.01)
            print("leaving")
        gevent.joinall([writer, late], raise_error=True)
    """
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=PATIENCE)
    assert printed.split() == ["read", "leaving", "write", "read"]
