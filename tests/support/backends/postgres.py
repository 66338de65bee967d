"""A PostgreSQL cluster of the tests' own, and the backend that uses it."""

import contextlib
import multiprocessing.process
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from .. import PATIENCE, until
from ..peer import Peer
from ..tools import missing
from . import Backend

IDS = [] if sys.platform == "win32" else ["postgres"]

LACKS = {
    "descriptors": "on PostgreSQL, roles control access",
    "namespaces": "PostgreSQL has no private namespaces",
    "unnamed": "a mutex on PostgreSQL needs a name",
    "inheritance": "a connection can't be inherited",
    "default location": "PostgreSQL is never the default",
    "cheap handles": "each first handle costs round trips",
    "lease": "the server's session takes the place of a lease",
}


def find_programs():
    """The directory of `initdb` and `postgres`, or `None`."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    newest = max(debian, key=lambda path: float(path.parts[-3]), default=None)
    return newest and newest.parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def unprivileged():
    """Popen's options for a server, which refuses to run as root."""
    if os.geteuid():
        return {}
    import pwd

    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def scratch_directory():
    path = Path(tempfile.mkdtemp(prefix="nm-pg-"))
    if user := unprivileged():
        os.chown(path, user["user"], user["group"])
    return path


class Cluster:
    """The role `guarded` needs a password. Every other one is trusted."""

    def __init__(self, fsync=False, standby_of=None, **settings):
        self.programs = find_programs()
        self.directory = scratch_directory()
        self.data = self.directory / "data"
        self.port = free_port()
        self.url = self.url_of()
        self.fsync = fsync
        self.settings = settings
        self.process = None
        if standby_of is None:
            self.run("initdb", "-N", "-Uadmin", "-EUTF8", "--locale=C", "-Atrust", self.data)
        else:
            self.run("pg_basebackup", "-RN", "-cfast", "-d", standby_of.url, "-D", self.data)
        (self.data / "pg_hba.conf").write_text(
            "host all guarded all scram-sha-256\nhost all,replication all all trust\n"
        )

    def run(self, program, *arguments):
        """Run one of PostgreSQL's programs, and return its output."""
        command = [self.programs / program, *arguments]
        return subprocess.check_output(command, text=True, cwd=self.directory, **unprivileged())

    def url_of(self, database="postgres", user="admin"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def start(self, listen="127.0.0.1", prefix=None):
        """`prefix` is a command that runs the server, and drops root for it."""
        settings = {
            "listen_addresses": listen,
            "port": self.port,
            "unix_socket_directories": "",
            "fsync": self.fsync,
            "shared_buffers": "16MB",
            **self.settings,
        }
        options = [f"--{name}={value}" for name, value in settings.items()]
        with open(self.directory / "log", "a") as log:
            self.process = subprocess.Popen(
                [*(prefix or ()), self.programs / "postgres", "-D", self.data, *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.directory,
                **({} if prefix else unprivileged()),
            )
        until(self._is_ready)

    def _is_ready(self):
        assert self.process.poll() is None, (self.directory / "log").read_text()
        with contextlib.suppress(FileNotFoundError):
            lines = (self.data / "postmaster.pid").read_text().split()
            return lines[:1] == [str(self.process.pid)] and lines[-1] in ("ready", "standby")

    def stop(self, crash=False):
        if self.process is not None:
            self.process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self.process.wait(PATIENCE)
            self.process = None

    def remove(self):
        self.stop(crash=True)
        shutil.rmtree(self.directory)

    def connect(self, database="postgres"):
        import psycopg

        return psycopg.connect(self.url_of(database), autocommit=True)

    def sql(self, query, values=None, database="postgres"):
        with self.connect(database) as connection:
            cursor = connection.execute(query, values)
            return cursor.fetchall() if cursor.description is not None else None

    def sessions(self, pid):
        """The server's processes that serve a client process, oldest first."""
        query = (
            "SELECT pid FROM pg_stat_activity WHERE application_name = %s ORDER BY backend_start"
        )
        return [row[0] for row in self.sql(query, (f"namedmutex {pid}",))]


def queued(cluster):
    """The server's processes that stand in the queue of a mutex, once for each queue."""
    places = """
        SELECT pid FROM pg_locks
        WHERE locktype = 'advisory' AND classid >= 1852667907 AND mode = 'ExclusiveLock'
        GROUP BY pid, objid
    """
    return [pid for (pid,) in cluster.sql(places)]


def hang_up():
    """Close lingering connections now, so that their threads do not reach into other tests."""
    if module := sys.modules.get("namedmutex._postgres.database"):
        for database in list(module._databases.values()):
            database.session.worker.ask(database.hang_up).result(PATIENCE)


def serving_threads():
    return [t for t in threading.enumerate() if t.name.startswith("namedmutex-postgres")]


@pytest.fixture(scope="session")
def cluster():
    try:
        import psycopg  # noqa: F401
    except ImportError:
        missing("psycopg")
    if find_programs() is None:
        missing("PostgreSQL's initdb and postgres")
    cluster = Cluster()
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.remove()


@pytest.fixture
def postgres_backend(cluster, monkeypatch):
    def once_noticed(end):
        """The news of a death takes a moment to reach the server. The tests count from then."""

        def wrapper(process, *args):
            result = end(process, *args)
            if isinstance(process, Peer) or process.exitcode is not None:
                until(lambda: not cluster.sessions(process.pid))
            return result

        return wrapper

    def close(peer, close=Peer.close, kill=Peer.kill):
        peer.kill = lambda: kill(peer)  # nothing looks afterwards
        close(peer)

    process = multiprocessing.process.BaseProcess
    for kind, method in ((Peer, "kill"), (Peer, "finish"), (process, "join")):
        monkeypatch.setattr(kind, method, once_noticed(getattr(kind, method)))
    monkeypatch.setattr(Peer, "close", close)
    # An answer that a busy machine delays is no silent server. The tests of one undo this.
    monkeypatch.setattr("namedmutex._postgres.strategy.waiting.GRACE", PATIENCE)
    yield Backend("postgres", cluster.url, LACKS)
    hang_up()
