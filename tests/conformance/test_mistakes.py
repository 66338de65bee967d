"""Mistakes are loud, and nothing is logged while the caller holds a mutex."""

import asyncio
import contextlib
import functools
import gc
import inspect
import itertools
import logging
import threading
import weakref

import anyio
import pytest

from namedmutex import KeyedMutex, NamedRWLock, NamedSemaphore, WaitResult, hold_all, hold_any

from ..support import Background, async_until, in_thread, probe, until, waiting


@pytest.fixture
def on_log():
    """Calls a function with each of our messages, as a log handler."""

    class Handler(logging.Handler):
        def emit(self, record):
            for function in functions:
                function(record.getMessage())

    functions, logger = [], logging.getLogger("namedmutex")
    logger.addHandler(handler := Handler())
    yield functions.append
    logger.removeHandler(handler)


def test_an_acquire_that_is_not_awaited_is_neither_true_nor_false(m, run):
    async def main():
        pending = m.acquire(timeout=0)
        assert inspect.iscoroutine(pending)
        with pytest.raises(TypeError, match=r"await .*sync\.acquire"):
            bool(pending)
        assert await pending
        m.release()

    run(main)


@pytest.mark.filterwarnings("ignore:coroutine 'NamedMutex.acquire' was never awaited")
async def test_an_acquire_that_is_taken_for_a_block_or_a_result_names_the_cure(m):
    with pytest.raises(TypeError, match="`async with mutex:`"), m.acquire():
        pass
    with pytest.raises(TypeError, match="`async with mutex:`"):
        async with m.acquire(timeout=1):
            pass
    with pytest.raises(AttributeError, match=r"got = await mutex\.acquire"):
        _ = m.acquire().abandoned
    gc.collect()
    assert not m.locked()
    with pytest.raises(TypeError, match=r"not released.*`with mutex:`"), m.sync.acquire():
        pass
    m.release()


@pytest.mark.parametrize(
    ("kind", "cure"),
    [
        (functools.partial(NamedSemaphore, limit=1), r"semaphore\.hold\(\):"),
        (KeyedMutex, r"keyed\.hold\(key\):"),
        (NamedRWLock, r"lock\.read\(\):.*lock\.write\(\):"),
    ],
    ids=["semaphore", "keyed", "rwlock"],
)
async def test_a_bare_with_says_what_to_write(make, kind, cure):
    lock = make(how=kind)
    with pytest.raises(TypeError, match=f"`with {cure}"), lock:
        pass
    with pytest.raises(TypeError, match=f"`async with {cure}"):
        async with lock:
            pass


async def test_what_refuses_with_does_not_pass_for_a_context_manager(m, make):
    kinds = functools.partial(NamedSemaphore, limit=1), KeyedMutex, NamedRWLock
    managers = contextlib.AbstractContextManager, contextlib.AbstractAsyncContextManager
    methods = "__enter__", "__exit__", "__aenter__", "__aexit__"
    with contextlib.closing(m.acquire()) as pending:
        for each in (pending, WaitResult.ACQUIRED, *(make(how=kind) for kind in kinds)):
            assert not isinstance(each, managers)
            assert not [method for method in methods if hasattr(each, method)]


RECURSE = """
import asyncio
s = NamedSemaphore(name, 2, location=location)

def blocking():
    with s.hold():
        pass
    blocking()

async def awaiting():
    async with s.hold():
        pass
    await awaiting()

def overflows(function):
    try:
        function()
    except RecursionError:
        return True
"""


@pytest.mark.backends("linux")
def test_a_runaway_recursion_does_not_hang_in_the_exit_of_a_slot(peer):
    program = peer()
    program(RECURSE)
    assert program("overflows(blocking) and not any(s.owners())")
    assert program("overflows(lambda: asyncio.run(awaiting()))")


async def test_a_task_that_ends_while_it_owns_by_hand_is_named(m, name, caplog):
    async def careful():
        async with m:
            await m.acquire()
            m.release()

    async def cell():
        m.sync.acquire()

    await asyncio.create_task(careful())
    await asyncio.create_task(cell(), name="the cell")
    await async_until(lambda: caplog.records)
    (message,) = caplog.messages
    assert all(part in message for part in (name, "task 'the cell'", 'owned_by="process"'))


async def test_a_long_wait_for_an_owner_in_this_process_is_logged_once(m, monkeypatch, caplog):
    async def endpoint():
        async with m:
            pass

    monkeypatch.setattr("namedmutex._waiting.algorithm._LONG_WAIT", 0.01)
    asyncio.current_task().set_name("middleware")
    async with m:
        waits = [asyncio.create_task(endpoint(), name="endpoint")]
        await async_until(lambda: caplog.records)
        assert not await asyncio.to_thread(m.sync.acquire, timeout=0.3)
    await asyncio.gather(*waits)
    (message,) = caplog.messages
    assert f"task 'endpoint' has waited over 0.01 s for '{m.name}'" in message
    assert "task 'middleware' owns" in message


def test_a_long_wait_for_another_process_is_not_logged(m, owner, monkeypatch, caplog):
    monkeypatch.setattr("namedmutex._waiting.algorithm._LONG_WAIT", 0.01)
    assert not m.sync.acquire(timeout=0.3)
    assert not caplog.records


