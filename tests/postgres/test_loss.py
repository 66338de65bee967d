"""A connection that ends: the holder is told, the next owner is told, and the fence moves on."""

import asyncio
import logging
import threading

import anyio
import pytest

from namedmutex import (
    MutexError,
    MutexLostError,
    NamedMutex,
    NotOwnerError,
    WaitResult,
    hold_all,
    hold_any,
)

from ..support import PATIENCE, async_until, in_thread, probe, raises, until
from .helpers import ACCOUNT, FENCED_WRITE, session_of, terminate

pytestmark = pytest.mark.backends("postgres")

FORMS = {
    "mutex": lambda m, _: m,
    "hold": lambda m, _: m.hold(PATIENCE),
    "hold_any": lambda m, local: hold_any([m, local]),
    "hold_all": lambda m, local: hold_all([local, m]),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_async_body_is_cancelled_and_the_loss_raised(m, name, cluster, run, form):
    local, session, events = NamedMutex(None), session_of(m), []

    async def main():
        with raises(MutexLostError, 1236, f"{name}.*administrator command"):
            async with FORMS[form](m, local):
                terminate(cluster, session)
                try:
                    await anyio.sleep(PATIENCE)
                except anyio.get_cancelled_exc_class():
                    events.append("cancelled")
                    raise
        await anyio.sleep(0.001)  # the cancellation ends with the block
        assert not m.owned() and not local.locked()
        async with m as got:
            events.append(got)

    run(main)
    assert events == ["cancelled", WaitResult.ABANDONED]


def test_nested_bodies_all_unwind(m, make, name, cluster, run):
    other, session = make(name + ".other"), session_of(m)

    async def main():
        with pytest.raises(MutexLostError):
            async with m, other, m:
                terminate(cluster, session)
                await anyio.sleep(PATIENCE)
        await anyio.sleep(0.001)
        assert not m.locked() and not other.locked()

    run(main)


def test_swallowing_the_cancellation_does_not_hide_the_loss(m, cluster, run):
    session = session_of(m)

    async def main():
        with pytest.raises(MutexLostError):
            async with m:
                terminate(cluster, session)
                with pytest.raises(anyio.get_cancelled_exc_class()):
                    await anyio.sleep(PATIENCE)

    run(main)


async def test_a_cancellation_from_outside_is_not_turned_into_a_loss(m, cluster):
    async def body():
        async with m:
            inside.set()
            try:
                await asyncio.sleep(PATIENCE)
            finally:
                task.cancel()
                await asyncio.sleep(0)

    inside, session = asyncio.Event(), session_of(m)
    task = asyncio.create_task(body())
    await inside.wait()
    terminate(cluster, session)
    await asyncio.wait([task])
    assert task.cancelled()
    assert await m.acquire() is WaitResult.ABANDONED
    m.release()


def test_a_task_that_has_left_the_block_is_not_cancelled(m, cluster, run):
    session = session_of(m)

    async def main():
        async with m:
            pass
        await m.acquire()
        terminate(cluster, session)
        await async_until(lambda: not m.owned())
        await anyio.sleep(0.001)
        with pytest.raises(MutexLostError):
            m.release()

    run(main)


@pytest.mark.parametrize("form", FORMS)
def test_a_blocking_holder_is_told_at_the_end_of_its_block(m, cluster, form):
    local = NamedMutex(None)
    with raises(MutexLostError, 1236), FORMS[form](m, local):
        terminate(cluster, session_of(m))
    assert not local.locked()
    assert probe(m) is WaitResult.ABANDONED


def test_the_bodys_own_error_is_kept_as_the_context(m, cluster):
    with pytest.raises(MutexLostError) as caught, m:
        terminate(cluster, session_of(m))
        until(lambda: not m.owned())
        raise KeyError
    assert isinstance(caught.value.__context__, KeyError)


def test_a_lost_holder_is_never_reconnected_and_keeps_its_own_process_out(m, cluster, peer, caplog):
    other = peer()
    m.sync.acquire()
    m.sync.acquire()
    terminate(cluster, session_of(m))
    until(lambda: not m.owned())
    assert other("probe(m)") is WaitResult.ABANDONED
    assert not in_thread(probe, m)
    for use in (lambda: m.fence, m.sync.acquire, m.release, m.release):
        with raises(MutexLostError, 1236):
            use()
    with pytest.raises(NotOwnerError):
        m.release()
    assert probe(m) is WaitResult.ACQUIRED
    until(lambda: "was lost" in caplog.text)


def test_a_fenced_write_from_the_old_owner_is_refused(make, cluster, database, peer):
    url = cluster.url_of(database)
    m, heir = make(location=url), peer(f"m = NamedMutex(name, location={url!r})")
    with cluster.connect(database) as db:
        db.execute(ACCOUNT)
        with pytest.raises(MutexLostError), m:
            old = m.fence
            assert db.execute(FENCED_WRITE, (1, old, old)).rowcount == 1
            terminate(cluster, session_of(m))
            new = heir("m.sync.acquire() and m.fence")
            assert db.execute(FENCED_WRITE, (2, new, new)).rowcount == 1
            assert db.execute(FENCED_WRITE, (3, old, old)).rowcount == 0


def test_the_fence_rises_with_each_ownership_and_across_destruction(make, peer):
    fences = []
    for _ in range(2):
        m = make(initial_owner=True)
        assert m.created
        fences.append(m.fence)
        with m:
            assert m.fence == fences[-1]
        m.release()
        with m:
            fences.append(m.fence)
        m.close()
    killed = peer()
    fences.append(killed("m.sync.acquire() and m.fence"))
    killed.kill()
    with (m := make()):
        fences.append(m.fence)
    assert fences == sorted(set(fences))


def test_only_the_owner_of_a_remote_mutex_has_a_fence(m):
    with m, raises(NotOwnerError, 288, "fence"):
        in_thread(lambda: m.fence)
    with (local := NamedMutex(None)), raises(MutexError, 50, "PostgreSQL"):
        local.fence  # noqa: B018


@pytest.mark.parametrize("crash", [False, True])
def test_a_server_restart_is_a_loss_and_an_abandonment(m, make, name, cluster, crash):
    idle = make(name + ".idle")
    with pytest.raises(MutexLostError), m:
        before = m.fence
        cluster.stop(crash)
        try:
            with raises(MutexError, 1225, "can't be reached"):
                idle.sync.acquire()
            assert "unreachable" in repr(idle)
        finally:
            cluster.start()
    with m as got:
        assert got.abandoned
        assert m.fence > before
    assert probe(idle) is WaitResult.ACQUIRED


def test_an_abandonment_survives_a_restart_that_no_handle_survives(make, owner, m, cluster):
    m.close()
    cluster.stop()
    owner.process.kill()
    cluster.start()
    make().close()
    assert probe(make()) is WaitResult.ABANDONED


def test_an_idle_handle_comes_back_by_itself_and_keeps_the_mutex_alive(m, cluster, peer):
    terminate(cluster, session_of(m))
    handles = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ShareLock'"
    until(lambda: cluster.sql(handles))
    assert not peer()("m.created")


async def test_a_log_handler_that_takes_a_mutex_does_not_delay_the_news(m, make, name, cluster):
    log_mutex, session, logged = make(name + ".log"), session_of(m), []

    class Handler(logging.Handler):
        def emit(self, record):
            with log_mutex:
                logged.append(record.getMessage())

    logger = logging.getLogger("namedmutex")
    logger.addHandler(handler := Handler())
    try:
        with pytest.raises(MutexLostError):
            async with m:
                terminate(cluster, session)
                await asyncio.sleep(PATIENCE)
        until(lambda: any("was lost" in line for line in logged))
    finally:
        logger.removeHandler(handler)


def test_a_lost_owner_is_told_of_its_abandonment_though_the_row_was_swept(m, cluster):
    worker, resume = m._handle.state.lock.session.worker, threading.Event()
    with pytest.raises(MutexLostError), m:
        session = session_of(m)
        worker.submit(resume.wait)  # so that it does not reconnect at once
        terminate(cluster, session)
        cluster.sql("DELETE FROM namedmutex.mutexes WHERE backend = %s", (session,))
        resume.set()
    assert probe(m) is WaitResult.ABANDONED
