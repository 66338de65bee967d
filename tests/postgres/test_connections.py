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
    hold_any,
)

from ..support import Background, async_until, probe, until, waiting
from ..support.backends.postgres import serving_threads
from .helpers import queued, session_of, stopped

pytestmark = pytest.mark.backends("postgres")
MANY = "ms = [NamedMutex(f'{name}.{i}', location=location) for i in range(20)]"
NEVER_PASSED_OVER = """
from namedmutex._postgres import bids, standins
bids.OFFER_SECONDS = standins.TURN_SECONDS = 30
"""


def sessions(cluster):
    return len(cluster.sessions(os.getpid()))


def test_handles_and_ownerships_share_one_connection(make, name, cluster):
    with hold_all(make(f"{name}.{i}") for i in range(50)):
        until(lambda: sessions(cluster) == 1)


def test_all_the_waiters_for_one_mutex_share_one_more(
    make, owner, cluster, only_wake_ups, monkeypatch
):
    # Or a stall at its turn would make the server drop the second connection.
    monkeypatch.setattr("namedmutex._postgres.standins.TURN_SECONDS", 30)
    handles = [make() for _ in range(20)]

    async def visit(m):
        async with m:
            return sessions(cluster) if m is handles[0] else 0

    async def main():
        return max(await asyncio.gather(*map(visit, handles * 5)))

    threads = [Background(asyncio.run, main()), *(Background(m.hold()(int)) for m in handles[:3])]
    until(lambda: sum(map(waiting, handles)) == 103 and queued(cluster))
    until(lambda: sessions(cluster) == 2)
    owner("m.release()")
    assert max(thread.result() for thread in threads) == 2


def test_beyond_the_limit_a_wait_still_ends(make, name, peer, cluster, caplog):
    ms, holder = [make(f"{name}.{i}") for i in range(20)], peer(MANY)
    holder("[m.sync.acquire() for m in ms]")

    def visit():
        with hold_any(ms) as held:
            return held.index

    blocked = Background(visit)
    until(lambda: len(queued(cluster)) == 16 and "all 16 connections" in caplog.text)
    assert sessions(cluster) == 17
    holder("ms[19].release()")
    assert blocked.result() == 19
    until(lambda: not queued(cluster))


def test_a_wait_ends_though_the_server_refuses_another_connection(
    make, owner, cluster, role, caplog
):
    cluster.sql(f"""
        ALTER ROLE {role} CONNECTION LIMIT 1; GRANT USAGE ON SCHEMA namedmutex TO {role};
        GRANT SELECT, INSERT, UPDATE, DELETE ON namedmutex.mutexes TO {role}
    """)
    m = make(location=cluster.url_of(user=role))
    blocked = Background(m.hold()(m.owned))
    until(lambda: "too many connections" in caplog.text)
    owner("m.release()")
    assert blocked.result()


def test_a_waiter_sends_nothing_and_is_woken_by_the_server(m, owner, cluster, run, only_wake_ups):
    activity = "SELECT pid, query_start FROM pg_stat_activity WHERE pid = ANY(%s) ORDER BY pid"

    async def watch():
        await async_until(lambda: queued(cluster))
        ours = cluster.sessions(os.getpid())
        before = cluster.sql(activity, (ours,))
        await anyio.sleep(0.3)  # an absence can only be watched for some time
        assert cluster.sql(activity, (ours,)) == before
        owner("m.release()")

    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(watch)
            with anyio.fail_after(30):
                async with m as got:
                    assert got is WaitResult.ACQUIRED

    run(main)


def test_processes_are_served_in_the_order_in_which_they_came(m, peer, cluster):
    waiters = [
        peer(NEVER_PASSED_OVER + "m = NamedMutex(name, location=location)") for _ in range(3)
    ]
    with m:
        for count, waiter in enumerate(waiters, 1):
            waiter.begin("with m: fence = m.fence\nfence")
            until(lambda: len(queued(cluster)) == count)  # noqa: B023
    fences = [waiter.result() for waiter in waiters]
    assert fences == sorted(fences)


def test_a_wait_that_gives_up_leaves_the_servers_queue(m, owner, cluster):
    for _ in range(10):
        assert not m.sync.acquire(timeout=0.01)
        until(lambda: not queued(cluster))
    owner("m.release()")
    assert owner("probe(m)") is WaitResult.ACQUIRED


@pytest.mark.parametrize("timeout", [0, 0.01, 30])
def test_a_stopped_waiter_holds_nobody_up(m, peer, cluster, timeout):
    waiter = peer()
    m.sync.acquire()
    waiter.begin("with m as got: pass\ngot")
    until(lambda: queued(cluster))
    with stopped(waiter.pid):
        m.release()
        with m.hold(timeout) as got:
            assert got is WaitResult.ACQUIRED
    assert waiter.result() is WaitResult.ACQUIRED


def test_hold_any_passes_a_mutex_that_is_kept_for_a_stopped_waiter(m, make, name, peer, cluster):
    waiter = peer(NEVER_PASSED_OVER + "m = NamedMutex(name, location=location)")
    m.sync.acquire()
    waiter.begin("with m: pass")
    until(lambda: queued(cluster))
    with stopped(waiter.pid):
        m.release()
        with hold_any([m, make(name + ".free")], 0.05) as held:
            assert held.index == 1
    waiter.result()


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
    url = cluster.url_of(user=role)
    m, waiter = make(location=url), peer(f"m = NamedMutex(name, location={url!r})")
    with m:
        waiter.begin("m.sync.acquire()")
        (stand_in,) = until(lambda: queued(cluster))
        age = "SELECT now() - query_start > '2.3 s' FROM pg_stat_activity WHERE pid = %s"
        until(lambda: cluster.sql(age, (stand_in,)) == [(True,)])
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

    local, asked, attempt = NamedMutex(None), [], m._handle.state.lock.attempt
    monkeypatch.setattr(m._handle.state.lock, "attempt", note_the_try)
    with stopped(session_of(m)):
        blocked = Background(lambda: hold_all([local, m]).__enter__() and m.owned())
        until(lambda: asked)
        until(lambda: not local.locked())
    assert blocked.result() and asked[0]


def test_a_thread_still_gets_the_mutex_after_its_workers_target_has_returned(m, peer, cluster):
    parent = peer("""
        import multiprocessing, threading
        from tests.support import waiting

        def target():
            with NamedMutex(name + ".other", location=location):
                m = NamedMutex(name, location=location)
            threading.Thread(target=lambda: m.sync.acquire() and os._exit(7)).start()
            until(lambda: m._handle.state.lock._errand)
            threading.Thread(target=announce).start()

        def announce():
            until(lambda: not threading.main_thread().is_alive())
            answer("returned")

        child = multiprocessing.get_context("fork").Process(target=target, daemon=True)
    """)
    with m:
        assert parent("child.start(); child.join(20); child.kill(); child.exitcode") == "returned"
    assert parent.result() == 7


def test_a_wait_that_polls_is_not_shut_out_by_the_queue(m, cluster, name, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.standins.LIMIT", 0)
    with cluster.connect() as rival:
        rival.execute("SELECT pg_advisory_lock(1852667907, %s::int)", (m._handle.state.lock.id,))
        with m.hold(30) as got:
            assert got is WaitResult.ACQUIRED
