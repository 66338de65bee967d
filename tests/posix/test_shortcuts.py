"""What the C core does in place of Python looks and behaves the same."""

import asyncio
import gc
import inspect
import math
import weakref
from contextlib import suppress
from unittest import mock

import pytest

from namedmutex import InvalidHandleError, MutexTimeoutError, NamedMutex, WaitResult
from namedmutex._waiting import following

from ..support import Background, async_until, probe, waiting
from .helpers import on_posix, table_of

pytestmark = on_posix


def test_the_methods_can_be_inspected_mocked_and_overridden(m, name):
    for method in ("hold", "acquire"):
        assert list(inspect.signature(getattr(m, method)).parameters) == ["timeout"]
        assert getattr(m, method).__doc__ == getattr(NamedMutex, method).__doc__ != None  # noqa: E711
        getattr(mock.create_autospec(NamedMutex, instance=True), method)(timeout=1)
        assert weakref.WeakMethod(getattr(m, method))() == getattr(m, method)
    assert "RLock" in NamedMutex.sync.__doc__
    inspect.getmembers(m.sync)
    assert not m.locked()

    class Patient(NamedMutex):
        def hold(self, timeout=60):
            return super().hold(timeout)

    with Patient(name).hold():
        assert m.owned()


@pytest.mark.parametrize("timeout", [-1, -0.5, -(10**30), math.nan, True, "1"])
async def test_a_bad_timeout_is_refused_although_the_mutex_is_free(m, timeout):
    for method in (m.hold, m.acquire):
        with pytest.raises((TypeError, ValueError), match="timeout must be"):
            method(timeout)
        with pytest.raises(TypeError, match="time_out"):
            method(time_out=1)


async def test_an_acquire_takes_nothing_until_it_is_awaited_and_only_once(m):
    with pytest.warns(RuntimeWarning, match=r"'NamedMutex\.acquire' was never awaited"):
        m.acquire()
    pending = m.acquire()
    assert not m.locked()
    assert await pending is WaitResult.ACQUIRED
    with pytest.raises(RuntimeError, match="reuse"):
        await pending
    m.release()
    assert not m.locked()
    pending = m.acquire()
    m.close()
    with pytest.raises(InvalidHandleError):
        await pending


@pytest.mark.parametrize("earlier_blocks", [0, 1, 20])
async def test_a_new_task_that_ends_while_it_owns_abandons(m, earlier_blocks):
    async def request():
        for _ in range(earlier_blocks):
            async with m:
                pass
        m.sync.acquire()

    assert not m.owned()  # from here on the core knows this loop
    task = asyncio.create_task(request())
    await task
    await asyncio.sleep(0)
    assert probe(m) is WaitResult.ABANDONED


@pytest.mark.parametrize("finishes", [True, False])
async def test_a_new_task_that_is_collected_in_a_block_abandons_unless_it_finished(m, finishes):
    async def request():
        async with m:
            pass
        if finishes:
            await m.__aenter__()
            return
        async with m:
            await asyncio.Future()

    assert not m.owned()
    task = weakref.ref(asyncio.create_task(request()))
    await async_until(m.locked)
    await async_until(lambda: (gc.collect(), task() is None)[1])
    if finishes:
        assert probe(m) is WaitResult.TIMEOUT
        m.__exit__(None, None, None)
    assert probe(m) is (WaitResult.ACQUIRED if finishes else WaitResult.ABANDONED)


async def test_tasks_keep_their_order_when_some_give_up_and_others_need_the_table(m):
    served = []

    async def visit(number):
        async with m.hold(0.002 if number == 3 else None):
            served.append(number)
            await asyncio.sleep(0.005 if number % 2 else 0)

    async with m:
        tasks = [asyncio.create_task(visit(number)) for number in range(10)]
        await async_until(lambda: tasks[3].done() and len(table_of(m)) == 1)
        assert waiting(m) == 9
        tasks[0].cancel()
    tasks[1].cancel()  # which the release may have woken
    await asyncio.wait(tasks)
    assert isinstance(tasks[3].exception(), MutexTimeoutError)
    assert served == [2, 4, 5, 6, 7, 8, 9]
    assert (waiting(m), table_of(m), m.locked()) == (0, [], False)


async def test_another_process_gets_in_while_tasks_pass_the_mutex_on(m, peer):
    rival = peer()
    visits = Background(rival, "for _ in range(20):\n    with m: pass")
    done = asyncio.create_task(asyncio.to_thread(visits.result))
    inside = 0

    async def pass_it_on():
        nonlocal inside
        while not done.done():
            async with m:
                inside += 1
                await asyncio.sleep(0)
                assert inside == 1
                inside -= 1

    await asyncio.gather(done, *(pass_it_on() for _ in range(10)))


async def test_the_first_in_line_reaches_the_table_while_those_behind_it_time_out(m):
    async def visit(timeout):
        if await m.acquire(timeout):
            m.release()

    async with asyncio.TaskGroup() as group, m:
        group.create_task(visit(1e-6))  # the next steps up when timeouts come in every turn
        group.create_task(visit(None))
        for _ in range(10):
            group.create_task(visit(1e-6))
            await asyncio.sleep(0)
        async with asyncio.timeout(3):  # before the safety net
            while not table_of(m):
                group.create_task(visit(1e-6))
                await asyncio.sleep(0)


async def test_ctrl_c_while_a_task_gets_in_line_leaves_no_timer_running(m, monkeypatch):
    monkeypatch.setattr(following, "IN_LINE", 0.01)
    timers = []

    def interrupt(follower):
        timers.append(follower.place.timer)
        raise KeyboardInterrupt

    async def visit():
        with suppress(KeyboardInterrupt):
            await m.acquire()

    monkeypatch.setattr(following._Follower, "step_up", interrupt)
    async with m:
        await asyncio.create_task(visit())
    await async_until(lambda: (gc.collect(), timers[0]() is None)[1])
