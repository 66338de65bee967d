"""The table, roles, URLs, and servers that are of no use."""

import logging
import pickle
import re
import socket

import pytest

from namedmutex import (
    AccessDeniedError,
    MutexError,
    SecurityAttributes,
    WaitResult,
    list_mutexes,
)
from namedmutex._objects.opening import backend_for

from ..support import ROOT, Background, in_thread, probe, raises, until
from ..support.backends.postgres import free_port, queued
from .helpers import everything_about, grant_use

pytestmark = pytest.mark.backends("postgres")

FORMAT_1 = """
    CREATE SCHEMA namedmutex;
    CREATE TABLE namedmutex.mutexes (
        id integer GENERATED ALWAYS AS IDENTITY (CYCLE) PRIMARY KEY, name bytea NOT NULL UNIQUE,
        fence bigint GENERATED ALWAYS AS IDENTITY, unreleased smallint NOT NULL DEFAULT 0,
        since timestamptz, backend integer, host text, pid bigint, thread_id bigint,
        process_name text, user_name text
    );
    COMMENT ON TABLE namedmutex.mutexes IS 'namedmutex format 1'
"""
COLUMNS = """
    SELECT column_name, data_type, is_nullable, column_default, is_identity, identity_cycle,
        obj_description('namedmutex.mutexes'::regclass)
    FROM information_schema.columns WHERE table_schema = 'namedmutex' ORDER BY ordinal_position
"""


def test_format_1_is_shared_with_a_client_that_speaks_it(make, cluster, database):
    url = cluster.url_of(database)
    with cluster.connect(database) as old:
        old.execute(FORMAT_1)
        old.execute(r"""
            INSERT INTO namedmutex.mutexes (name, unreleased, since, backend, host, pid, user_name)
            VALUES ('Local\\caf\303\251', 1, now(), pg_backend_pid(), 'far', 42, 'www');
            SELECT pg_advisory_lock_shared(1852667905, 1), pg_advisory_lock(1852667906, 1)
        """)
        m = make("café", location=url)
        assert not m.created and not probe(m)
        assert str(m.owner()).startswith("process 42 on far (www) for ")
        blocked = Background(lambda: (m.sync.acquire(), m.fence))
        until(lambda: queued(cluster))
        assert old.execute("SELECT pg_try_advisory_lock(1852667907, 1)").fetchone() == (False,)
        old.execute("SELECT pg_advisory_unlock(1852667906, 1)")
        result, fence = blocked.result()
    assert result is WaitResult.ABANDONED
    assert fence > 1


def test_a_new_table_has_format_1(m, cluster, database):
    cluster.sql(FORMAT_1, database=database)
    assert cluster.sql(COLUMNS) == cluster.sql(COLUMNS, database=database)


def test_another_format_is_refused_and_left_alone(make, cluster, database):
    cluster.sql(FORMAT_1.replace("format 1", "format 2"), database=database)
    with raises(MutexError, 1306, "format 2.*format 1"):
        make(location=cluster.url_of(database))
    assert cluster.sql("SELECT * FROM namedmutex.mutexes", database=database) == []


def test_racing_first_users_all_succeed(make, cluster, database):
    urls = [f"{cluster.url_of(database)}?application_name=racer{i}" for i in range(8)]
    racers = [Background(lambda url: make(location=url), url) for url in urls]
    assert sum(racer.result().created for racer in racers) == 1


def test_ids_that_wrap_around_never_collide(make, cluster, database):
    url = cluster.url_of(database)
    first = make("first", location=url, initial_owner=True)
    cluster.sql("ALTER TABLE namedmutex.mutexes ALTER id RESTART 2147483647", database=database)
    for name in ("last", "wrapped"):
        assert in_thread(probe, make(name, location=url)) is WaitResult.ACQUIRED
    assert first.owned()
    ids = cluster.sql("SELECT id FROM namedmutex.mutexes ORDER BY id", database=database)
    assert ids == [(1,), (2,), (2147483647,)]


@pytest.mark.parametrize(
    "damage", ["DELETE FROM namedmutex.mutexes", "DROP SCHEMA namedmutex CASCADE"]
)
def test_an_idle_handle_recovers_from_a_deleted_row_or_table(make, cluster, database, damage):
    m = make(location=cluster.url_of(database))
    cluster.sql(damage, database=database)
    with m:
        assert [info.state for info in list_mutexes(cluster.url_of(database))] == ["owned"]


def test_a_refused_update_leaves_nothing_locked(make, cluster, database, role):
    admin = make(location=cluster.url_of(database))
    with raises(AccessDeniedError, 5, "USAGE on the schema"):
        make(location=cluster.url_of(database, role))
    grant_use(cluster, role, database)
    m = make(location=cluster.url_of(database, role))
    with m:
        assert not probe(admin), "a name is the same mutex for every role"
        cluster.sql("ALTER TABLE namedmutex.mutexes ADD CHECK (false) NOT VALID", database=database)
    with raises(MutexError, 31, "check constraint"):
        m.sync.acquire()
    assert not admin.locked()


