"""A server that restarts, crashes, hangs or is replaced, and statements that stall."""

import asyncio
import contextlib
import os
import signal

import pytest

from namedmutex import MutexError, MutexLostError, WaitResult

from ..support import Background, probe, raises, until
from ..support.backends.postgres import queued
from .helpers import ADVISORY_LOCKS, grant_use, session_of, stopped, terminate

pytestmark = pytest.mark.backends("postgres")
IMPATIENT = "?tcp_user_timeout=3000"


@contextlib.contextmanager
def down(cluster):
    cluster.stop()
    try:
        yield
    finally:
        cluster.start()


def has_failed_to_reconnect(mutex):
    return mutex._handle.state.lock.session.down_since


def url_of(*servers):
    hosts = ",".join(f"127.0.0.1:{server.port}" for server in servers)
    return f"postgresql://admin@{hosts}/postgres"


def catch_up(standby, primary):
    ((position,),) = primary.sql("SELECT pg_current_wal_flush_lsn()")
    until(lambda: standby.sql("SELECT pg_last_wal_replay_lsn() >= %s", (position,))[0][0])


def test_a_wait_outlasts_its_connection(m, owner, cluster):
    blocked = Background(m.hold()(m.owned))
    (session,) = until(lambda: queued(cluster))
    terminate(cluster, session)
    until(lambda: queued(cluster))
    owner("m.release()")
    assert blocked.result()


def test_a_wait_rides_out_a_restart(m, owner, cluster):
    blocked = Background(m.sync.acquire)
    until(lambda: queued(cluster))
    with down(cluster):
        until(lambda: has_failed_to_reconnect(m))
    assert blocked.result() is WaitResult.ABANDONED


def test_a_wait_times_out_as_usual_during_an_outage(m, owner, cluster):
    blocked = Background(lambda: m.sync.acquire(timeout=3))
    until(lambda: queued(cluster))
    with stopped(owner.pid), down(cluster):
        assert blocked.result() is WaitResult.TIMEOUT


