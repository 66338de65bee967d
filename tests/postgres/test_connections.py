"""How many connections there are, who waits for them, and what a fork does to them."""

import asyncio
import os

import anyio
import pytest

from namedmutex import (
    InvalidHandleError,
    MutexTimeoutError,
    NamedMutex,
    WaitResult,
    hold_all,
    list_mutexes,
)

from ..support import Background, probe, until, waiting
from ..support.backends.postgres import queued, serving_threads
from .helpers import grant_use, session_of, stopped

pytestmark = pytest.mark.backends("postgres")


def sessions(cluster):
    return len(cluster.sessions(os.getpid()))


def test_handles_and_ownerships_share_one_connection(make, name, cluster):
    with hold_all(make(f"{name}.{i}") for i in range(50)):
        until(lambda: sessions(cluster) == 1)


def test_one_connection_serves_any_number_of_waits(make, name, peer, cluster, role):
    holder = peer("ms = [NamedMutex(f'{name}.{i}', location=location) for i in range(40)]")
    holder("[m.sync.acquire() for m in ms]")
    grant_use(cluster, role)
    cluster.sql(f"ALTER ROLE {role} CONNECTION LIMIT 1")
    url = cluster.url_of(user=role)
    handles = [make(f"{name}.{i}", location=url) for i in range(40)]

    async def visit(m):
        async with m as got:
            return got

    async def main():
        return await asyncio.gather(*map(visit, handles * 3))

    tasks, thread = Background(asyncio.run, main()), Background(handles[0].hold()(handles[0].owned))
    until(lambda: sum(map(waiting, handles)) == 121 and len(queued(cluster)) == 40)
    assert len(set(queued(cluster))) == 1
    assert [info.waiters for info in list_mutexes(url) if name in info.name] == [1] * 40
    holder("[m.release() for m in ms]")
    assert set(tasks.result()) == {WaitResult.ACQUIRED} and thread.result()


def test_a_silent_server_stalls_no_event_loop(m, make, name, run):
    """Were any step to wait for the stopped session, nothing would ever let it continue."""
    others, session = [make(f"{name}.{i}") for i in range(3)], session_of(m)
    finished = []

    async def attempt(hold):
        async with hold:
            finished.append(hold)

    async def main():
        await m.acquire()
        async with anyio.create_task_group() as group:
            with stopped(session):
                m.release()
                group.start_soon(attempt, m.hold(0))
                group.start_soon(attempt, hold_all(others[:2], 0))
                await anyio.wait_all_tasks_blocked()
                others[2].close()
                assert not finished
        assert len(finished) == 2

    run(main)


