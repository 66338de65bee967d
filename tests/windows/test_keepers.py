"""Keepers in bad conditions: slow loops, errors, Ctrl-C, finalizers, and the end of the process."""

import asyncio
import ctypes
import sys
import threading
import time

import pytest

from namedmutex import DeadlockError, NamedMutex, SecurityDescriptor, WaitResult, inherit
from namedmutex._backends.windows import api, handles, keeper, security

from ..support import PATIENCE, Background, async_until, in_thread, probe, raises, until, waiting


async def test_a_loop_that_is_slower_than_every_offer_still_gets_the_mutex(make, owner):
    m = make(owned_by="process")
    pending = asyncio.create_task(m.acquire(PATIENCE))
    await async_until(lambda: waiting(m))
    owner("m.release()")
    while not pending.done():
        time.sleep(keeper.OFFER_SECONDS * 3)
        await asyncio.sleep(0)
    assert await pending is WaitResult.ACQUIRED
    m.release()


def test_an_error_on_a_keeper_sets_nothing_free(make, name, m, owner, native, caplog):
    kept = make(name + "2", owned_by="process", initial_owner=True)
    ticket = m._handle.backend_handle.lock.enqueue(
        make(owned_by="process")._handle.new_acquisition(None), *BROKEN
    )
    ticket.poll()
    owner("m.release()")
    until(lambda: "ZeroDivisionError" in caplog.text)
    ticket.leave()
    assert native(name=kept.name)("wait 100") == WaitResult.TIMEOUT
    kept.release()
    assert owner("probe(m)") is WaitResult.ACQUIRED


BROKEN = lambda: 1 / 0, 0, False  # the rest of `enqueue`'s arguments, with a `wake` that fails


async def test_an_offer_goes_back_though_the_name_cannot_be_opened(make, peer):
    nobody = SecurityDescriptor.from_sddl("D:(A;;RC;;;WD)")
    m = make(security={"inherit_handle": True, "descriptor": nobody})
    other = peer("m = NamedMutex.inherited('m'); m.sync.acquire()", **inherit({"m": m}))
    pending = asyncio.create_task(m.acquire())
    await async_until(lambda: waiting(m))
    lock = m._handle.backend_handle.lock
    m.close()
    other("m.release()")
    until(lambda: any(ticket.offer is not None or ticket._has_missed for ticket in lock.entries))
    with raises(OSError, 6):
        await pending
    assert other("probe(m)") is WaitResult.ACQUIRED


@pytest.mark.parametrize("owned_by", ["caller", "process"])
def test_a_create_that_is_interrupted_owns_nothing(backend, name, native, monkeypatch, owned_by):
    def interrupted(*_):
        programs.append(native())
        raise KeyboardInterrupt

    programs = []
    monkeypatch.setattr(handles, "_lock_for", interrupted)
    with pytest.raises(KeyboardInterrupt):
        NamedMutex(name, initial_owner=True, owned_by=owned_by)
    assert (programs[0].error, programs[0]("wait 0")) == (183, WaitResult.ACQUIRED)


@pytest.mark.parametrize("held", [False, True])
def test_a_finalizer_at_exit_can_use_a_process_owned_mutex(peer, held):
    other = peer(f"""
        class Late:
            def __del__(self, exit=os._exit, is_late=sys.is_finalizing):
                if {held}:
                    self.m.release()
                exit(7 if is_late() and self.m.sync.acquire(timeout=5) else 1)

        import __main__
        __main__.late = Late()
        __main__.late.m = NamedMutex(name, owned_by="process", initial_owner=True)
        if not {held}:
            __main__.late.m.release()
    """)
    assert other.finish() == 7


def test_a_dead_green_thread_of_a_busy_thread_is_found(m):
    greenlet = pytest.importorskip("greenlet")
    if "gevent.monkey" in sys.modules:
        pytest.skip("under gevent a green thread owns through its own thread")

    def work():
        green = greenlet.greenlet(m.sync.acquire)
        green.switch()
        ended.set()
        done.wait(PATIENCE)

    ended, done = threading.Event(), threading.Event()
    worker = Background(work)
    until(ended.is_set)
    assert probe(m) is WaitResult.ABANDONED
    done.set()
    worker.result()


def test_a_finalizer_on_a_keeper_cannot_block_it(m, owner):
    with raises(DeadlockError, 1131, "finalizer"):
        keeper.first().call(m.sync.acquire)


def test_a_keeper_creates_as_whom_the_caller_impersonates(make):
    def impersonates():
        return api.OpenThreadToken(api.THIS_THREAD, 0x8, True, ctypes.byref(api.Owned())) != 0

    def client():
        assert api.declare(api.advapi32, "ImpersonateSelf", api.BOOL, api.DWORD)(2)
        keeper.first().call(security.as_this_thread(lambda: seen.append(impersonates())))
        return make(owned_by="process", initial_owner=True)

    seen = []
    m = in_thread(client)
    assert (seen, keeper.first().call(impersonates), m.owned()) == ([True], False, True)
    m.release()
