"""Waiting: in what order, woken by what, and at what cost to the database."""

import os

import anyio
import pytest

from namedmutex import WaitResult, hold_any

from ..support import PATIENCE, Background, async_until, until
from ..support.backends.postgres import queued
from .helpers import ADVISORY_LOCKS, session_of, stopped

pytestmark = pytest.mark.backends("postgres")
NEVER_PASSED_OVER = """
from namedmutex._postgres import queues, waiter
waiter.OFFER_SECONDS = queues.TURN_SECONDS = 30
"""
HANDLE, OWNER, TURN = range(1852667905, 1852667908)


def test_a_waiter_does_not_block_an_index_that_the_owner_builds(make, cluster, database, peer):
    url = cluster.url_of(database)
    waiter = peer(f"m = NamedMutex(name, location={url!r})")
    with make(location=url), cluster.connect(database) as db:
        waiter.begin("m.sync.acquire()")
        until(lambda: queued(cluster))
        db.execute(f"CREATE TABLE orders (id int); SET statement_timeout = '{PATIENCE} s'")
        db.execute("CREATE INDEX CONCURRENTLY ON orders (id)")
    assert waiter.result() is WaitResult.ACQUIRED


def test_a_release_wakes_a_waiter_that_does_not_poll(m, owner, cluster, run, only_wake_ups):
    async def release():
        await async_until(lambda: queued(cluster))
        owner("m.release()")

    async def main():
        async with anyio.create_task_group() as group:
            group.start_soon(release)
            with anyio.fail_after(PATIENCE):
                async with m as got:
                    assert got is WaitResult.ACQUIRED

    run(main)


def test_a_release_that_nobody_waits_for_notifies_nobody(m, cluster):
    with cluster.connect() as listener:
        listener.execute("LISTEN namedmutex")
        with m:
            pass
        cluster.sql("NOTIFY namedmutex, 'the end'")
        assert [each.payload for each in listener.notifies(stop_after=1)] == ["the end"]


def test_one_statement_polls_for_all_mutexes(make, name, peer, start_cluster):
    server = start_cluster(log_statement="all", log_line_prefix="%p ")
    holder = peer(f"ms = [NamedMutex(name + str(i), location={server.url!r}) for i in range(30)]")
    holder("[m.sync.acquire() for m in ms]")
    handles = [make(name + str(i), location=server.url) for i in range(30)]

    def visit():
        with hold_any(handles) as held:
            return held.index

    blocked = Background(visit)
    session = until(lambda: len(places := queued(server)) == 30 and places[0])

    def details():
        lines = (server.directory / "log").read_text().splitlines()
        return [line for line in lines if line.startswith(f"{session} DETAIL")]

    before = len(details())
    until(lambda: len(details()) >= before + 4)
    assert all(line.count(",") > 30 for line in details()[before + 1 :])
    holder.process.kill()
    assert blocked.result() in range(30)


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
    assert cluster.sql(ADVISORY_LOCKS, (session_of(m),)) == [(HANDLE, "ShareLock")]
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


def test_a_tight_loop_goes_to_the_back_of_the_queue(m, peer, cluster):
    greedy, *others = (
        peer(NEVER_PASSED_OVER + "m = NamedMutex(name, location=location)") for _ in range(3)
    )
    with m:
        greedy.begin("[(m.sync.acquire(), m.fence, m.release())[1] for _ in range(20)]")
        for count, other in enumerate(others, 1):
            until(lambda: len(queued(cluster)) == count)  # noqa: B023
            other.begin("with m: fence = m.fence\nfence")
        until(lambda: len(queued(cluster)) == 3)
    first, second, *_ = greedy.result()
    assert first < others[0].result() < others[1].result() < second


def test_a_stopped_waiter_is_waited_for_only_once(m, peer, cluster, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.queues._OVERTAKE_SECONDS", 1000)
    waiter = peer()
    m.sync.acquire()
    waiter.begin("m.sync.acquire()")
    until(lambda: queued(cluster))
    with stopped(waiter.pid):
        m.release()
        with m.hold(PATIENCE):
            monkeypatch.setattr("namedmutex._postgres.queues.TURN_SECONDS", 1000)
        for timeout in (PATIENCE, 0):
            with m.hold(timeout) as got:
                assert got is WaitResult.ACQUIRED
    assert waiter.result() is WaitResult.ACQUIRED


def test_a_killed_waiter_gives_up_its_place(m, owner, peer, cluster, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.queues.TURN_SECONDS", 1000)
    ahead = peer()
    ahead.begin("m.sync.acquire()")
    until(lambda: queued(cluster))
    blocked = Background(m.sync.acquire)
    until(lambda: len(queued(cluster)) == 2)
    ahead.kill()
    owner.kill()
    assert blocked.result() is WaitResult.ABANDONED


def test_a_wait_ends_though_the_queue_is_full(m, cluster):
    with cluster.connect() as rivals:
        rivals.execute(
            "SELECT pg_advisory_lock(%s + place, %s::int) FROM generate_series(0, 63) AS place",
            (TURN, m._handle.state.lock.id),
        )
        with m.hold(PATIENCE) as got:
            assert got is WaitResult.ACQUIRED
    assert cluster.sql(ADVISORY_LOCKS, (session_of(m),)) == [(HANDLE, "ShareLock")]


def test_a_try_leaves_a_free_mutex_to_a_waiter_of_the_first_release(m, cluster, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.queues.TURN_SECONDS", 1000)
    id = m._handle.state.lock.id
    with cluster.connect() as old:
        with old.transaction():
            old.execute("SELECT pg_advisory_xact_lock(%s, %s::int)", (TURN, id))
            blocked = Background(m.hold()(m.owned))
            until(lambda: len(queued(cluster)) == 2)
            take = "SELECT pg_try_advisory_lock(%s, %s::int)"
            assert old.execute(take, (OWNER, id)).fetchone() == (True,)
        old.execute("SELECT pg_advisory_unlock(%s, %s::int)", (OWNER, id))  # with no notification
        assert blocked.result()


def test_a_process_stops_listening_after_its_last_wait(m, owner, cluster):
    assert not m.sync.acquire(timeout=0.05)
    last = "SELECT query FROM pg_stat_activity WHERE pid = ANY (%s)"
    until(lambda: ("UNLISTEN *",) in cluster.sql(last, (cluster.sessions(os.getpid()),)))
