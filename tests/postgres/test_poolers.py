"""PgBouncer in each of its modes."""

import shutil
import socket
import subprocess

import psycopg
import pytest

from namedmutex import MutexError, MutexLostError, NamedMutex, WaitResult, list_mutexes

from ..support import PATIENCE, Background, probe, raises, until
from ..support.backends.postgres import free_port, queued, scratch_directory, unprivileged
from ..support.tools import missing

pytestmark = pytest.mark.backends("postgres")
STATE = """
    SELECT name, setting FROM pg_settings WHERE name !~ '^(application_name|plpgsql)'
    UNION ALL SELECT name, statement FROM pg_prepared_statements
"""


@pytest.fixture
def pgbouncer(cluster):
    """Starts a pooler with the given settings, and returns its URL."""
    program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
    if program is None:
        missing("pgbouncer")
    directory, port, started = scratch_directory(), free_port(), []

    def start(settings):
        (directory / "ini").write_text(
            f"[databases]\npostgres = host=127.0.0.1 port={cluster.port} user=admin\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nauth_type = any\n"
            f"unix_socket_dir =\n{settings}\n"
        )
        started.append(subprocess.Popen([program, "-q", directory / "ini"], **unprivileged()))

        def listens():
            with socket.socket() as client:
                return client.connect_ex(("127.0.0.1", port)) == 0

        until(listens)
        return f"postgresql://admin@127.0.0.1:{port}/postgres"

    yield start
    for process in started:
        process.kill()
        process.wait(PATIENCE)
    shutil.rmtree(directory)


@pytest.mark.parametrize(
    "settings",
    [
        "pool_mode = transaction",
        "pool_mode = transaction\nserver_round_robin = 1",
        "pool_mode = transaction\ndefault_pool_size = 1",
        "pool_mode = statement",
    ],
)
def test_a_pooler_that_shares_sessions_is_refused(pgbouncer, make, settings):
    with raises(MutexError, 50, "pooler.*session mode"):
        make(location=pgbouncer(settings))


def test_a_pooler_in_session_mode_works(pgbouncer, m, name, owner, cluster):
    pooled = NamedMutex(name, location=pgbouncer("pool_mode = session"))
    assert not pooled.sync.acquire(timeout=0.05)
    until(lambda: not queued(cluster))
    blocked = Background(pooled.hold()(lambda: probe(m)))
    until(lambda: queued(cluster))
    owner("m.release()")
    assert blocked.result() is WaitResult.TIMEOUT
    pooled.close()


def test_one_free_slot_is_enough(pgbouncer, make, name, owner, cluster):
    url = pgbouncer("pool_mode = session\ndefault_pool_size = 2")
    with psycopg.connect(url) as application:
        application.execute("SELECT")
        pooled = make(location=url)
        blocked = Background(pooled.hold()(pooled.owned))
        until(lambda: queued(cluster))
        assert name in [info.name for info in list_mutexes(url)]
        owner("m.release()")
        assert blocked.result()


def test_a_pooler_that_takes_no_second_client_works(pgbouncer, make):
    url = pgbouncer("pool_mode = session\nmax_client_conn = 1")
    assert probe(make("it's a 100% $1 \u00e9 %(id)s", location=url)) is WaitResult.ACQUIRED


@pytest.fixture
def slipping(monkeypatch):
    """The test for shared sessions misses, as it can behind a busy pooler."""
    monkeypatch.setattr("namedmutex._postgres.login._shares_sessions", lambda _: False)


def test_a_pooler_that_slips_through_gets_no_setting(pgbouncer, make, slipping):
    url = pgbouncer("pool_mode = transaction\ndefault_pool_size = 1")
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as application:
        before = application.execute(STATE).fetchall()
        with make(location=url):
            assert application.execute(STATE).fetchall() == before


def test_a_pooler_that_slips_through_makes_no_second_owner(pgbouncer, make, slipping):
    url = pgbouncer("pool_mode = transaction\ndefault_pool_size = 1")
    with make(location=url), raises(MutexError, 50, "pooler"):
        make(location=url + "?application_name=second")


def test_an_owner_whose_session_is_lent_out_is_told(pgbouncer, make, slipping):
    url = pgbouncer("pool_mode = transaction")
    m = make(location=url + "?tcp_user_timeout=4000")
    with psycopg.connect(url) as application, raises(MutexLostError, 1236, "pooler"), m:
        application.execute("SELECT")  # its transaction keeps the pool's only session
        until(lambda: not m.owned())
