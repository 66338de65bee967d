"""The queue at the door: order, cancellation, and waiters that die or stall."""

import asyncio
import os
import subprocess
import sys
import threading

import anyio
import psutil
import pytest

from namedmutex import DeadlockError, MutexLostError, MutexTimeoutError

from ...support import PATIENCE, Background, async_until, raises, until, waiting
from .helpers import OPEN, begin_waiting, free_slots, queued, visit


def test_tasks_are_served_in_order_and_never_share_a_slot(semaphore, backend, run):
    s, order, inside = semaphore(2), [], set()

    async def job(number):
        async with s.hold(PATIENCE) as slot:
            assert slot.index not in inside
            inside.add(slot.index)
            order.append(number)
            await anyio.sleep(0.001)
            inside.remove(slot.index)

    async def main():
        threads = threading.active_count()
        async with anyio.create_task_group() as group, s.hold(), s.hold():
            for number in range(8):
                group.start_soon(job, number)
                await async_until(lambda n=number: queued(s) > n and s._door.locked())
            if backend.id in ("linux", "portable"):
                assert threading.active_count() <= threads

    run(main)
    assert sorted(order) == list(range(8))
    if backend.id in ("linux", "portable"):  # elsewhere a try can overtake an answer on its way
        assert order == list(range(8))


def test_a_task_that_never_yields_does_not_starve_the_others(semaphore):
    s, served = semaphore(1), []

    async def hog():
        for _ in range(2000):
            async with s.hold():
                if len(served) == 2:
                    return True
        return False

    async def patient():
        async with s.hold():
            served.append(True)

    async def main():
        async with s.hold():
            tasks = []
            for job in (hog, patient, patient):
                tasks.append(asyncio.create_task(job()))
                await async_until(lambda: queued(s) == len(tasks) and s._door.locked())
        return (await asyncio.gather(*tasks))[0]

    assert asyncio.run(main())


def test_processes_in_tight_loops_do_not_starve_a_waiter(semaphore, peer):
    s = semaphore(2)
    hogs = [peer(OPEN.format(2)) for _ in range(3)]
    for hog in hogs:
        hog.begin("""
            import time
            answer("going")
            while True:
                with s.hold():
                    time.sleep(0.002)
        """)
    assert [hog.result() for hog in hogs] == ["going"] * 3
    for _ in range(10):
        until(lambda: all(s.owners()))
        assert not visit(s, PATIENCE).abandoned


def test_cancellation_at_any_step_leaves_nothing_held(semaphore):
    s = semaphore(1)

    async def job():
        async with s.hold():
            await asyncio.sleep(0)

    async def main():
        for steps in range(8):
            for victim in range(3):
                tasks = [asyncio.create_task(job()) for _ in range(3)]
                for _ in range(steps):
                    await asyncio.sleep(0)
                tasks[victim].cancel()
                ends = await asyncio.gather(*tasks, return_exceptions=True)
                assert not any(end for task, end in enumerate(ends) if task != victim)
                assert not queued(s) and not s._door.locked()

    asyncio.run(asyncio.wait_for(main(), PATIENCE))
    assert visit(s, PATIENCE) == (0, False)


def test_a_waiter_behind_the_door_times_out(semaphore, holder, peer):
    s = semaphore(1)
    holder(1)
    begin_waiting(peer("pass"), s)
    with raises(MutexTimeoutError, 258, "Slot 0 is held"):
        visit(s, 0.3)
    assert not queued(s)


def test_a_waiter_that_dies_in_the_door_is_no_abandonment(semaphore, peer, caplog):
    repairs, doomed = [], peer("pass")
    s = semaphore(1, on_abandoned=repairs.append)
    with s.hold():
        begin_waiting(doomed, s)
        waiter = Background(visit, s)
        until(lambda: queued(s))
        doomed.kill()
        until(lambda: s._door._handle.state.lock.owner)
    assert (waiter.result(), repairs, caplog.messages) == ((0, False), [], [])


@pytest.mark.backends("linux", "portable", "postgres")
def test_a_stopped_waiter_in_the_door_does_not_keep_others_from_a_free_slot(semaphore, peer):
    s, stalled = semaphore(1), peer("pass")
    with s.hold():
        begin_waiting(stalled, s)
        waiter = Background(visit, s)
        until(lambda: queued(s))
        process = psutil.Process(stalled.pid)
        process.suspend()
        until(lambda: process.status() == psutil.STATUS_STOPPED)
    assert waiter.result() == (0, False)
    process.resume()
    assert stalled.result() == (0, False)


