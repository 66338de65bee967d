import contextlib
import os
import signal
import traceback

from ..posix.helpers import stop
from ..support import until

ACCOUNT = "CREATE TABLE account (balance int, fence bigint); INSERT INTO account VALUES (0, 0)"
FENCED_WRITE = "UPDATE account SET balance = %s, fence = %s WHERE fence <= %s"
ADVISORY_LOCKS = "SELECT classid::int, mode FROM pg_locks WHERE locktype = 'advisory' AND pid = %s"


def grant_use(cluster, role, database="postgres"):
    cluster.sql(
        f"""GRANT USAGE ON SCHEMA namedmutex TO {role};
        GRANT SELECT, INSERT, UPDATE, DELETE ON namedmutex.mutexes TO {role}""",
        database=database,
    )


def everything_about(error):
    """All that a traceback could show of an error, even what it suppresses."""
    told = traceback.format_exception_only(error)
    while error := error.__cause__ or error.__context__:
        told += traceback.format_exception_only(error)
    return "".join(told)


def session_of(mutex):
    """The server's process through which this process has the mutex."""
    mutex.locked()
    return mutex._handle.state.lock.session.connection.pid


def terminate(cluster, session):
    assert cluster.sql("SELECT pg_terminate_backend(%s)", (session,)) == [(True,)]
    until(lambda: not cluster.sql("SELECT FROM pg_stat_activity WHERE pid = %s", (session,)))


@contextlib.contextmanager
def stopped(pid):
    try:
        stop(pid)
        yield
    finally:
        os.kill(pid, signal.SIGCONT)