def test_a_role_that_may_not_create_the_table_is_told(make, cluster, database, role):
    with raises(AccessDeniedError, 5, "right to create"):
        make(location=cluster.url_of(database, role))
    cluster.sql(f"CREATE SCHEMA namedmutex AUTHORIZATION {role}", database=database)
    assert make(location=cluster.url_of(database, role)).created


def test_the_owner_has_a_host(m, owner):
    assert m.owner().host == socket.gethostname()
    assert f"process {owner.pid} on {socket.gethostname()}" in str(m.owner())


def test_listing_changes_nothing_and_cleaning_removes_only_the_dead(make, cluster, database, peer):
    url = cluster.url_of(database)
    assert list_mutexes(url) == [] == backend_for(url)[0].clean(url)
    assert cluster.sql("SELECT to_regnamespace('namedmutex')", database=database) == [(None,)]
    kept = make("kept", location=url)
    dead = peer(f"ms = [NamedMutex(n, location={url!r}) for n in ('kept', 'gone\\x1b')]")
    dead("[m.sync.acquire() for m in ms]")
    dead.kill()
    assert [info[:2] for info in list_mutexes(url)] == [("kept", "abandoned")]
    assert backend_for(url)[0].clean(url) == ["the row of 'Local\\gone\\x1b'"]
    assert backend_for(url)[0].clean(url) == []
    assert probe(kept) is WaitResult.ABANDONED


@pytest.mark.parametrize(
    ("use", "what"),
    [
        (lambda make: make(None), "unnamed"),
        (lambda make: make(security={"descriptor": {"dacl": None}}), "roles"),
        (lambda make: make().get_security(), "roles"),
        (lambda make: make().set_security({"dacl": []}), "roles"),
        (lambda make: make(security=SecurityAttributes(inherit_handle=True)), "inheritable"),
        (lambda make: make().duplicate(inheritable=True), "inheritable"),
        (lambda make: setattr(make(), "inheritable", True), "inheritable"),
    ],
)
def test_what_has_no_meaning_here_is_a_clear_error(make, use, what):
    with raises(MutexError, 50, what):
        use(make)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hun%zzter@{at}/db",
        "postgresql://u:hun@ter@{at}/db",
        "postgresql://u:hun/ter@{at}/db",
        "postgresql://u:hun?x@ter@{at}/db",
        "postgresql://{at}/db?password=hun&ter",
        "postgresql://{at}/db?password=hun&ter=1",
        "postgresql://{at}?user=app&password=x@hunter",
        "postgresql://u:hunter@[{at}/db",
        "postgresql://u:hunter\ud800@{at}/db",
        "postgresql://u:hunter@{at}/db\0",
        "postgresql://u:hunter@{at}/db?tcp_user_timeout=5",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(cluster, backend, url):
    from namedmutex._postgres.address import Address

    with pytest.raises(ValueError, match="location") as caught:
        Address(url.format(at=f"127.0.0.1:{cluster.port}"))
    told = everything_about(caught.value)
    assert "hun" not in told and "ter@" not in told


def test_a_password_works_and_is_never_shown(make, cluster, caplog):
    caplog.set_level(logging.DEBUG)
    cluster.sql(
        "DROP ROLE IF EXISTS guarded; CREATE ROLE guarded SUPERUSER LOGIN PASSWORD 'hunt@r'"
    )
    m = make(location=cluster.url_of(user="guarded:hunt%40r"))
    in_thread(m.sync.acquire)
    with pickle.loads(pickle.dumps(m)), raises(MutexError, 258) as timeout:
        in_thread(m.hold(0).__enter__)
    with raises(AccessDeniedError, 5, "user name or password.*authentication failed") as refusal:
        make(location=cluster.url_of(user="guarded:hunted"))
    with raises(MutexError, 1225, "127.0.0.1.*refused") as unreachable:
        make(location=f"postgresql://u:hunter@127.0.0.1:{free_port()}/db")
    errors = [everything_about(each.value) for each in (timeout, refusal, unreachable)]
    assert "hunt" not in "".join([repr(m), repr(m.sync), caplog.text, *errors])


def test_a_server_that_never_answers_is_an_error(make):
    with socket.create_server(("127.0.0.1", 0)) as mute, raises(MutexError, 1225, "timeout"):
        make(location=f"postgresql://127.0.0.1:{mute.getsockname()[1]}/db?connect_timeout=2")


def test_a_missing_extra_is_named_and_local_mutexes_never_load_it(peer):
    plain = peer("with NamedMutex(None): pass")
    assert not plain("'psycopg' in sys.modules")
    with raises(MutexError, 126, r"namedmutex\[postgres\]"):
        plain("sys.modules['psycopg'] = None; NamedMutex(name, location=location)")


def test_a_standby_is_refused(make, cluster):
    cluster.stop()
    (cluster.data / "standby.signal").touch()
    try:
        cluster.start()
        with raises(MutexError, 50, "standby"):
            make()
    finally:
        cluster.stop()
        (cluster.data / "standby.signal").unlink()
        cluster.start()


def cure_in(refusal):
    return str(refusal.value).partition("Have an administrator run: ")[2]