def test_a_long_outage_ends_the_wait_of_every_task(m, owner, cluster, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.queues.OUTAGE_SECONDS", 1)

    async def visit():
        async with m:
            pass

    async def main():
        return await asyncio.gather(*(visit() for _ in range(50)), return_exceptions=True)

    blocked = Background(asyncio.run, main())
    until(lambda: queued(cluster))
    with down(cluster):
        assert {error.code for error in blocked.result()} == {1225}


def test_an_error_that_is_no_outage_ends_a_wait_at_once(make, cluster, database, peer):
    url = cluster.url_of(database)
    owner = peer(f"m = NamedMutex(name, location={url!r}, initial_owner=True)")
    m = make(location=url)
    blocked = Background(m.sync.acquire)
    until(lambda: queued(cluster))
    refuse = "ALTER TABLE namedmutex.mutexes ADD CHECK (backend IS NULL) NOT VALID"
    cluster.sql(refuse, database=database)
    owner("m.release()")
    with raises(MutexError, 31, "check constraint"):
        blocked.result()
    assert len(cluster.sql(ADVISORY_LOCKS, (session_of(m),))) == 1


def test_an_abandonment_survives_the_crash_of_a_backend(make, peer, start_cluster, name):
    server = start_cluster()
    owner = peer(f"m = NamedMutex(name, location={server.url!r}, initial_owner=True)")
    server.sql("CREATE ROLE plain LOGIN")
    grant_use(server, "plain")
    (session,) = server.sessions(owner.pid)
    with stopped(owner.pid):
        os.kill(session, signal.SIGKILL)
        until(lambda: (server.directory / "log").read_text().count("ready to accept") == 2)
        url = server.url_of(user="plain")
        make(name + ".sweeps", location=url).locked()
        assert probe(make(location=url)) is WaitResult.ABANDONED


def test_a_hung_primary_is_left_for_its_promoted_standby(make, name, peer, start_cluster):
    old = start_cluster()
    new = start_cluster(standby_of=old)
    url = url_of(old, new) + IMPATIENT + "&connect_timeout=2"
    m, unattended = make(location=url), name + ".unattended"
    other = peer(f"m = NamedMutex({unattended!r}, location={old.url!r}, initial_owner=True)")
    waiter = peer(f"m = NamedMutex(name, location={url!r})")
    with contextlib.ExitStack() as hung:
        m.sync.acquire()
        fence = m.fence
        waiter.begin("m.sync.acquire(), m.fence")
        until(lambda: queued(old))
        catch_up(new, old)
        for pid in [old.process.pid, *old.sessions(os.getpid()), *old.sessions(waiter.pid)]:
            hung.enter_context(stopped(pid))
        hung.enter_context(stopped(other.pid))
        new.sql("SELECT pg_promote()")
        until(lambda: not m.owned())
        with raises(MutexLostError, 1236, "no answer"):
            m.release()
        result, next_fence = waiter.result()
        assert result is WaitResult.ABANDONED and next_fence > fence
        assert probe(make(unattended, location=new.url)) is WaitResult.ABANDONED


def test_a_standby_that_is_listed_first_is_passed_over(make, cluster, start_cluster, m):
    standby = start_cluster(standby_of=cluster)
    with make(location=url_of(standby, cluster)):
        assert m.locked()


def test_a_release_does_not_wait_for_ever_for_a_hung_server(make, cluster):
    m = make(location=cluster.url + IMPATIENT)
    session = session_of(m)
    m.sync.acquire()
    with stopped(session), raises(MutexLostError, 1236, "no answer"):
        m.release()


def test_a_locked_row_costs_no_other_ownership(make, name, cluster, database):
    url = cluster.url_of(database) + IMPATIENT
    blocked, other = make("blocked", location=url), make(location=url)
    with other, cluster.connect(database) as admin, admin.transaction():
        admin.execute("SELECT FROM namedmutex.mutexes WHERE backend IS NULL FOR UPDATE")
        with raises(MutexError, 1225, "did not finish a statement"):
            blocked.sync.acquire()
        assert other.owned() and not blocked.locked()
    assert probe(blocked) is probe(other) is WaitResult.ACQUIRED


def test_the_delays_of_stalled_statements_do_not_add_up(make, cluster, database):
    """Forty full deadlines would outlast the test's patience."""
    url = cluster.url_of(database) + IMPATIENT
    handles, held = [make(str(i), location=url) for i in range(40)], make(location=url)

    async def main():
        return await asyncio.gather(*(m.acquire() for m in handles), return_exceptions=True)

    held.sync.acquire()
    with cluster.connect(database) as admin, admin.transaction():
        admin.execute("LOCK namedmutex.mutexes")
        assert {error.code for error in Background(asyncio.run, main()).result()} == {1225}
        held.release()
        assert not admin.execute("SELECT FROM pg_locks WHERE classid = 1852667906").rowcount
    assert probe(held) is WaitResult.ABANDONED


def test_a_commit_that_no_standby_confirms_gives_no_ownership(make, name, start_cluster):
    server = start_cluster(synchronous_standby_names="absent")
    m = make(location=server.url + IMPATIENT)
    session = session_of(m)
    with raises(MutexError, 1225, "synchronous standby"):
        m.sync.acquire()
    assert session_of(m) == session and not m.locked()


@pytest.mark.parametrize(
    "obstacle", ["LOCK namedmutex.mutexes", "SELECT FROM namedmutex.mutexes FOR UPDATE"]
)
def test_a_long_stall_ends_a_wait(make, cluster, database, peer, monkeypatch, obstacle):
    monkeypatch.setattr("namedmutex._postgres.queues.OUTAGE_SECONDS", 0.5)
    url = cluster.url_of(database) + IMPATIENT
    owner = peer(f"m = NamedMutex(name, location={url!r}, initial_owner=True)")
    blocked = Background(make(location=url).sync.acquire)
    until(lambda: queued(cluster))
    with cluster.connect(database) as admin, admin.transaction():
        admin.execute(obstacle)
        owner.kill()
        with raises(MutexError, 1225, "did not finish a statement"):
            blocked.result()
