"""The kernel's owner is a thread, and ours may be a task or the process."""

import asyncio
import ctypes
import gc
import sys
import threading

import pytest

from namedmutex import Access, WaitResult
from namedmutex._backends.windows import api
from namedmutex._backends.windows.companions import LEAVING

from ..support import PATIENCE, async_until, in_thread, probe, until, waiting

KEEPERS = "sum(thread.name == 'namedmutex' for thread in __import__('threading').enumerate())"


def test_uncontended_use_and_blocking_waits_start_no_thread(m, peer):
    other = peer()
    with m:
        other.begin_waiting("with m: pass")
    other.result()
    other("import asyncio\nasync def main():\n async with m: pass\nasyncio.run(main())")
    assert other(KEEPERS) == 0


def test_a_thousand_tasks_need_one_keeper(m, peer):
    other = peer()
    with m:
        other.begin("""
            import asyncio
            from tests.support import async_until, waiting

            async def visit():
                async with m:
                    return 1

            async def main():
                tasks = [asyncio.create_task(visit()) for _ in range(1000)]
                await async_until(lambda: waiting(m) == 1000)
                answer("all wait")
                return sum(await asyncio.gather(*tasks))

            asyncio.run(main())
        """)
        assert other.result() == "all wait"
    assert (other.result(), other(KEEPERS)) == (1000, 1)


async def test_more_mutexes_than_one_keeper_can_wait_for(make, name, peer):
    async def visit(mutex):
        async with mutex as got:
            return got

    many = [make(f"{name}.{i}") for i in range(130)]
    holder = peer("held = [NamedMutex(f'{name}.{i}') for i in range(130)]")
    holder("[each.sync.acquire() for each in held]")
    tasks = [asyncio.create_task(visit(mutex)) for mutex in many]
    await async_until(lambda: all(map(waiting, many)))
    holder("held[-1].release()")
    assert await tasks.pop() is WaitResult.ACQUIRED
    holder.kill()
    assert await asyncio.gather(*tasks) == [WaitResult.ABANDONED] * 129


async def test_a_keeper_releases_one_mutex_while_it_waits_for_another(m, make, name, owner):
    kept = make(name + "2", owned_by="process", initial_owner=True)
    pending = asyncio.create_task(m.acquire())
    await async_until(lambda: waiting(m))
    kept.release()
    assert owner("probe(NamedMutex(name + '2'))") is WaitResult.ACQUIRED
    owner("m.release()")
    assert await pending
    m.release()


def test_a_try_finds_a_thread_gone_that_another_process_has_seen_out(m, owner):
    def see_it_out(frame, event, _):
        if event == "call" and frame.f_code.co_name == "await_leaver":
            owner.kill()
            notes[LEAVING] = 0

    notes = m._handle.state.lock.link.notes
    notes[LEAVING] = owner("__import__('threading').get_native_id()")
    sys.setprofile(see_it_out)
    try:
        assert probe(m) is WaitResult.ABANDONED
    finally:
        sys.setprofile(None)


@pytest.fixture
def loop():
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    yield loop
    loop.close()


def start_holding(m, loop):
    """Run a loop until its new task is inside. The task leaves when the future is done."""

    async def hold():
        async with m:
            loop.stop()
            await go_on

    go_on = loop.create_future()
    task = loop.create_task(hold())
    loop.run_forever()
    return task, go_on


def test_a_task_keeps_the_mutex_when_its_loop_outlives_the_thread(m, peer, loop):
    other = peer()
    task, go_on = in_thread(start_holding, m, loop)
    assert other("m.sync.acquire(timeout=0.1)") is WaitResult.TIMEOUT
    go_on.set_result(None)
    loop.run_until_complete(task)
    assert other("probe(m)") is WaitResult.ACQUIRED


def test_a_task_of_the_main_thread_may_release_on_another(m, peer, loop):
    other = peer()
    task, go_on = start_holding(m, loop)
    go_on.set_result(None)
    in_thread(loop.run_until_complete, task)
    other.begin("m.sync.acquire()")
    until(m.owner)
    assert other.result() is WaitResult.ACQUIRED


def test_another_thread_takes_over_from_a_dead_task_of_the_blocked_main_thread(m, peer, loop):
    def take_over():
        with m as got:
            return got, other("probe(m)")

    other = peer()
    kept = start_holding(m, loop)
    loop.close()
    assert in_thread(take_over) == (WaitResult.ABANDONED, WaitResult.TIMEOUT)
    assert until(lambda: other("probe(m)")) is WaitResult.ACQUIRED
    del kept
    gc.collect()


