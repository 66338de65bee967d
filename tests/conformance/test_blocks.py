"""A block keeps its mutex until it exits, whichever task or thread runs it."""

import asyncio
import contextlib
import contextvars
import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from namedmutex import DeadlockError, NotOwnerError, WaitResult, hold_all, hold_any

from ..support import Background, async_until, in_thread, probe, raises, until, waiting

ACQUIRED, ABANDONED, TIMEOUT = WaitResult
FORMS = {
    "mutex": lambda m: m,
    "hold": lambda m: m.hold(30),
    "sync": lambda m: m.sync,
    "hold_any": lambda m: hold_any([m]),
    "hold_all": lambda m: hold_all([m]),
}


@pytest.fixture(params=FORMS)
def block(request, m):
    return FORMS[request.param](m)


@pytest.fixture
def pool():
    """Runs a job on one lasting thread, in a context of its own, as anyio and asgiref do."""
    with ThreadPoolExecutor(1) as executor:
        yield lambda *job: executor.submit(contextvars.copy_context().run, *job).result()


@pytest.fixture
def loop():
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    yield loop
    loop.close()


def rows(block):
    with block:
        yield
        yield


async def async_rows(block):
    async with block:
        yield
        yield


async def step(generator):
    await anext(generator, None)


def test_a_block_outlives_its_thread_and_another_thread_ends_it(m, block, peer):
    other, generator = peer(), rows(block)
    in_thread(next, generator)
    assert (probe(m), other("m.sync.acquire(timeout=0.05)")) == (TIMEOUT, TIMEOUT)
    other.begin_waiting()
    in_thread(generator.close)
    assert other.result() is ACQUIRED


async def test_a_block_outlives_its_task_and_another_task_ends_it(m, block, peer):
    other, generator = peer(), async_rows(block)
    await asyncio.create_task(step(generator))
    assert (await m.acquire(0), other("probe(m)")) == (TIMEOUT, TIMEOUT)
    await asyncio.create_task(generator.aclose())
    assert await m.acquire(30) is ACQUIRED
    m.release()


def test_a_generator_may_move_between_the_tasks_of_any_loop(m, run):
    async def main():
        generator = async_rows(m)
        for expected in (True, True, False):
            async with anyio.create_task_group() as group:
                group.start_soon(step, generator)
            assert m.locked() is expected

    run(main)
    assert probe(m) is ACQUIRED


async def test_breaking_out_of_an_async_generator_releases(m, block):
    async for _ in async_rows(block):
        break
    await async_until(lambda: not m.locked())


async def test_the_next_owner_waits_for_an_async_generators_clean_up(m):
    events = []

    async def slow_to_close():
        async with m:
            try:
                yield
            finally:
                await async_until(lambda: waiting(m))
                events.append("cleaned up")

    await asyncio.create_task(step(slow_to_close()))
    async with m as got:
        assert (got, events) == (ACQUIRED, ["cleaned up"])


def test_an_exit_stack_may_be_closed_by_another_thread(m, block, peer):
    other, stack = peer(), contextlib.ExitStack()
    in_thread(stack.enter_context, block)
    assert other("m.sync.acquire(timeout=0.05)") is TIMEOUT
    in_thread(stack.close)
    assert other("m.sync.acquire()") is ACQUIRED


def test_each_exit_of_a_shared_hold_any_frees_its_own_mutex(make, name):
    ms = [make(f"{name}.{i}") for i in range(3)]
    shared = hold_any(ms)
    generators = [rows(shared) for _ in ms]
    for generator in generators:
        in_thread(next, generator)
    generators[1].close()
    assert [m.locked() for m in ms] == [True, False, True]
    generators[0].close()
    assert [m.locked() for m in ms] == [False, False, True]
    generators[2].close()


def test_an_exit_releases_after_its_handle_was_closed(m, block, peer):
    with block:
        m.close()  # the only handle, and yet the mutex must not be made anew
        other = peer()
        assert other("m.created, probe(m)") == (False, TIMEOUT)
    assert other("m.sync.acquire()") is ACQUIRED


def test_a_handle_that_was_closed_inside_a_block_goes_with_the_exit(m, make):
    with m:
        m.close()
    assert make().created


def test_levels_taken_by_hand_are_abandoned_once_no_block_is_open(m):
    generator = rows(m)
    in_thread(lambda: (next(generator), m.sync.acquire()))
    assert probe(m) is TIMEOUT
    generator.close()
    assert [probe(m), probe(m)] == [ABANDONED, ACQUIRED]