@pytest.mark.parametrize(
    "damage",
    [
        "SELECT",
        "CREATE SCHEMA namedmutex",
        FORMAT_1,
        FORMAT_1 + "; GRANT USAGE ON SCHEMA namedmutex TO PUBLIC",
        "GRANT CREATE ON DATABASE {0} TO PUBLIC; REVOKE CONNECT ON DATABASE {0} FROM PUBLIC",
        "GRANT CREATE ON DATABASE {0} TO PUBLIC;"
        "REVOKE EXECUTE ON FUNCTION pg_try_advisory_lock(int, int) FROM PUBLIC",
    ],
    ids=["no schema", "no table", "schema", "table", "database", "function"],
)
def test_the_statement_in_a_refusal_cures_it(make, name, cluster, database, damage):
    role = f"Odd-{name}"
    cluster.sql(f'CREATE ROLE "{role}" LOGIN; {damage.format(database)}', database=database)
    url = cluster.url_of(database, role)
    with raises(AccessDeniedError, 5) as refusal:
        probe(make(location=url))
    cluster.sql(cure_in(refusal), database=database)
    assert probe(make(location=url)) is WaitResult.ACQUIRED


def test_a_missing_database_is_told_apart(make, cluster):
    with raises(MutexError, 3, 'no such database.*"absent"'):
        make(location=cluster.url_of("absent"))


def test_a_full_server_is_told_apart(make, cluster, role):
    cluster.sql(f"ALTER ROLE {role} CONNECTION LIMIT 0")
    with raises(MutexError, 71, "no free connection.*max_connections"):
        make(location=cluster.url_of(user=role))


def test_the_manuals_ddl_is_all_that_a_role_needs(m, make, cluster, database, role):
    with m:
        earlier = m.fence
    manual = (ROOT / "docs/postgres.md").read_text()
    for statements in re.findall("```sql\n(.*?)```", manual, re.DOTALL):
        cluster.sql(statements.replace("TO app", f"TO {role}"), database=database)
    assert cluster.sql(COLUMNS) == cluster.sql(COLUMNS, database=database)
    with (there := make(location=cluster.url_of(database, role))):
        assert there.fence > earlier


@pytest.mark.parametrize(
    "options", [[], ["--no-comments"], ["--schema-only"], ["-N", "namedmutex"]]
)
def test_the_fence_rises_after_a_dump_and_restore(m, make, cluster, database, options):
    with m:
        earlier = m.fence
    url = cluster.url_of(database)
    cluster.run("pg_dump", *options, "-f", "dump.sql", cluster.url)
    cluster.run("psql", "-q", "-f", "dump.sql", url)
    with (restored := make(location=url)):
        assert restored.fence > earlier


def fence_after_going_back_to(last, make, cluster, database):
    cluster.sql(
        f"{FORMAT_1}; SELECT setval('namedmutex.mutexes_fence_seq', {last})", database=database
    )
    with (m := make(location=cluster.url_of(database))):
        return m.fence


def test_an_old_backup_does_not_repeat_fences(m, make, cluster, database):
    with m:
        assert fence_after_going_back_to(m.fence - 10**9, make, cluster, database) > m.fence


def test_a_table_that_counts_from_1_goes_on_counting(make, cluster, database):
    assert 41 < fence_after_going_back_to(41, make, cluster, database) < 50


@pytest.mark.parametrize("comment", ["NULL", "'Owned by the platform team'"])
def test_without_our_comment_the_columns_decide(make, cluster, database, comment):
    url = cluster.url_of(database)
    cluster.sql(FORMAT_1.replace("'namedmutex format 1'", comment), database=database)
    assert probe(make(location=url)) is WaitResult.ACQUIRED
    cluster.sql("ALTER TABLE namedmutex.mutexes DROP backend", database=database)
    with raises(MutexError, 1306, "columns"):
        make(location=url + "?application_name=another")


def test_a_new_process_removes_the_rows_of_killed_ones(make, cluster, database, peer):
    url = cluster.url_of(database)
    living = peer(f"m = NamedMutex('kept', location={url!r})")
    dead = peer(f"ms = [NamedMutex(str(n), location={url!r}) for n in ['kept', *range(150)]]")
    dead("[m.sync.acquire() for m in ms[:5]]")
    dead.kill()
    make("new", location=url)
    names = "SELECT name FROM namedmutex.mutexes ORDER BY name"
    until(lambda: cluster.sql(names, database=database) == [(rb"Local\kept",), (rb"Local\new",)])
    assert living("probe(m)") is WaitResult.ABANDONED


def test_a_running_process_removes_them_too(make, cluster, database, peer, monkeypatch):
    monkeypatch.setattr("namedmutex._postgres.database.SWEEP_SECONDS", 0.05)
    url = cluster.url_of(database)
    make("kept", location=url)
    peer(f"m = NamedMutex('gone', location={url!r}, initial_owner=True)").kill()
    names = "SELECT name FROM namedmutex.mutexes"
    until(lambda: cluster.sql(names, database=database) == [(rb"Local\kept",)])
