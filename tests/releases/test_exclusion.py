"""During a rolling deploy, the first release and today's code share one mutex."""

import sys
import uuid
from pathlib import Path

import pytest

from namedmutex import WaitResult

from ..support import until

ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT
WORK = "from tests.releases import work"
WAITS = {
    "blocking": "with m as got: pass\ngot",
    "async": f"{WORK}; work.wait_in_a_loop(m)[0]",
}

sees_waiters = pytest.mark.skipif(sys.platform == "win32", reason="Windows does not list waiters")


def begin_waiting(waiter, code, owner):
    """Start a wait, and return once the owner's release can see it."""
    waiter.begin(code)
    until(lambda: owner("[i.waiters for i in list_mutexes(location) if i.name == name]") == [1])


def test_an_old_process_loads_nothing_of_todays_code(old_peer, old_site):
    old = old_peer()
    old("with m: list_mutexes(location)")
    files = old("[v.__file__ for k, v in sys.modules.items() if k.startswith('namedmutex')]")
    assert len(files) > 10
    assert [file for file in files if not Path(file).is_relative_to(old_site)] == []


def test_one_opens_what_the_other_created_and_sees_who_owns_it(pair):
    creator, opener = pair
    assert (creator("m.created"), opener("m.created")) == (True, False)
    for owner, other in (pair, reversed(pair)):
        assert owner("m.sync.acquire(), m.sync.acquire()") == (ACQUIRED, ACQUIRED)
        for _ in range(2):
            assert other("probe(m), m.locked(), m.owner().pid") == (TIMEOUT, True, owner.pid)
            owner("m.release()")
        assert other("m.locked(), probe(m)") == (False, ACQUIRED)


def test_the_mutex_lasts_until_both_have_closed_it(releases):
    creator, opener = (start() for start in releases)
    opener("m.sync.acquire()")
    assert creator.finish() == 0
    successor = releases[0]()
    assert successor("m.created, probe(m)") == (False, TIMEOUT)
    opener("m.release()")
    assert successor.finish() == opener.finish() == 0
    assert releases[0]()("m.created")


def test_no_update_is_lost(old_peer, new_peer, tmp_path):
    total = tmp_path / "total"
    total.write_text("0")
    workers = [start() for start in (old_peer, new_peer) * 2]
    for worker in workers:
        worker(WORK)
    for worker in workers:
        worker.begin(f"work.count(m, {str(total)!r}, 30)")
    results = [got for worker in workers for got in worker.result()]
    assert results == [ACQUIRED] * 360
    assert total.read_text() == "360"
    assert [worker("probe(m)") for worker in workers] == [ACQUIRED] * 4


@sees_waiters
@pytest.mark.parametrize("wait", WAITS)
def test_a_waiter_gets_the_mutex_after_the_others_release_or_death(pair, wait):
    owner, waiter = pair
    for end, expected in ((lambda: owner("m.release()"), ACQUIRED), (owner.kill, ABANDONED)):
        owner("m.sync.acquire()")
        begin_waiting(waiter, WAITS[wait], owner)
        end()
        assert waiter.result() is expected
    assert waiter("probe(m)") is ACQUIRED


@sees_waiters
@pytest.mark.backends("linux", "portable")
def test_a_release_wakes_the_others_waiter(pair):
    """A waiter that nobody wakes gets the mutex too, at its next look. So ask what woke it."""
    owner, waiter = pair
    waiter(WORK)
    outcomes = []
    for _ in range(20):  # now and then, the waiter looks just as the owner releases
        owner("m.sync.acquire()")
        begin_waiting(waiter, "work.wait_in_a_loop(m)", owner)
        owner("m.release()")
        outcomes.append(waiter.result())
    assert (ACQUIRED, True) in outcomes


@pytest.mark.parametrize("what", ["process", "thread"])
def test_an_owner_that_ended_is_reported_to_the_other_and_only_once(releases, what):
    owner, heir = (start() for start in releases)
    bystander = releases[0]()
    if what == "process":
        owner("m.sync.acquire()")
        owner.kill()
    else:
        owner("from tests.support import in_thread; in_thread(m.sync.acquire)")
    assert heir(WAITS["blocking"]) is ABANDONED
    assert bystander(WAITS["blocking"]) is ACQUIRED


@pytest.fixture
def empty_database(cluster):
    """The URL of a database that has no table of mutexes yet."""
    database = f"db_{uuid.uuid4().hex}"
    cluster.sql(f"CREATE DATABASE {database}")
    yield cluster.url_of(database)
    cluster.sql(f"DROP DATABASE {database} WITH (FORCE)")


@pytest.mark.backends("postgres")
def test_one_uses_the_table_that_the_other_created(empty_database, releases):
    code = f"location = {empty_database!r}; m = NamedMutex(name, location=location)"
    creator, other = (start(code) for start in releases)
    assert (creator("m.created"), other("m.created")) == (True, False)
    fences = []
    for owner, waiter in ((creator, other), (other, creator)):
        fences.append(owner("m.sync.acquire(); m.fence"))
        begin_waiting(waiter, "with m: fence = m.fence\nfence", owner)
        owner("m.release()")
        fences.append(waiter.result())
    assert fences == sorted(set(fences))
    creator("m.sync.acquire()")
    creator.kill()
    assert other(WAITS["blocking"]) is ABANDONED