def test_a_pool_threads_next_job_does_not_enter_an_open_block(m, block, pool):
    generator = rows(block)
    pool(next, generator)
    assert pool(lambda: (m.owned(), probe(m))) == (False, TIMEOUT)
    with raises(NotOwnerError, 288):
        pool(m.release)
    closer = Background(lambda: until(lambda: waiting(m)) and generator.close())
    assert pool(m.hold()(m.owned))
    closer.result()
    assert probe(m) is ACQUIRED


@pytest.fixture
def no_automatic_collection():
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    yield
    gc.set_threshold(*thresholds)


@pytest.mark.parametrize("left_by", ["a job", "a task"])
async def test_a_generator_that_is_dropped_into_a_cycle_is_closed_in_an_idle_process(
    m, pool, no_automatic_collection, left_by
):
    cycle = [rows(m) if left_by == "a job" else async_rows(m)]
    cycle.append(cycle)
    if left_by == "a job":
        pool(next, cycle[0])
    else:
        await asyncio.create_task(step(cycle[0]))
    del cycle
    assert await m.acquire(30) is ACQUIRED
    m.release()


def test_a_job_may_enter_again_from_a_context_of_its_own(m, pool):
    def nested():
        with m:
            return [each.run(probe, m) for each in (earlier, contextvars.Context())]

    earlier = contextvars.copy_context()
    assert nested() == in_thread(nested) == pool(nested) == [ACQUIRED, ACQUIRED]


def test_a_generator_owns_its_block_wherever_it_is_resumed(m, block, pool):
    def stream():
        with block:
            while True:
                with m.hold(0):
                    seen = m.owned(), probe(m)
                yield seen

    generator = stream()
    for resume in (pool, pool, in_thread, lambda function, *args: function(*args)):
        assert resume(next, generator) == (True, ACQUIRED)
    generator.close()
    assert probe(m) is ACQUIRED


def test_a_generator_that_has_left_its_block_owns_nothing(m, block):
    def visit():
        with block:
            pass
        yield
        yield probe(m)

    generator = visit()
    with m:
        next(generator)
        assert in_thread(next, generator) is TIMEOUT


def test_the_tasks_of_a_loop_inside_a_generators_block_do_not_own_it(m):
    async def main():
        return m.owned(), await m.acquire(0)

    def fixture():
        with m:
            yield asyncio.run(main())

    assert list(fixture()) == [(False, TIMEOUT)]


async def test_blocking_the_loop_that_must_close_a_generator_is_a_deadlock(m):
    generator = async_rows(m)
    await asyncio.create_task(step(generator))
    with raises(DeadlockError, 1131), m:
        pass
    await generator.aclose()


def test_a_block_may_release_and_acquire_again_by_hand(m, block):
    with block:
        m.release()
        assert in_thread(probe, m) is ACQUIRED
        with m:
            pass
        m.sync.acquire()
    assert probe(m) is ACQUIRED and not m.owned()


def test_the_exit_of_a_block_that_released_by_hand_leaves_the_next_owner_alone(m, block):
    generator = rows(m)
    with raises(NotOwnerError, 288), block:
        m.release()
        in_thread(next, generator)
    assert probe(m) is TIMEOUT
    generator.close()
    assert probe(m) is ACQUIRED


def test_a_generator_that_released_by_hand_leaves_the_next_owner_alone(m):
    def releases():
        with m:
            m.release()
            yield

    generator = releases()
    in_thread(next, generator)
    with m:
        with raises(NotOwnerError, 288):
            generator.close()
        assert m.owned()


@pytest.mark.parametrize("once_abandoned", [False, True])
def test_a_generators_clean_up_may_wait_for_a_condition(m, once_abandoned):
    def drains():
        try:
            yield
        finally:
            with condition:
                waits.append(condition.wait(0.001))

    if once_abandoned:
        in_thread(m.sync.acquire)
        probe(m)
    condition, waits, generator = threading.Condition(m.sync), [], drains()
    next(generator)
    generator.close()
    assert (waits, probe(m)) == ([False], ACQUIRED)


def test_a_look_during_an_ended_owners_exit_abandons_nothing(m):
    def look(frame, event, _):
        if event == "call" and frame.f_code.co_name == "release_all":
            looks.append(in_thread(m.locked))

    generator, looks = rows(m), []
    in_thread(next, generator)
    sys.setprofile(look)
    try:
        generator.close()
    finally:
        sys.setprofile(None)
    assert (looks, probe(m)) == ([True], ACQUIRED)


def test_a_generator_still_owns_its_block_after_hold_all_has_backed_off(m, make, name):
    def stream():
        with m:
            yield
            with pytest.raises(TimeoutError), hold_all([m, busy], 0):
                pass
            yield m.owned()

    busy, generator = make(name + ".busy"), stream()
    next(generator)
    with busy:
        assert in_thread(next, generator)
    generator.close()


