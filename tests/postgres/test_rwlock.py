"""The read-write lock when a connection ends."""

import anyio
import pytest

from namedmutex import MutexLostError, NamedRWLock, WaitResult

from ..support import PATIENCE, Background, raises, until
from ..support.rwlock import attempt, held_by_a_thread, until_a_writer_waits, visit
from .helpers import session_of, terminate

pytestmark = pytest.mark.backends("postgres")

ACQUIRED, ABANDONED, TIMEOUT = WaitResult.ACQUIRED, WaitResult.ABANDONED, WaitResult.TIMEOUT
OPEN = "from tests.support.rwlock import *; lock = NamedRWLock(name, location=location)"


@pytest.fixture
def lock(make):
    return make(how=NamedRWLock)


@pytest.mark.parametrize(("side", "after"), [("read", ACQUIRED), ("write", ABANDONED)])
def test_an_async_body_is_cancelled_and_the_loss_raised(lock, cluster, run, name, side, after):
    session, events = session_of(lock._mutexes.door), []

    async def main():
        with raises(MutexLostError, 1236, f"'{name}' was lost"):
            async with getattr(lock, side)():
                terminate(cluster, session)
                try:
                    await anyio.sleep(PATIENCE)
                finally:
                    events.append("unwound")
                events.append("went on")
        async with lock.read(PATIENCE) as got:
            events.append(got)

    run(main)
    assert events == ["unwound", after]


def test_a_new_reader_does_not_count_on_a_lost_seat(lock, cluster, peer):
    other, session = peer(OPEN), session_of(lock._mutexes.door)
    lost = lock.read()
    lost.__enter__()
    terminate(cluster, session)
    until(lambda: session_of(lock._mutexes.door) != session)
    with pytest.raises(MutexLostError):
        visit(lock.read())
    assert other("attempt(lock.write)") is ACQUIRED
    with held_by_a_thread(lock.read()):
        assert other("attempt(lock.write)") is TIMEOUT
        with pytest.raises(MutexLostError):
            lost.__exit__(None, None, None)
        assert other("attempt(lock.write)") is TIMEOUT


def test_a_writer_that_loses_the_door_while_it_waits_does_not_get_in(lock, cluster, peer):
    reader = peer(f"{OPEN}; hold = lock.read(); hold.__enter__()")
    session, entered = session_of(lock._mutexes.door), []

    def write():
        with lock.write():
            entered.append(True)

    writer = Background(write)
    until_a_writer_waits(lock)
    terminate(cluster, session)
    reader("hold.__exit__(None, None, None)")
    with pytest.raises(MutexLostError):
        writer.result()
    assert not entered and attempt(lock.write) is ACQUIRED
