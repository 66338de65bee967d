import contextlib
import os
import signal

from ..posix.helpers import stop
from ..support import until

ACCOUNT = "CREATE TABLE account (balance int, fence bigint); INSERT INTO account VALUES (0, 0)"
FENCED_WRITE = "UPDATE account SET balance = %s, fence = %s WHERE fence <= %s"


def session_of(mutex):
    """The server's process through which this process has the mutex."""
    mutex.locked()
    return mutex._handle.state.lock.session.connection.pid


def terminate(cluster, session):
    assert cluster.sql("SELECT pg_terminate_backend(%s)", (session,)) == [(True,)]
    until(lambda: not cluster.sql("SELECT FROM pg_stat_activity WHERE pid = %s", (session,)))


def queued(cluster):
    """The server's processes that wait for an advisory lock."""
    rows = cluster.sql("SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND NOT granted")
    return [pid for (pid,) in rows]


@contextlib.contextmanager
def stopped(pid):
    try:
        stop(pid)
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
