import asyncio
import gc
import os
import sys
import threading

import anyio
import psutil
import pytest

from namedmutex import DeadlockError, NotOwnerError, WaitResult

from ..support import Background, in_thread, probe, raises, until, waiting


def test_processes_threads_and_tasks_exclude_each_other(m, peer, tmp_path):
    counter = tmp_path / "counter"
    counter.write_text("0")
    workers = [peer() for _ in range(3)]
    for worker in workers:
        worker.begin(f"""
            import asyncio, pathlib, time
            counter = pathlib.Path({str(counter)!r})

            def in_thread():
                for _ in range(20):
                    with m:
                        value = int(counter.read_text())
                        time.sleep(0)
                        counter.write_text(str(value + 1))

            async def in_task():
                for _ in range(20):
                    async with m:
                        value = int(counter.read_text())
                        await asyncio.sleep(0)
                        counter.write_text(str(value + 1))

            async def main():
                threads = [asyncio.to_thread(in_thread) for _ in range(2)]
                await asyncio.gather(in_task(), in_task(), *threads)

            asyncio.run(main())
        """)
    for worker in workers:
        worker.result()
    assert counter.read_text() == str(3 * 4 * 20)


def test_the_owner_may_acquire_again_through_any_handle(m, make):
    other = make()
    with m, other, m.hold(0):
        assert other.sync.acquire() is WaitResult.ACQUIRED
    assert not in_thread(probe, m)
    m.release()
    assert in_thread(probe, m) is WaitResult.ACQUIRED


def test_a_task_owns_it_whichever_form_acquired_it(m, run):
    async def child():
        assert not m.owned()
        assert await m.acquire(0) is WaitResult.TIMEOUT
        assert not m.sync.acquire(blocking=False)
        with raises(NotOwnerError, 288):
            m.release()

    async def main():
        with m:
            async with m:
                assert await m is WaitResult.ACQUIRED
                m.release()
            async with anyio.create_task_group() as group:
                group.start_soon(child)
            assert m.owned()
        assert not m.locked()

    run(main)


def test_only_the_owner_may_release(m, peer):
    with raises(NotOwnerError, 288):
        m.release()
    other = peer()
    with m:
        with raises(NotOwnerError, 288, "owned_by='process'"):
            in_thread(m.release)
        with raises(NotOwnerError, 288):
            other("m.release()")
        assert m.owned()
        assert not other("probe(m)")


def test_closing_a_handle_does_not_release(m, make, peer):
    other = peer()
    m.sync.acquire()
    m.sync.acquire()
    m.close()
    assert not other("probe(m)")
    again = make()
    again.release()
    assert again.owned()
    again.release()
    assert other("probe(m)") is WaitResult.ACQUIRED


def test_an_error_in_the_body_releases(m, run):
    async def main():
        with pytest.raises(KeyError):
            async with m:
                raise KeyError
        with pytest.raises(KeyError), m:
            raise KeyError
        assert not m.locked()

    run(main)
    assert probe(m) is WaitResult.ACQUIRED


@pytest.mark.needs("owner")
def test_owner_says_who(m, peer):
    assert m.owner() is None
    other = peer()
    thread = other("import threading; m.sync.acquire(); threading.get_native_id()")
    owner = m.owner()
    assert (owner.pid, owner.thread_id) == (other.pid, thread)
    until(lambda: m.owner().held_for > owner.held_for >= 0)
    other("m.release()")
    with m:
        assert m.owner()[:2] == (os.getpid(), threading.get_native_id())


@pytest.mark.needs("owner", "process names")
def test_owner_describes_the_process(m, owner):
    told, process = m.owner(), psutil.Process(owner.pid)
    assert (told.process_name, told.user) == (process.name(), process.username())
    assert told.status


def test_locked_is_about_anyone_and_owned_about_the_caller(m, owner):
    assert m.locked() and m.sync.locked() and not m.owned()
    owner("m.release()")
    assert not m.locked()


@pytest.mark.parametrize(
    "wrap", [lambda c: asyncio.wait_for(c, 30), asyncio.gather, asyncio.shield, asyncio.create_task]
)
async def test_acquire_binds_to_the_task_that_called_it(m, owner, wrap):
    pending = wrap(m.acquire())
    owner.begin("m.release()")
    await pending
    await asyncio.sleep(0)
    assert m.owned()
    m.release()
    assert probe(m) is WaitResult.ACQUIRED


async def test_two_waits_of_one_task_both_succeed_with_another_task_between(m, owner):
    async def between():
        async with m:
            pass

    waits = [asyncio.create_task(c) for c in (m.acquire(), between(), m.acquire())]
    await asyncio.sleep(0)
    owner.begin("m.release()")
    assert await waits[0] and await waits[2]
    m.release()
    m.release()
    await waits[1]


@pytest.mark.parametrize("wrap", [lambda m: asyncio.wait_for(m, 30), asyncio.gather])
async def test_wrapping_the_mutex_itself_never_leaves_it_with_a_throwaway_task(m, wrap):
    try:
        await wrap(m)
    except RuntimeError as error:
        assert "acquire()" in str(error)
    else:
        m.release()
    assert probe(m) is WaitResult.ACQUIRED


