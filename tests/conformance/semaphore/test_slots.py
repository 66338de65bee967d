"""Who gets which slot, and what a dead holder leaves."""

import asyncio
import contextlib
import contextvars
import gc
import os
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from namedmutex import DeadlockError, InvalidHandleError, MutexTimeoutError

from ...support import PATIENCE, Background, in_thread, probe, raises, until
from .helpers import free_slots, queued, try_once, visit


def test_each_hold_takes_the_lowest_free_slot(semaphore, holder, name):
    s, first = semaphore(3), holder(3)
    with s.hold() as outer, s.hold() as inner:
        assert (outer.index, outer.abandoned, inner) == (1, False, (2, False))
        assert [owner.pid for owner in s.owners()] == [first.pid, os.getpid(), os.getpid()]
        assert repr(s) == f"<NamedSemaphore {name!r} 3 of 3 held>"
        assert try_once(s) is None
        first("block.__exit__(None, None, None)")
        assert try_once(s) == (0, False)
    assert (s.name, s.limit, s.owners()) == (name, 3, [None] * 3)


def test_the_largest_semaphore_fills_and_its_last_slot_wakes_a_waiter(semaphore):
    s = semaphore(64)
    with contextlib.ExitStack() as stack:
        assert [stack.enter_context(s.hold()).index for _ in range(63)] == list(range(63))
        with s.hold():
            waiter = Background(visit, s)
            until(lambda: queued(s) and s._door.locked())
        assert waiter.result() == (63, False)


def test_a_mutex_of_the_same_name_is_unrelated(semaphore, m):
    with semaphore(1).hold():
        assert in_thread(probe, m)


def test_waiting_for_ones_own_slots_is_a_deadlock(semaphore, name):
    s = semaphore(2)
    with s.hold(), semaphore(2).hold(), raises(DeadlockError, 1131, f"{name}.*not recursive"):
        visit(s)
    assert len(free_slots(s)) == 2


def test_a_timeout_names_the_holders(semaphore, holder, name):
    s, other = semaphore(1), holder(1)
    with raises(MutexTimeoutError, 258, f"0.01 s.*'{name}'.*Slot 0 is held by process {other.pid}"):
        visit(s, 0.01)
    assert not queued(s) and not s._door.locked()


def test_a_killed_holders_slot_goes_to_a_waiter_who_alone_is_told(semaphore, holder):
    s = semaphore(2)
    with s.hold():
        doomed, waiter = holder(2), Background(visit, s)
        until(lambda: queued(s))
        doomed.kill()
        assert waiter.result() == (1, True)
    assert free_slots(s) == [(0, False), (1, False)]


@pytest.mark.parametrize("remember", [True, False])
def test_the_death_of_the_only_user_is_remembered(semaphore, peer, remember):
    code = f"s = NamedSemaphore(name, 2, location=location, remember={remember})"
    peer(f"{code}; s.hold().__enter__()").kill()
    assert free_slots(semaphore(2, remember=remember)) == [(0, remember), (1, False)]


def test_the_repair_gets_the_index_and_is_repeated_until_it_succeeds(semaphore, holder):
    calls = []

    def repair(index):
        calls.append(index)
        if len(calls) == 1:
            raise ZeroDivisionError

    s = semaphore(2, on_abandoned=repair)
    with s.hold():
        holder(2).kill()
        with pytest.raises(ZeroDivisionError):
            visit(s)
        assert [visit(s), visit(s), calls] == [(1, True), (1, False), [1, 1]]


def test_an_error_abandons_if_that_is_asked_for_and_a_repair_may_be_async(semaphore, run):
    calls = []

    async def repair(index):
        await anyio.sleep(0)
        calls.append(index)

    async def main():
        for asked in (False, True):
            s = semaphore(1, abandon_on_error=asked, on_abandoned=repair)
            with pytest.raises(ZeroDivisionError):
                async with s.hold():
                    raise ZeroDivisionError
            async with s.hold() as slot:
                assert (slot.abandoned, calls) == (asked, [0] * asked)

    run(main)