def test_a_thread_that_c_started_abandons_when_python_forgets_it(m):
    create_thread = api.declare(api.kernel32, "CreateThread", api.Owned, *[api.POINTER] * 6)
    function = ctypes.WINFUNCTYPE(api.DWORD, api.POINTER)(lambda _: m.sync.acquire())
    thread = create_thread(None, None, function, None, None, None)
    assert api.WaitForSingleObject(thread, PATIENCE * 1000) == 0
    assert [probe(m), probe(m)] == [WaitResult.ABANDONED, WaitResult.ACQUIRED]


def test_a_try_from_any_process_sees_a_thread_that_was_just_joined(m, peer):
    other = peer()
    for _ in range(30):
        in_thread(m.sync.acquire)
        assert other("probe(m)") is WaitResult.ABANDONED
        assert in_thread(probe, m) is WaitResult.ACQUIRED


def test_a_finalizer_of_an_ending_thread_is_told_of_that_threads_abandonment(m):
    local, results = threading.local(), []

    class Late:
        def __del__(self):
            results.append(probe(m))

    def work():
        m.sync.acquire()
        local.value = Late()

    in_thread(work)
    assert sorted([*results, probe(m)]) == [WaitResult.ACQUIRED, WaitResult.ABANDONED]


def test_a_task_abandons_after_closing_its_last_handle(make, peer):
    async def main():
        await m.acquire()
        m.close()

    other, m = peer(), make()
    asyncio.run(main())
    assert other("probe(m)") is WaitResult.ABANDONED


def test_a_handle_that_may_only_wait_can_still_look(make, peer):
    other = peer("""
        entry = {"trustee": "everyone", "access": "synchronize"}
        m = NamedMutex(name, security={"descriptor": {"dacl": [entry]}})
    """)
    m = make(access=Access.SYNCHRONIZE)
    assert not m.locked()
    other("m.sync.acquire()")
    assert m.owner().pid == other.pid
    other.kill()
    assert not m.locked()
    assert probe(m) is WaitResult.ABANDONED


def test_ctrl_c_ends_a_wait_on_a_keeper(m, peer):
    waiter = peer("m = NamedMutex(name, owned_by='process')")
    with m, pytest.raises(KeyboardInterrupt):
        waiter("""
            import signal, threading
            from tests.support import waiting
            press = lambda: until(lambda: waiting(m)) and signal.raise_signal(signal.SIGINT)
            threading.Thread(target=press).start()
            m.sync.acquire()
        """)
    assert probe(m) is WaitResult.ACQUIRED


@pytest.mark.parametrize("owned_by", ["caller", "process"])
def test_ctrl_c_at_any_moment_of_an_acquire_loses_nothing(m, peer, tmp_path, owned_by):
    done = tmp_path / "done"
    rival, victim = peer(), peer(f"m = NamedMutex(name, owned_by={owned_by!r})")
    rival.begin(f"""
        import time
        while not os.path.exists({str(done)!r}):
            with m as got:
                assert not got.abandoned
                time.sleep(0)
    """)
    interrupted = victim("""
        import random, signal, threading, time
        from tests.support import waiting

        def on_signal(_, frame):
            if armed and frame.f_code is not attempt.__code__:
                armed.clear()
                raise KeyboardInterrupt

        def press():
            while count < 300:
                time.sleep(delays.uniform(0, 0.002))
                signal.raise_signal(signal.SIGINT)

        def attempt():
            try:
                armed.append(True)
                m.__enter__()
            except KeyboardInterrupt:
                return True
            armed.clear()
            m.release()
            return False

        sys.unraisablehook = (swallowed := []).append
        armed, count, delays = [], 0, random.Random(1)
        signal.signal(signal.SIGINT, on_signal)
        threading.Thread(target=press, daemon=True).start()
        while count < 300:
            count += attempt()
            assert not m.owned() and not waiting(m)
        count, len(swallowed)
    """)
    done.touch()
    rival.result()
    assert interrupted == (300, 0)
    assert probe(m) is WaitResult.ACQUIRED


def test_a_keeper_is_a_real_thread_though_threading_is_patched(m, peer):
    pytest.importorskip("gevent")
    patched = peer("from gevent import monkey; monkey.patch_all()")
    assert patched("whole = NamedMutex(name, owned_by='process'); whole.sync.acquire()")
    assert probe(m) is WaitResult.TIMEOUT
    patched("whole.release()")
    assert probe(m) is WaitResult.ACQUIRED
