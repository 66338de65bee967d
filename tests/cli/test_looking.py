"""`namedmutex list`, `show` and `clean`, on every OS and backend."""

import json
import os

import pytest

from namedmutex import (
    NamedRWLock,
    NamedSemaphore,
    Owner,
    SecurityDescriptor,
    WaitResult,
    list_mutexes,
)

from ..support import probe, until
from .launching import STAY, python

pytestmark = pytest.mark.needs("cli", "listing")


def entry_of(cli, name):
    (entry,) = [each for each in json.loads(cli("list", "--json").stdout) if each["name"] == name]
    return entry


def test_the_json_of_list_has_the_documented_fields(cli, m, peer, name):
    rest = {"kind": "mutex", "limit": None, "holders": [], "other_user": None}
    assert entry_of(cli, name) in [
        {"name": name, "state": "free", "waiters": waiters, "owner": None, **rest}
        for waiters in (0, None)
    ]
    owner = peer()
    assert owner("m.sync.acquire()")
    peer().begin_waiting()
    entry = until(lambda: (entry := entry_of(cli, name))["waiters"] != 0 and entry)
    assert (entry["state"], entry["waiters"] or 1) == ("owned", 1)
    assert tuple(entry["owner"]) == Owner._fields
    assert entry["owner"]["pid"] == m.owner().pid


def test_the_table_and_the_details_name_the_owner(cli, m, owner, name):
    heading, *rows = cli("list").stdout.splitlines()
    assert " ".join(heading.split()) == "NAME STATE PID PROCESS USER HELD WAITERS KIND ROLE COMMAND"
    (row,) = [row for row in rows if row.startswith(name)]
    assert row[heading.index("STATE") :].startswith("owned")
    assert row[heading.index("PID") :].startswith(str(m.owner().pid or "-"))
    details = cli("show", f"Local\\{name}").stdout
    assert "State:       owned\n" in details
    assert str(m.owner()._replace(held_for=None, status=None)).rstrip(")") in details


def test_show_gives_a_descriptor_that_the_library_reads(cli, backend, m, name):
    shown = json.loads(cli("show", name, "--json").stdout)
    assert list(shown) == [*entry_of(cli, name), "descriptor", "others"]
    if backend.location is None:
        assert SecurityDescriptor.model_validate(shown["descriptor"]) == m.get_security()


def test_show_creates_nothing(cli, make, name):
    done = cli("show", name, "--json")
    assert (done.returncode, done.stdout) == (1, "")
    assert name in done.stderr
    assert make().created


def test_no_command_here_uses_up_an_abandonment(cli, m, owner, name):
    owner.kill()
    for words in (["list"], ["show", name], ["clean"]):
        assert cli(*words).returncode == 0
    assert m.sync.acquire() is WaitResult.ABANDONED
    m.release()


def test_clean_leaves_a_held_mutex_alone(cli, make, owner):
    assert cli("clean").returncode == 0
    assert probe(make()) is WaitResult.TIMEOUT


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_name_cannot_command_the_terminal(cli, make, name, encoding):
    hostile = f"{name}\x1b[2J\r\n\x9b\u202e\N{SNOWMAN}"
    make(hostile)
    options = {"env": {**os.environ, "PYTHONIOENCODING": encoding}, "encoding": encoding}
    snowman = "\N{SNOWMAN}" if encoding == "utf-8" else r"\u2603"
    for words in (["list"], ["show", hostile]):
        assert rf"{name}\x1b[2J\r\n\x9b\u202e{snowman}" in cli(*words, **options).stdout
    as_json = cli("list", "--json", **options).stdout
    assert as_json.replace("\n", "").isprintable()
    assert hostile in [entry["name"] for entry in json.loads(as_json)]


def entries_of(cli, name):
    return [each for each in json.loads(cli("list", "--json").stdout) if name in each["name"]]


@pytest.mark.parametrize(
    ("options", "kind", "limit", "roles"),
    [
        ([], "mutex", None, ["owner"]),
        (["-s"], "rwlock", None, ["reader", "reader"]),
        (["--limit=3"], "semaphore", 3, ["slot-0", "slot-1"]),
    ],
)
def test_a_run_is_one_lock_with_every_holder_and_its_command(
    cli, backend, name, options, kind, limit, roles
):
    marks = {}
    for index in range(len(roles)):
        words = [*python(STAY), f"job{index}\x1b[2J", "postgresql://me:hunter2@db/app"]
        wrapper = cli.start("run", *options, name, *words)
        cli.announced(wrapper)
        marks[wrapper.pid] = f"job{index}"
    (entry,) = entries_of(cli, name)
    assert (entry["name"], entry["kind"], entry["limit"]) == (name, kind, limit)
    assert (entry["state"], entry["owner"]["pid"]) == ("owned", entry["holders"][0]["pid"])
    assert {holder["pid"] for holder in entry["holders"]} == set(marks)
    for holder in entry["holders"]:
        assert f"{marks[holder['pid']]}\x1b[2J" in holder["command"]
    table, details = cli("list").stdout, cli("show", name).stdout
    heading, *rows = table.splitlines()
    assert [row[heading.index("ROLE") :].split()[0] for row in rows if name in row] == roles
    for text in (table, details):
        assert kind in text
        assert all(rf"{mark}\x1b[2J" in text for mark in marks.values())
        assert "hunter2" not in text
    listed = [info.name for info in list_mutexes(backend.location) if name in info.name]
    assert listed == ([name] if kind == "mutex" else [])


@pytest.mark.parametrize("length", [0, 260])
def test_show_gives_each_lock_of_a_name(cli, make, name, length):
    name = name.ljust(length, "x")
    make(name)
    make(name, how=NamedSemaphore, limit=2)
    with make(name, how=NamedRWLock).write():
        first = json.loads(cli("show", "--json", name).stdout)
        details = cli("show", name).stdout
    locks = [first, *first["others"]]
    assert [lock["kind"] for lock in locks] == ["mutex", "rwlock", "semaphore"]
    (writer,) = locks[1]["holders"]
    assert (writer["pid"], writer["role"], writer["command"]) == (os.getpid(), "writer", None)
    assert (details.count("Kind:"), details.count("Writer:")) == (3, 1)


@pytest.mark.parametrize(("options", "kind"), [([], "mutex"), (["--limit=2"], "semaphore")])
def test_a_remembered_death_is_listed_once(cli, name, options, kind):
    cli.kill_a_run(*options, name)
    until(lambda: all(entry["state"] == "abandoned" for entry in entries_of(cli, name)))
    assert [entry["kind"] for entry in entries_of(cli, name)] == [kind]
    assert cli("run", *options, name, "-c", "exit 0").stderr.count(f"owner of '{name}' ended") == 1
    assert entries_of(cli, name) == []
