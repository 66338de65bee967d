"""`KeyedMutex`, on every backend."""

import contextlib
import enum
import gc
import os
import pickle
import re
import sys
import uuid
import weakref
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import anyio
import pytest
from hypothesis import given
from hypothesis import strategies as st

from namedmutex import (
    InvalidNameError,
    KeyedMutex,
    MutexNotFoundError,
    MutexTimeoutError,
    NamedMutex,
    WaitResult,
    hold_all,
)
from namedmutex._values import keys, names

from ..support import in_thread, probe, until, work

ID = uuid.UUID("12345678-1234-5678-1234-567812345678")
KEYED = "k = KeyedMutex(name, location=location)"


class Colour(str, enum.Enum):  # noqa: UP042 (its str() is not its value)
    RED = "red"


@pytest.fixture
def keyed(make):
    return make(how=KeyedMutex)


def try_key(keyed, key):
    with contextlib.suppress(MutexTimeoutError), keyed.hold(key, 0) as got:
        return got
    return WaitResult.TIMEOUT


def is_open(name, backend):
    with contextlib.suppress(MutexNotFoundError):
        NamedMutex.open(name, location=backend.location).close()
        return True
    return False


@pytest.mark.parametrize(
    ("prefix", "key", "expected"),
    [
        ("shop.orders", 42, "shop.orders/42"),
        ("shop.orders", "42", "shop.orders/42"),
        ("Global\\p", -1, "Global\\p/-1"),
        ("p", ID, "p/12345678-1234-5678-1234-567812345678"),
        ("p", Colour.RED, "p/red"),
        ("p", "", "p/"),
        ("p", "a/é #\n😀", "p/a/é #\n😀"),
        ("p", "x" * 252, "p/" + "x" * 252),
        ("Local\\p", "x" * 252, "Local\\p/" + "x" * 252),
        ("p", "x" * 253, "#1329e1bd71a6a7b275594ffb7ac73e14c4205c25a39efb2f0e3f2a1b6c7b5856"),
        ("p", "😀" * 127, "#35323b225209c5017e00a05f4ad5e9be85d9a373b1367d697f23ee2f6538797c"),
        ("p", "a\\b", "#c62016d0f8ee333350283fd879b50b692932e932794e5d686f7d37d67484e199"),
        ("p", "\0", "#6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d"),
        (
            "p",
            "\ud83d\ude00",
            "#ea645893a930e0872284cf8fbc8d14f66f052aea0bc8d9c4829f08a38219940c",
        ),
        (
            "p",
            "#" + "0" * 64,
            "#7e8d9eb7f41254614c900290e8f6e8fc3f8fef7d5480b5b7e4c80ce38f6b5fbd",
        ),
    ],
    ids=lambda value: ascii(value)[:12],
)
def test_the_stored_names(prefix, key, expected):
    assert KeyedMutex(prefix)._name_of(key) == names.parse(re.sub("^#", "p/#", expected))


@given(*[st.text("a#0\\\0/\ud83d\ude00😀", max_size=3)] * 2, st.integers(0, 260))
def test_every_key_has_a_valid_name_of_its_own(first, second, padding):
    prefix = names.parse("p")
    texts = {first + "x" * padding, second + "x" * padding}
    texts |= {keys.name_of_key(prefix, text).text[2:] for text in texts}  # a digest as a key
    found = {names.utf16(names.parse(keys.name_of_key(prefix, text).text).leaf) for text in texts}
    assert len(found) == len(texts)


def test_bad_arguments_are_refused_at_once(keyed):
    with keyed.hold(1):
        pass
    for key in (True, 1.0, None, b"1", (1,), [1]):
        for call in (keyed.hold, keyed.mutex):
            with pytest.raises(TypeError, match=f"a UUID, not {type(key).__name__}"):
                call(key)
    for key in (1, 2):
        with pytest.raises(ValueError, match="timeout"):
            keyed.hold(key, -1)
    for prefix in ("", "a\\b", "x" * 189):
        with pytest.raises(InvalidNameError):
            KeyedMutex(prefix)
    with pytest.raises(TypeError, match="on_abandoned"):
        KeyedMutex("p", on_abandoned=1)


def test_a_key_is_the_mutex_of_its_name_and_other_keys_are_free(keyed, peer):
    other = peer(KEYED)
    with keyed.hold(42) as got, keyed.hold("42"), keyed.hold("\\" * 300):
        assert got is WaitResult.ACQUIRED
        assert not other("probe(NamedMutex(name + '/42', location=location))")
        assert not other(r"probe(k.mutex('\\' * 300))")
        assert other("probe(k.mutex(43))")
        with pytest.raises(MutexTimeoutError, match="/42"):
            other("with k.hold('42', 0.01): pass")
    assert other("probe(k.mutex(42))")


def test_tasks_of_one_key_take_turns_from_the_first_use_on(keyed, run):
    inside, entered = set(), []

    @keyed.hold(0, 30)
    async def decorated():
        await body(0)

    async def body(key):
        assert key not in inside
        inside.add(key)
        await anyio.sleep(0.001)
        inside.remove(key)
        entered.append(key)

    async def request(key):
        async with keyed.hold(key, 30):
            await body(key)

    async def main():
        async with anyio.create_task_group() as tasks:
            for number in range(9):
                tasks.start_soon(request, number % 3)
                tasks.start_soon(decorated)

    run(main)
    assert sorted(entered) == [0] * 12 + [1] * 3 + [2] * 3