async def test_a_wait_for_a_task_that_has_ended_takes_nothing(m, owner):
    async def starter():
        return asyncio.create_task(m.acquire())

    orphan = await asyncio.create_task(starter())
    owner.begin("m.release()")
    with pytest.raises(RuntimeError, match="has ended"):
        await orphan
    owner.result()
    assert probe(m) is WaitResult.ACQUIRED


def test_acquire_without_a_loop_points_to_sync(m):
    with pytest.raises(RuntimeError, match=r"\.sync"):
        m.acquire()


async def test_an_acquire_that_is_never_awaited_takes_nothing_and_warns(m):
    with pytest.warns(RuntimeWarning, match=r"NamedMutex\.acquire.*never awaited"):
        m.acquire()
        gc.collect()
    assert not m.locked()


def test_blocking_the_thread_of_the_owning_task_is_a_deadlock(m, run):
    async def child():
        with raises(DeadlockError, 1131, "async with"), m:
            pass
        with raises(DeadlockError, 1131):
            m.sync.acquire(timeout=30)
        assert m.sync.acquire(timeout=0) is WaitResult.TIMEOUT

    async def main():
        async with m, anyio.create_task_group() as group:
            group.start_soon(child)

    run(main)


def test_a_task_waiting_for_the_thread_that_runs_its_loop_is_a_deadlock(m, run):
    async def main():
        assert await m.acquire(0) is WaitResult.TIMEOUT
        with raises(DeadlockError, 1131):
            await m.acquire()

    def thread():
        with m:
            run(main)

    in_thread(thread)


def test_a_task_may_wait_for_a_callback_of_its_loop(m):
    async def main():
        loop = asyncio.get_running_loop()
        loop.call_soon(m.sync.acquire)
        await asyncio.sleep(0)
        assert m.locked() and not m.owned()
        loop.call_soon(m.release)
        async with m as got:
            return got

    assert in_thread(asyncio.run, main()) is WaitResult.ACQUIRED


def test_green_threads_are_never_both_inside(m):
    greenlet = pytest.importorskip("greenlet")

    def first():
        with m:
            greenlet.getcurrent().parent.switch()

    def second():
        assert not probe(m)
        with raises(DeadlockError, 1131), m:
            pass

    inside = greenlet.greenlet(first)
    inside.switch()
    greenlet.greenlet(second).switch()
    second()
    inside.switch()
    assert probe(m) is WaitResult.ACQUIRED
    ended = greenlet.greenlet(m.sync.acquire)
    ended.switch()
    assert probe(m) is WaitResult.ABANDONED


def test_gevent_is_never_both_inside(peer):
    pytest.importorskip("gevent")
    patched = peer("from gevent import monkey; monkey.patch_all(); import gevent")
    events = patched("""
        m = NamedMutex(name, location=location)
        events = []

        def visit():
            with m:
                events.append("in")
                gevent.sleep(0)
                events.append("out")

        gevent.joinall([gevent.spawn(visit), gevent.spawn(visit)], raise_error=True)
        events
    """)
    assert events == ["in", "out", "in", "out"]


def test_an_unknown_scheduler_gets_a_clear_error(m):
    async def main():
        async with m:
            pass

    with pytest.raises(RuntimeError, match="asyncio or trio"):
        main().send(None)
    assert not m.locked()


def test_a_process_owned_mutex_outlives_its_thread_and_any_thread_may_release(make, peer):
    m, other = make(owned_by="process"), peer()
    assert in_thread(m.sync.acquire)
    assert m.owned()
    assert not other("probe(m)")
    in_thread(m.release)
    assert other("probe(m)") is WaitResult.ACQUIRED
    with raises(NotOwnerError, 288):
        m.release()


def test_a_process_owned_mutex_outlives_its_task(make, run):
    m = make(owned_by="process")

    async def main():
        await m.acquire()

    run(main)
    assert m.locked()
    m.release()
    assert probe(m) is WaitResult.ACQUIRED


def test_a_process_owned_mutex_is_not_recursive(make):
    m = make(owned_by="process", initial_owner=True)
    assert not m.sync.acquire(blocking=False)
    releaser = Background(lambda: until(lambda: waiting(m)) and m.release())
    with m as got:
        assert got is WaitResult.ACQUIRED
    releaser.result()


def test_the_two_kinds_of_owner_exclude_each_other(m, make):
    whole = make(owned_by="process")
    with whole:
        assert not probe(m)
        with raises(NotOwnerError, 288):
            m.release()
    with m:
        with raises(NotOwnerError, 288):
            whole.release()
        with raises(DeadlockError, 1131), whole:
            pass


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
def test_an_eager_task_does_not_pass_for_the_task_that_starts_it(m):
    order = []

    async def child():
        async with m:
            order.append("child")

    async def main():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        async with m:
            task = asyncio.create_task(child())  # runs until its first wait
            order.append("parent")
        await task

    asyncio.run(main())
    assert order == ["parent", "child"]