async def test_a_timeout_ends_a_wait_for_a_silent_server_and_nothing_is_kept(m, peer, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.strategy.waiting.GRACE", 0.1)
    other = peer()
    with stopped(session_of(m)), pytest.raises(MutexTimeoutError):
        async with m.hold(0.01):
            pass
    assert not m.locked()
    assert other("probe(m)") is WaitResult.ACQUIRED


def test_a_short_timeout_does_not_fail_on_a_free_mutex(m):
    with m.hold(1e-9) as got:
        assert got is WaitResult.ACQUIRED


def test_a_roles_time_limits_end_neither_a_wait_nor_a_hold(make, name, cluster, role, peer):
    limits = ["statement_timeout", "lock_timeout", "idle_session_timeout"]
    cluster.sql(f"ALTER ROLE {role} SUPERUSER")
    cluster.sql(f"ALTER ROLE {role} SET default_transaction_isolation = serializable")
    for limit in limits:
        cluster.sql(f"ALTER ROLE {role} SET {limit} = 2000")
    url = cluster.url_of(user=role) + "?tcp_user_timeout=600000"  # no heartbeat comes between
    m, waiter = make(location=url), peer(f"m = NamedMutex(name, location={url!r})")
    with m:
        waiter.begin("m.sync.acquire()")
        until(lambda: queued(cluster))
        age = "SELECT now() - state_change > '2.3 s' FROM pg_stat_activity WHERE pid = %s"
        session = session_of(m)
        until(lambda: cluster.sql(age, (session,)) == [(True,)])
    assert waiter.result() is WaitResult.ACQUIRED


def test_nothing_is_left_after_the_last_close(m, owner, cluster, name):
    assert not m.sync.acquire(timeout=0.05)
    owner("m.close()")
    m.close()
    until(lambda: not sessions(cluster) and not serving_threads())
    assert not cluster.sql(
        "SELECT FROM namedmutex.mutexes WHERE name = %s", (rb"Local\%s" % name.encode(),)
    )


@pytest.mark.parametrize("exit", ["normally", "through multiprocessing"])
def test_a_release_just_before_the_exit_is_no_abandonment(m, peer, exit):
    """The release is queued behind a slow job, as it would be behind a slow network."""
    leaver = peer("""
        import asyncio, multiprocessing, time
        m = NamedMutex(name, location=location)

        async def main():
            await m.acquire()
            m._handle.state.lock.session.worker.submit(lambda: time.sleep(0.2))
            m.release()
    """)
    if exit == "normally":
        leaver("asyncio.run(main())")
        assert leaver.finish() == 0
    else:
        leaver("""
            child = multiprocessing.get_context("fork").Process(target=lambda: asyncio.run(main()))
            child.start()
            child.join()
        """)
    with m as got:
        assert got is WaitResult.ACQUIRED


def test_a_forked_child_has_its_own_connection_and_leaves_the_parents_alone(m, owner, cluster):
    (session,) = cluster.sessions(owner.pid)
    status = owner(
        """
        if not (child := os.fork()):
            assert not m.owned() and m.locked() and not probe(m)
            assert m._handle.state.lock.session.connection.pid != %d
            m.close()
            sys.exit(7)
        os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    """.replace("%d", str(session))
    )
    assert status == 7
    assert owner("m.owned()") and not probe(m)
    owner("m.release()")
    assert probe(m) is WaitResult.ACQUIRED


def test_forked_children_do_not_keep_a_dead_parents_ownership_alive(m, peer):
    """They are forked all the while that it connects, and live until `hold_on` is closed."""
    wait_on, hold_on = os.pipe()
    try:
        parent = peer("import threading, time, namedmutex._postgres", pass_fds=[wait_on])
        parent(f"""
            def fork():
                while "m" not in globals():
                    if not os.fork():
                        os.closerange(0, 3)
                        os.read({wait_on}, 1)
                        os._exit(0)
                    time.sleep(0.002)

            (forker := threading.Thread(target=fork)).start()
            m = NamedMutex(name, location=location)
            m.sync.acquire()
            forker.join()
        """)
        parent.kill()
        assert probe(m) is WaitResult.ABANDONED
    finally:
        os.close(wait_on)
        os.close(hold_on)


def test_a_duplicate_that_loses_the_race_with_the_last_close_is_refused(m):
    native = m._handle.require_open()
    m.close()
    with pytest.raises(InvalidHandleError):
        native.duplicate(native.access, False)


def test_hold_all_keeps_nothing_while_the_server_is_silent(m, monkeypatch):
    def note_the_try(*arguments):
        asked.append(local.locked())
        return attempt(*arguments)

    def visit():
        with hold_all([local, m]):
            return m.owned()

    local, asked, attempt = NamedMutex(None), [], m._handle.state.lock.attempt
    monkeypatch.setattr(m._handle.state.lock, "attempt", note_the_try)
    with stopped(session_of(m)):
        blocked = Background(visit)
        until(lambda: asked)
        until(lambda: not local.locked())
    assert blocked.result() and asked[0]


def test_a_thread_still_gets_the_mutex_after_its_workers_target_has_returned(m, peer, cluster):
    parent = peer("""
        import multiprocessing, threading

        def target():
            with NamedMutex(name + ".other", location=location):
                m = NamedMutex(name, location=location)
            threading.Thread(target=lambda: m.sync.acquire() and os._exit(7)).start()
            until(lambda: m._handle.state.lock.place.number is not None)
            threading.Thread(target=announce).start()

        def announce():
            until(lambda: not threading.main_thread().is_alive())
            answer("returned")

        child = multiprocessing.get_context("fork").Process(target=target, daemon=True)
    """)
    with m:
        assert parent("child.start(); child.join(20); child.kill(); child.exitcode") == "returned"
    assert parent.result() == 7