def test_a_decorator_gives_each_call_a_slot(semaphore):
    s = semaphore(2)

    @s.hold(PATIENCE)
    def held(depth):
        return held(depth - 1) if depth else s.owners()

    @s.hold()
    async def held_async():
        return s.owners()

    assert all(held(1))
    assert list(map(bool, asyncio.run(held_async()))) == [True, False]
    assert len(free_slots(s)) == 2


def stream(hold):
    with hold as slot:
        yield slot.index


def test_generators_keep_their_own_slots_whichever_thread_ends_them(semaphore):
    s = semaphore(2)
    hold = s.hold()
    first, second = stream(hold), stream(hold)
    assert in_thread(lambda: [next(first), next(second)]) == [0, 1]
    assert free_slots(s) == []
    first.close()
    assert free_slots(s) == [(0, False)]
    in_thread(second.close)
    assert len(free_slots(s)) == 2


def test_a_pool_thread_waits_for_the_slot_that_its_earlier_job_left_open(semaphore):
    s = semaphore(1)
    rows = stream(s.hold())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(contextvars.copy_context().run, next, rows).result()
        later = pool.submit(visit, s, PATIENCE)
        until(lambda: queued(s) or later.done())
        assert not later.done()
        rows.close()
        assert later.result() == (0, False)


def test_an_async_generator_keeps_its_slot_beyond_its_task(semaphore):
    s = semaphore(1)

    async def rows():
        async with s.hold():
            yield

    async def main():
        generator = rows()
        await asyncio.ensure_future(anext(generator))
        await asyncio.sleep(0)
        assert try_once(s) is None
        await generator.aclose()

    asyncio.run(main())
    assert try_once(s) == (0, False)


@pytest.mark.parametrize("fate", ["stranded", "collected"])
def test_a_lost_task_abandons_after_its_clean_up(semaphore, fate):
    s, events, loop = semaphore(1), [], asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)

    async def hang(inside):
        async with s.hold():
            try:
                inside.set_result(None)
                await loop.create_future()
            finally:
                events.append("clean-up")

    with contextlib.closing(loop):
        tasks = [loop.create_task(hang(inside := loop.create_future()))]
        loop.run_until_complete(inside)
        if fate == "stranded":
            loop.close()
        else:
            tasks.clear()
            gc.collect()
        assert (visit(s, PATIENCE), events) == ((0, True), ["clean-up"])


def test_closing_ends_the_waits_and_leaves_an_open_block_its_slot(semaphore, name):
    s, other = semaphore(1), semaphore(1)
    with s.hold():
        waiters = [Background(visit, s) for _ in range(2)]
        until(lambda: queued(s) == 2)
        s.close()
        s.close()
        for waiter in waiters:
            with pytest.raises(InvalidHandleError):
                waiter.result()
        assert try_once(other) is None
    for use in (lambda: visit(s), s.owners):
        with raises(InvalidHandleError, 6, f"'{name}' is closed"):
            use()
    assert (try_once(other), repr(s)) == ((0, False), f"<NamedSemaphore {name!r} closed>")


def test_a_slot_can_be_held_by_hand(semaphore):
    s = semaphore(2)
    with s.hold():
        slot, mutex = s._acquire(0)
        assert (slot, mutex.owned(), free_slots(s)) == ((1, False), True, [])
        with pytest.raises(MutexTimeoutError):
            s._acquire(0)
    mutex.release()
    assert len(free_slots(s)) == 2


def test_the_log_names_an_abandoned_slot_and_its_semaphore(semaphore, name, caplog):
    s = semaphore(2, abandon_on_error=True)
    with s.hold():
        with pytest.raises(ZeroDivisionError), s.hold():
            raise ZeroDivisionError
        with s.hold() as slot:
            assert slot == (1, True)
    assert caplog.messages == [
        f"The last owner of slot 1 of the semaphore '{name}' ended without releasing it."
    ]
