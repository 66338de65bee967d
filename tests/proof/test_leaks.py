"""The C core leaks no reference and no memory, on its error paths either."""

import asyncio
import contextlib
import gc
import os
import sys
import warnings

import pytest

from namedmutex import MutexError, NamedMutex, WaitResult, hold_all
from namedmutex._backends.posix import _core

from ..posix.helpers import on_posix
from ..support import in_thread, probe

pytestmark = on_posix
ROUNDS = 300
# The cache of attributes keeps up to 4,096 names that C code has made, and fills up slowly.
clear_caches = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache


def test_repeating_every_path_leaves_counts_and_memory_flat(m, make, name, peer, caplog):
    whole, busy, closed = make(owned_by="process"), make(name + ".busy"), make()
    closed.close()
    peer("m = NamedMutex(name + '.busy'); m.sync.acquire()")
    lock = m._handle.backend_handle.lock
    bell_number = os.getpid() * 2
    bell = _core.open_bell(bell_number)

    async def in_task():
        async with m, m.hold(1), hold_all([m]):
            pass
        await busy.acquire(0.0001)
        await m.acquire(timeout=1)
        await asyncio.wait_for(m.acquire(1.5), 60)
        m.release()
        m.release()
        await asyncio.gather(*(visit(lock) for lock in (m, m.hold(60), m, whole)))
        spent = m.acquire()
        await spent
        m.release()
        with pytest.raises(RuntimeError, match="reuse"):
            await spent
        with warnings.catch_warnings(action="ignore"):
            m.acquire()
            with pytest.raises(TypeError):
                bool(m.acquire())

    async def visit(lock):
        async with lock:
            await asyncio.sleep(0)

    def misuse():
        yield from (m.release, closed.__enter__, busy.hold(0).__enter__)
        yield lambda: m.hold(-1)
        yield lambda: m.acquire(float("nan"))
        yield lambda: lock.load(4096)
        yield lambda: lock.read(-1, 8)
        yield lambda: _core.File(-1, "path")
        yield lambda: _core.Page().load(0)
        yield lambda: _core.open_bell(bell_number)

    def one_round():
        with m, m.sync:
            assert not in_thread(probe, m)
        with whole:
            pass
        assert m.sync.acquire(False)
        m.release()
        busy.sync.acquire(timeout=0.0001)
        NamedMutex(name + ".brief", initial_owner=True).close()
        runner.run(in_task())
        _core.ring(bell_number)  # nobody reads these, so the sender is replaced again and again
        for call in misuse():
            with contextlib.suppress(MutexError, ValueError, OSError, BufferError):
                call()
                pytest.fail(f"{call} was accepted")

    watched = [m, m._handle, m._handle.state, lock, whole._handle.fixed_owner, *WaitResult]

    def measure():
        for _ in range(ROUNDS):
            one_round()
        gc.collect()
        clear_caches()
        return (
            [sys.getrefcount(each) for each in watched],
            # Later it is immortal, and its count drifts with modules built for older versions.
            sys.getrefcount(None) if sys.version_info < (3, 12) else 0,
            sys.getallocatedblocks(),
        )

    with asyncio.Runner() as runner:
        before, after = measure(), measure()
    bell.close()
    assert after[0] == before[0]
    # One leak in each round would show as ROUNDS.
    assert abs(after[1] - before[1]) < ROUNDS / 2
    assert after[2] - before[2] < ROUNDS / 2
