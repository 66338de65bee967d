"""Code that runs late: finalizers, dropped frames, and repairs that outlive their task."""

import asyncio
import contextlib
import gc
import sys
import threading

import pytest

from namedmutex import InvalidHandleError, NamedMutex, WaitResult, hold_all, hold_any

from ..support import Background, async_until, in_thread, probe, raises, until, waiting


def rows(m):
    with m:
        yield


@contextlib.contextmanager
def by_hand(m):
    got = m.sync.acquire()
    try:
        yield got
    finally:
        m.release()


@contextlib.contextmanager
def in_a_generator(m):
    with m as got:
        yield got


@pytest.mark.parametrize("holding", [lambda m: m, by_hand, in_a_generator])
def test_a_dead_threads_generator_does_not_release_for_the_next_owner(m, holding):
    generator = rows(by_hand(m))
    in_thread(next, generator)
    with holding(m) as got:
        assert got.abandoned
        generator.close()
        assert m.owned()
    assert probe(m) is WaitResult.ACQUIRED


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dropped_task_whose_clean_up_fails_does_not_release_for_the_next_owner(m):
    async def stranded():
        async with m:
            try:
                loop.stop()
                await loop.create_future()
            finally:
                raise KeyError

    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    task = loop.create_task(stranded())
    loop.run_forever()
    loop.close()
    with m:
        del task
        gc.collect()
        assert m.owned()


def test_after_an_abandonment_closing_ones_own_generator_still_releases(m):
    in_thread(m.sync.acquire)
    for holding in (m, by_hand(m)):
        for _ in rows(holding):
            break
        assert not m.locked()

    async def async_rows():
        async with m:
            yield

    async def main():
        generator = async_rows()
        await anext(generator)
        await generator.aclose()
        assert not m.owned()

    asyncio.run(main())


def test_a_thread_locals_finalizer_is_a_live_owner(m):
    local, inside, done = threading.local(), threading.Event(), threading.Event()

    class Connection:
        def __del__(self):
            with m:
                inside.set()
                done.wait(30)

    def work():
        with m:
            local.connection = Connection()

    thread = Background(work)
    until(inside.is_set)
    assert probe(m) is WaitResult.TIMEOUT
    done.set()
    thread.result()
    assert probe(m) is WaitResult.ACQUIRED


def test_the_main_thread_owns_until_the_process_ends(owner):
    owner("""
        import atexit, threading
        def outlast():
            until(lambda: not threading.main_thread().is_alive())
            results.append(probe(m))
        results = []
        atexit.register(lambda: os._exit(results == [WaitResult.TIMEOUT] and m.owned()))
        threading.Thread(target=outlast).start()
    """)
    assert owner.finish() == 1


def test_another_process_is_told_of_a_gevent_greenlet_that_ended(m, peer):
    pytest.importorskip("gevent")
    peer()("import gevent; green = gevent.spawn(m.sync.acquire); green.join(); gevent.sleep(0)")
    assert m.sync.acquire() is WaitResult.ABANDONED
    m.release()


async def test_a_repair_keeps_the_mutex_though_the_task_that_asked_has_ended(m, make):
    repairing, finish = asyncio.Event(), asyncio.Event()

    async def repair(mutex):
        repairing.set()
        await finish.wait()

    async def asker():
        helper = asyncio.create_task(make(on_abandoned=repair).acquire())
        await repairing.wait()
        return helper

    in_thread(m.sync.acquire)
    helper = await asyncio.create_task(asker())
    await asyncio.sleep(0)
    assert not await m.acquire(0)
    finish.set()
    await helper
    assert await m.acquire() is WaitResult.ABANDONED
    m.release()


def test_hold_all_notices_the_close_of_a_handle_that_it_is_not_waiting_on(m, make, name, owner):
    other = make(name + ".other")
    blocked = Background(hold_all([m, other]).__enter__)
    until(lambda: waiting(m))
    other.close()
    with raises(InvalidHandleError, 6):
        blocked.result()


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.needs("cheap handles")
@pytest.mark.parametrize("owned_by", ["caller", "process"])
def test_threads_share_one_hold_object(make, name, owned_by, frequent_switches):
    pool, busy = hold_any([make(f"{name}.{i}", owned_by=owned_by) for i in range(4)]), {}

    def visit():
        # On Windows, each of these can be two round trips to a keeper thread.
        for _ in range(200 if sys.platform == "win32" else 2000):
            with pool as held:
                assert busy.setdefault(held.index, me := object()) is me
                del busy[held.index]

    for thread in [Background(visit) for _ in range(4)]:
        thread.result()


@pytest.mark.needs("cheap handles")
async def test_a_thread_competes_with_a_changing_line_of_tasks(m, frequent_switches):
    async def visit():
        while thread.thread.is_alive():
            async with m:
                await asyncio.sleep(0)

    thread = Background(lambda: [probe(m) for _ in range(5000)])
    await asyncio.gather(visit(), visit(), visit())
    thread.result()
    await async_until(lambda: not waiting(m))


@pytest.mark.backends("linux")
def test_a_wait_leaves_nothing_that_keeps_its_handle_open(backend, make, name, frequent_switches):
    holder, dropped = make(), [NamedMutex(name, location=backend.location)]

    def visit():
        with dropped.pop():
            pass

    gc.disable()
    try:
        with holder:
            handle = dropped[0]._handle
            visitor = Background(visit)
            while not handle.sleepers:  # without sleeping, to catch it on the futex
                assert visitor.thread.is_alive()
            del handle
        visitor.result()
        holder.close()
        assert make().created
    finally:
        gc.enable()