def test_a_task_that_is_stranded_in_the_door_holds_nobody_up(semaphore):
    s, loop = semaphore(1), asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)

    async def job():
        async with s.hold():
            pass

    with s.hold():
        elsewhere = Background(loop.run_forever)
        tasks = [asyncio.run_coroutine_threadsafe(job(), loop) for _ in range(2)]
        until(lambda: queued(s) == len(tasks) and waiting(s._slots[0]))
        loop.call_soon_threadsafe(loop.stop)
        elsewhere.result()
        loop.close()
    assert visit(s, PATIENCE).index == 0
    assert not s._door.locked()


def test_a_plain_with_goes_around_a_task_that_it_blocks_in_the_door(semaphore, holder):
    s, other = semaphore(1), holder(1)

    async def job():
        async with s.hold():
            with pytest.raises(DeadlockError):
                visit(s)

    def release_once_both_wait():
        until(lambda: queued(s) == 2)
        other("block.__exit__(None, None, None)")

    async def main():
        task = asyncio.create_task(job())
        await async_until(lambda: s._door._handle.state.lock.owner and queued(s))
        releaser = Background(release_once_both_wait)
        assert visit(s, PATIENCE) == (0, False)
        releaser.result()
        await task

    asyncio.run(main())


def test_green_threads_share_the_slots(backend, name):
    pytest.importorskip("gevent")
    code = f"""if True:
        from gevent import monkey; monkey.patch_all()
        import gevent
        from namedmutex import NamedSemaphore
        s, inside = NamedSemaphore({name!r}, 2, location={backend.location!r}), []
        def visit():
            with s.hold() as slot:
                assert slot.index not in inside
                inside.append(slot.index)
                gevent.sleep(0.005)
                inside.remove(slot.index)
            return slot.index
        print(len([each.get() for each in [gevent.spawn(visit) for _ in range(8)]]))
    """
    assert subprocess.check_output([sys.executable, "-c", code], timeout=PATIENCE).split() == [b"8"]


@pytest.mark.backends("linux", "portable")
def test_ctrl_c_at_any_moment_leaves_nothing_held(semaphore, peer, python_skips_exit):
    s = semaphore(2)
    rivals, victim = [peer(OPEN.format(2)) for _ in range(2)], peer(OPEN.format(2))
    contend = """
        import time
        while not os.path.exists(os.environ["NAMEDMUTEX_DIR"] + "/done"):
            with s.hold() as slot:
                assert not slot.abandoned
                time.sleep(0.0001)
    """
    victim(f"""
        import random, signal, traceback
        from tests.support import waiting
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        hold, delays, parts = s.hold(), random.Random(1), [s._door, *s._slots]

        def until_interrupted(longest):
            signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-6, longest))
            while True:
                with hold:
                    os.getpid()

        def interrupt(longest):
            for _ in range(1000):
                try:
                    until_interrupted(longest)
                except KeyboardInterrupt as error:
                    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
                    is_at_the_with = frame.f_code is until_interrupted.__code__
                    if {python_skips_exit} and is_at_the_with and hold._entries:
                        hold.__exit__(None, None, None)  # which Python left out
                assert not any(m.owned() or waiting(m) for m in parts), (frame, line)

        interrupt(1e-4)
    """)
    for rival in rivals:
        rival.begin(contend)
    victim("interrupt(1e-3)")
    os.mkdir(os.environ["NAMEDMUTEX_DIR"] + "/done")
    for rival in rivals:
        rival.result()
    assert free_slots(s) == [(0, False), (1, False)]


@pytest.mark.backends("postgres")
def test_a_lost_connection_cancels_the_body_and_abandons_the_slot(semaphore, cluster, name, run):
    from ...postgres.helpers import session_of, terminate

    s = semaphore(2)
    session = session_of(s._door)

    async def main():
        with raises(MutexLostError, 1236, name):
            async with s.hold():
                terminate(cluster, session)
                await anyio.sleep(PATIENCE)
                pytest.fail("the body went on")
        async with s.hold() as slot:
            assert slot == (0, True)

    run(main)