def test_a_green_thread_that_is_inside_when_its_thread_ends_abandons(m, peer):
    def suspends():
        with m:
            greenlet.getcurrent().parent.switch()

    greenlet, other, kept = pytest.importorskip("greenlet"), peer(), []
    in_thread(lambda: kept.append(greenlet.greenlet(suspends)) or kept[0].switch())
    assert other("m.sync.acquire()") is ABANDONED


def test_an_exit_stack_releases_what_was_acquired_by_hand(m):
    with contextlib.ExitStack() as stack:
        m.sync.acquire()
        stack.push(m)
    assert not m.locked()


def test_a_conditions_block_can_move_after_a_wait(m):
    condition = threading.Condition(m.sync)

    def waits():
        with m:
            condition.wait(0.001)
            yield

    generator = waits()
    next(generator)
    in_thread(generator.close)
    assert probe(m) is ACQUIRED


def test_a_failing_generator_does_not_keep_an_unrelated_block_open(m):
    def lines():
        try:
            yield
        finally:
            raise KeyError

    in_thread(m.sync.acquire)
    assert probe(m) is ABANDONED
    with pytest.raises(KeyError), m, contextlib.closing(lines()) as generator:
        next(generator)
    assert not m.locked()


@pytest.mark.parametrize("ending", ["collected", "loop closed"])
def test_a_task_that_is_lost_inside_a_block_abandons_after_its_clean_up(
    m, block, peer, loop, ending
):
    async def forgotten():
        async with block:
            try:
                loop.stop()
                await loop.create_future()
            finally:
                with m.hold(0):
                    seen.append((m.owned(), other("probe(m)")))

    other, seen = peer(), []
    task = loop.create_task(forgotten())
    loop.run_forever()
    if ending == "collected":
        del task
        gc.collect()
    else:
        loop.close()
        m.locked()
    assert seen == [(True, TIMEOUT)]
    assert other("m.sync.acquire()") is ABANDONED


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("where", ["generator", "consumer", "clean-up"])
def test_a_task_that_is_stranded_in_an_async_generators_block_abandons(m, loop, where):
    async def strand(place):
        if place == where:
            loop.stop()
            await forever

    async def source():
        async with m:
            await strand("generator")
            yield

    async def main():
        async for _ in source():
            await strand("consumer")
        async with m:
            try:
                await strand("clean-up")
            finally:
                await forever

    forever = loop.create_future()
    task = loop.create_task(main())
    loop.run_forever()
    loop.close()
    assert probe(m) is ABANDONED
    del task
    gc.collect()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("ending", ["collected", "loop closed", "loop closed, with a stack"])
def test_a_task_that_is_lost_while_it_waits_in_a_generator_runs_its_clean_up(m, peer, loop, ending):
    async def source():
        async with contextlib.AsyncExitStack() if "stack" in ending else m as stack:
            if "stack" in ending:
                await stack.enter_async_context(m)
            try:
                loop.stop()
                yield await loop.create_future()
            finally:
                seen.append(other("probe(m)"))

    other, seen = peer(), []
    task = loop.create_task(step(source()))
    loop.run_forever()
    if ending != "collected":
        loop.close()
        m.locked()
    del task
    gc.collect()
    assert other("m.sync.acquire()") is ABANDONED
    # Later versions of 3.12 have no way to resume a generator whose task was collected.
    may_be_skipped = ending == "collected" and sys.version_info[:2] == (3, 12)
    assert seen == [TIMEOUT] or (may_be_skipped and seen == [])


@pytest.mark.backends("linux", "portable")
def test_a_forked_child_may_drop_an_inherited_generator_inside_its_own_block(m, peer):
    parent = peer()
    status = parent("""
        import contextlib
        from tests.support import in_thread

        def rows():
            with m:
                yield

        in_thread(next, generator := rows())
        if not (child := os.fork()):
            with m:
                with contextlib.suppress(NotOwnerError):
                    generator.close()
                os._exit(7 if m.owned() else 1)
        generator.close()
        os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    """)
    assert status == 7


@pytest.mark.backends("linux", "portable")
def test_a_forked_childs_exit_leaves_the_childs_own_owner_alone(m, peer):
    assert (
        peer()("""
            import warnings
            from tests.support import in_thread
            warnings.simplefilter("ignore", DeprecationWarning)

            def rows():
                with m:
                    yield

            try:
                with m:
                    if not (child := os.fork()):
                        in_thread(next, generator := rows())  # once the parent has left
            except NotOwnerError:
                os._exit(7 if m.locked() else 1)
            if not child:
                os._exit(2)
            os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        """)
        == 7
    )
