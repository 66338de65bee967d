"""What an object and a wait cost, apart from time."""

import asyncio
import gc
import os
import subprocess
import sys
import threading
import tracemalloc

import anyio
import psutil
import pytest

from namedmutex import NamedMutex

from ..support import Background, async_until, in_thread, until, waiting
from ..support.tools import require
from .helpers import on_posix, table_of

pytestmark = on_posix


def descriptors():
    gc.collect()
    return psutil.Process().num_fds()


def mappings(directory):
    with open("/proc/self/maps") as maps:
        return sum(str(directory) in line for line in maps)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/self/maps")
def test_an_object_costs_one_descriptor_and_two_mappings_for_all_handles(backend, make, directory):
    before = descriptors()
    handles = [make(f"object {i % 10}") for i in range(50)]
    for handle in handles:
        with handle:
            pass
    each = 2 if backend.id == "linux" else 1  # the portable path has no anchor
    assert (descriptors() - before, mappings(directory)) == (10, 10 * each)
    for handle in handles:
        handle.close()
    assert (descriptors() - before, mappings(directory)) == (0, 0)


def test_an_object_costs_at_most_two_kib_of_heap(m):
    tracemalloc.start()
    try:
        handles = [NamedMutex(f"object {i}") for i in range(200)]
        assert tracemalloc.get_traced_memory()[0] / len(handles) <= 2048
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["named", None])
def test_closing_while_owning_leaks_nothing(backend, name):
    def churn():
        for _ in range(200):
            NamedMutex(name, initial_owner=True).close()
        gc.collect()
        return len(gc.get_objects())

    first = churn()
    assert churn() - first < 50


def test_waiting_starts_no_thread_and_leaves_nothing(m, owner, run):
    async def main():
        for _ in range(2):  # the first wait sets up the thread's doorbell
            before = descriptors(), threading.active_count()
            async with anyio.create_task_group() as group:
                for _ in range(50):
                    group.start_soon(lambda: m.acquire())
                await async_until(lambda: waiting(m) == 50)
                assert len(table_of(m)) == 1, "only the first task of a loop competes"
                assert threading.active_count() == before[1]
                assert not m.sync.acquire(timeout=0.02)
                group.cancel_scope.cancel()
        assert descriptors() == before[0]

    run(main)
    assert table_of(m) == []


def test_a_threads_doorbell_closes_with_the_thread(m, owner):
    before = descriptors()
    in_thread(m.sync.acquire, True, 0.02)
    in_thread(asyncio.run, _wait_briefly(m))
    assert descriptors() == before


async def _wait_briefly(m):
    await m.acquire(0.02)


def test_more_waiters_than_slots_are_all_served(m):
    with m:
        threads = [Background(m.hold()(lambda: "served")) for _ in range(100)]
        until(lambda: waiting(m) == 100)
    assert [thread.result() for thread in threads] == ["served"] * 100
    assert table_of(m) == []


def test_one_blocking_lock_imports_nothing_heavy(backend):
    code = """if True:
        import sys, namedmutex
        with namedmutex.NamedMutex("light"):
            print(*{"anyio", "asyncio", "psutil", "pydantic"} & sys.modules.keys())
    """
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert loaded == ([] if backend.id == "linux" else ["psutil"])


def test_an_uncontended_with_runs_no_python_code(m):
    calls = []

    async def main():
        for profiler in (None, lambda frame, event, _: event == "call" and calls.append(frame)):
            sys.setprofile(profiler)
            with m, m:
                pass
            async with m:
                pass
        sys.setprofile(None)

    asyncio.run(main())
    assert calls == []


def test_the_other_forms_and_a_new_task_run_no_python_code_of_ours(m):
    calls = []

    async def request():
        with m.hold(5), m.sync:
            pass
        async with m.hold(timeout=0.5):
            pass

    async def main():
        for profiler in (None, lambda frame, event, _: event == "call" and calls.append(frame)):
            sys.setprofile(profiler)
            await m.acquire(5)
            m.release()
            await asyncio.create_task(request())
        sys.setprofile(None)

    asyncio.run(main())
    modules = {frame.f_globals["__name__"] for frame in calls}
    assert __name__ in modules
    assert [module for module in modules if module.startswith("namedmutex")] == []


def test_an_uncontended_with_makes_no_system_call(backend, tmp_path):
    require("strace")
    code = """if True:
        import asyncio, os, namedmutex
        m = namedmutex.NamedMutex("quiet")
        with m: pass
        os.access("from here", 0)
        for _ in range(1000):
            with m: pass
        os.access("to here", 0)
        os._exit(0)
    """
    trace = tmp_path / "trace"
    env = os.environ | {"PYTHONMALLOC": "default"}  # a sanitizer's allocator makes calls
    subprocess.run(["strace", "-o", trace, sys.executable, "-c", code], check=True, env=env)
    lines = trace.read_text().splitlines()
    start = next(number for number, line in enumerate(lines) if "from here" in line)
    assert "to here" in lines[start + 1]