def test_a_timeout_names_an_owner_in_this_process(m):
    with m, pytest.raises(TimeoutError, match=f"here, that is thread {threading.get_native_id()}"):
        in_thread(m.hold(0).__enter__)


def passing_on(function):
    return functools.wraps(function)(lambda: function())


@pytest.mark.parametrize("wrap", [lambda f: f, passing_on, functools.partial])
def test_hold_refuses_to_decorate_a_context_manager(m, wrap):
    @contextlib.contextmanager
    def plain():
        yield

    @contextlib.asynccontextmanager
    async def awaited():
        yield

    for function in (plain, awaited):
        with pytest.raises(TypeError, match="generator"):
            m.hold()(wrap(function))


def test_hold_refuses_a_wrapped_generator_only_if_it_is_left_to_run_later(m):
    def rows():
        yield m.owned()

    with pytest.raises(TypeError, match="generator"):
        m.hold()(passing_on(rows))()
    assert m.hold()(functools.wraps(rows)(lambda: list(rows())))() == [True]


@pytest.mark.parametrize("owned_by", ["caller", "process"])
def test_an_abandonment_is_logged_after_the_last_release(m, make, name, on_log, owned_by):
    outer, inner, seen = make(name + ".outer"), make(owned_by=owned_by), []
    on_log(lambda _: seen.append((m.locked(), outer.locked())))
    in_thread(m.sync.acquire)
    with outer:
        with inner as got:
            assert got.abandoned
    assert seen == [(False, False)]


@pytest.mark.backends("linux", "portable", "windows")  # a server's close is not waited for
def test_an_abandonment_is_logged_when_the_last_close_ends_the_ownership(m, name, caplog):
    in_thread(m.sync.acquire)
    assert m.sync.acquire().abandoned
    assert caplog.messages == []
    m.close()
    assert caplog.messages == [f"The last owner of '{name}' ended without releasing it."]


def test_a_log_handler_may_take_the_mutex_whose_owner_was_killed(m, owner, on_log):
    def write(message):
        until(lambda: in_handler.set() or killed.is_set())
        with m:
            lines.append(message)

    def rotate():
        with m as got:
            killed.set()
            return got

    lines, in_handler, killed = [], threading.Event(), threading.Event()
    on_log(write)
    logs = Background(logging.getLogger("namedmutex").error, "hello")
    until(in_handler.is_set)
    rotates = Background(rotate)
    until(lambda: waiting(m))
    owner.kill()
    assert rotates.result() is WaitResult.ABANDONED
    logs.result()
    assert lines[0] == "hello" and "ended without releasing" in lines[1]


def test_a_log_handler_that_fails_does_not_fail_the_release(m, on_log):
    on_log(lambda _: 1 / 0)
    in_thread(m.sync.acquire)
    assert [probe(m), probe(m)] == [WaitResult.ABANDONED, WaitResult.ACQUIRED]


def test_what_is_never_released_is_logged_at_exit(m, peer, tmp_path):
    in_thread(m.sync.acquire)
    other = peer()
    other(f"import logging; logging.basicConfig(filename={str(tmp_path / 'log')!r})")
    assert other("m.sync.acquire()") is WaitResult.ABANDONED
    other.finish()
    assert "ended without releasing" in (tmp_path / "log").read_text()


def test_a_waiter_in_a_closed_loop_is_collected(m, owner):
    async def request():
        async with m:
            pass

    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    tasks = [weakref.ref(loop.create_task(request())) for _ in range(3)]
    loop.run_until_complete(async_until(lambda: waiting(m) == 3))
    loop.close()
    gc.collect()
    assert [task() for task in tasks] == [None] * 3
    assert not waiting(m)
    owner("m.release()")
    assert m.sync.acquire() is WaitResult.ACQUIRED
    m.release()


def test_sync_can_be_weakly_referenced(m):
    lock = m.sync
    reference = weakref.ref(lock)
    assert reference() is lock
    del lock
    assert reference() is None


def test_the_members_can_be_listed_in_every_state(m, backend):
    assert dict(inspect.getmembers(m))["name"] == m.name
    with m:
        assert ("fence" in dict(inspect.getmembers(m))) == (backend.id == "postgres")
    m.close()
    assert dict(inspect.getmembers(m))["closed"]


@pytest.mark.parametrize("repairs", [False, True])
def test_a_conditions_wait_passes_an_abandonment_on_unless_it_is_repaired(m, make, repairs):
    def notify_and_die():
        m.sync.acquire()
        condition.notify()

    repaired = []
    condition = threading.Condition(make(on_abandoned=repaired.append if repairs else None).sync)
    with condition:
        dying = Background(notify_and_die)
        assert condition.wait(30)
    dying.result()
    assert (len(repaired), probe(m).abandoned) == (repairs, not repairs)
    assert probe(m) is WaitResult.ACQUIRED


@pytest.mark.parametrize("hold", [hold_any, hold_all])
def test_an_endless_list_of_mutexes_is_refused(m, hold):
    with pytest.raises(ValueError, match="1 to 64"):
        hold(itertools.repeat(m))


def test_acquire_suits_a_task_group(m, run):
    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(m.acquire)
        assert m.locked()

    run(main)