def test_the_only_user_dies_and_the_repair_gets_the_key_as_it_is_given(make, peer):
    repaired = []
    keyed = make(how=KeyedMutex, on_abandoned=repaired.append)
    for key in (7, "7", ID):
        victim = peer(KEYED)
        victim(f"k.hold({str(key)!r}).__enter__()")
        victim.kill()
        with keyed.hold(key, 30) as got:
            assert got.abandoned
        assert try_key(keyed, key) is WaitResult.ACQUIRED
    assert repaired == [7, "7", ID]


async def test_an_error_abandons_and_an_async_repair_is_awaited(make):
    async def repair(key):
        await anyio.sleep(0)
        repaired.append(key)

    repaired = []
    keyed = make(how=KeyedMutex, on_abandoned=repair, abandon_on_error=True)
    with pytest.raises(ZeroDivisionError):
        async with keyed.hold("a"):
            raise ZeroDivisionError
    keyed.close()
    async with keyed.hold("a") as got:
        assert got.abandoned and repaired == ["a"]


@pytest.mark.parametrize("is_new", [True, False])
def test_a_block_outlives_its_thread_and_close_and_anyone_runs_its_exit(keyed, is_new):
    def dependency():
        with keyed.hold("a"):
            yield

    assert is_new or try_key(keyed, "a")
    generator = dependency()
    in_thread(next, generator)
    keyed.close()
    gc.collect()
    assert not in_thread(try_key, keyed, "a")
    in_thread(next, generator, None)
    assert try_key(keyed, "a") is WaitResult.ACQUIRED


def test_only_keys_in_use_and_the_128_most_recent_stay_open(keyed, backend, name):
    gc.disable()  # a dropped handle must not wait for the collector
    try:
        with keyed.hold("held"):
            for key in range(140):
                assert try_key(keyed, key) and try_key(keyed, "hot")
            assert not in_thread(try_key, keyed, "held")
        until(lambda: not is_open(f"{name}/0", backend))
        assert [key for key in range(140) if is_open(f"{name}/{key}", backend)] == [*range(14, 140)]
        keyed.close()
        until(lambda: not any(is_open(f"{name}/{key}", backend) for key in ("hot", 139)))
    finally:
        gc.enable()
    gc.collect()  # the error of the failed try refers to its handle
    until(lambda: not is_open(f"{name}/held", backend))


def test_memory_and_descriptors_stay_flat(peer, backend):
    """TEST_KEYS=100000 is the full size."""
    count = int(os.environ.get("TEST_KEYS", 2000 if backend.id == "linux" else 400))
    other = peer(f"""
        import asyncio
        loop = asyncio.new_event_loop()
        from tests.support.work import open_descriptors
        {KEYED}
        async def use(keys):
            for key in keys[::2]:
                with k.hold(key, 30): pass
                async with k.hold(key + 1, 30): pass
            (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
            return open_descriptors(), sys.getallocatedblocks()
    """)
    other("loop.run_until_complete(use(range(-400, -200)))")
    files, blocks = other("loop.run_until_complete(use(range(-200, 0)))")
    for start in range(0, count, 200):
        files_now, blocks_now = other(
            f"loop.run_until_complete(use(range({start}, {start + 200})))"
        )
        assert files_now <= files + 4 and blocks_now < blocks + 300


def test_mutex_serves_hold_all_and_closing_it_harms_nobody(keyed):
    first, second = keyed.mutex("a"), keyed.mutex("b")
    with hold_all([first, second]):
        assert not in_thread(try_key, keyed, "a") and not in_thread(try_key, keyed, "b")
    first.close()
    second.close()
    assert try_key(keyed, "a")


def test_it_and_its_holds_are_arguments_of_a_pool(make):
    keyed = make(how=KeyedMutex, on_abandoned=work.note_repair, abandon_on_error=True)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, keyed.hold("a"):
        assert pool.submit(work.hold, keyed.hold("b")).result() is WaitResult.ACQUIRED
        with pytest.raises(MutexTimeoutError):
            pool.submit(work.hold, keyed.hold("a", 0.01)).result()
    twin = pickle.loads(pickle.dumps(keyed))
    with pytest.raises(KeyError), twin.hold("c"):
        raise KeyError
    assert try_key(twin, "c").abandoned and work.repaired.pop() == "c"


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_forked_child_owns_no_key_and_can_use_old_and_new_ones(peer):
    assert peer(KEYED)("""
        with k.hold("idle"): pass
        with k.hold("held"):
            if not (pid := os.fork()):
                status = 1
                try:
                    with k.hold("idle", 30), k.hold("new", 30): status = 2
                    with k.hold("held", 0.01): pass
                except MutexTimeoutError:
                    status += 10
                finally:
                    os._exit(status)
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        status == 12 and probe(k.mutex("held")) is WaitResult.ACQUIRED
    """)


def test_owned_by_the_process_is_not_recursive(make):
    keyed = make(how=KeyedMutex, owned_by="process")
    with keyed.hold(1):
        assert not try_key(keyed, 1)
    with contextlib.closing(keyed.mutex(1)) as mutex:
        assert probe(mutex)


def test_a_key_that_opens_during_close_is_dropped_in_its_turn(keyed, backend, name):
    results = []
    assert try_key(keyed, "a")
    # Other threads can run wherever a finalizer does.
    weakref.finalize(keyed.hold("a")._mutex, lambda: results.append(try_key(keyed, "late")))
    keyed.close()
    until(lambda: results)
    for key in range(128):
        assert try_key(keyed, key)
    until(lambda: not is_open(f"{name}/late", backend))
