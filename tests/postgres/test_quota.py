"""The lock table, which all clients of a server share."""

import pytest

from namedmutex import MutexError, WaitResult, hold_any

from ..support import PATIENCE, probe, raises

pytestmark = pytest.mark.backends("postgres")
FULL = (MutexError, 1450, "raise max_locks_per_transaction")


@pytest.fixture
def small(start_cluster):
    """A server with room for 310 locks."""
    return start_cluster(max_locks_per_transaction=10, max_connections=10)


def open_until_refused(make, server):
    handles = []
    with raises(*FULL):
        for number in range(1000):
            handles.append(make(str(number), location=server.url))
    return handles


def test_handles_are_refused_while_others_can_still_work(make, small, peer):
    handles = open_until_refused(make, small)
    assert 150 <= len(handles) <= 200
    small.sql("CREATE TABLE orders (id int PRIMARY KEY); INSERT INTO orders VALUES (1)")
    assert probe(handles[0]) is WaitResult.ACQUIRED

    newcomer = peer(f"ms = [NamedMutex(name, location={small.url!r})]")
    with raises(*FULL):
        newcomer(f"ms += [NamedMutex(f'more {{i}}', location={small.url!r}) for i in range(50)]")

    for handle in handles:
        handle.close()
    assert make("another", location=small.url).created


def test_ownerships_are_refused_too_and_none_is_lost(make, small):
    handles = open_until_refused(make, small)
    with raises(*FULL):
        for handle in handles:
            handle.sync.acquire()
    small.sql("CREATE TABLE orders (id int PRIMARY KEY)")
    assert handles[0].owned() and not handles[-1].locked()


def test_waits_are_refused_too(make, small, peer):
    handles = [make(str(number), location=small.url) for number in range(64)]
    owner = peer(f"ms = [NamedMutex(str(i), location={small.url!r}) for i in range(100)]")
    owner("[m.sync.acquire() for m in ms]")
    with raises(*FULL), hold_any(handles, PATIENCE):
        pass
    small.sql("CREATE TABLE orders (id int PRIMARY KEY)")
