"""`run --shared` and `run --limit`, on every OS and backend."""

import json

import pytest

from namedmutex import NamedRWLock, NamedSemaphore, WaitResult

from ..support import probe, until
from .launching import ABANDONED, PYTHON_ADVICE, STAY, python

# The portable path differs only in signals and deaths, which `test_posix_forms` has.
pytestmark = [pytest.mark.needs("cli"), pytest.mark.backends("linux", "postgres", "windows")]

SLOT = "import os; print(*(os.environ[f'NAMEDMUTEX_{key}'] for key in ('SLOT', 'ABANDONED')))"


def holding(cli, *words):
    wrapper = cli.start("run", *words, *python(STAY))
    cli.announced(wrapper)
    return wrapper


def gets_in(cli, *words):
    done = cli("run", "-n", *words, "-c", "exit 0")
    assert done.returncode in (0, 1) and not done.stderr
    return done.returncode == 0


def test_shared_runs_overlap_and_take_turns_with_a_plain_one(cli, m, name):
    readers = [holding(cli, "-s", name) for _ in range(2)]
    done = cli("run", "--verbose", "-w0.05", "-E9", name, "-c", "echo ran")
    assert (done.returncode, done.stdout) == (9, "")
    assert "held by process " in done.stderr and "and 1 more" in done.stderr
    assert probe(m) is WaitResult.ACQUIRED
    writer = cli.start("run", name, *python(STAY))
    until(lambda: not gets_in(cli, "-s", name))  # a waiting run stops new shared ones
    assert [cli.finish(reader).returncode for reader in readers] == [0, 0]
    cli.announced(writer)
    assert not gets_in(cli, "-s", name)
    assert cli.finish(writer).returncode == 0
    assert gets_in(cli, "-s", name)


def test_runs_meet_the_librarys_read_write_lock(cli, make, name):
    lock = make(how=NamedRWLock)
    with lock.read():
        assert (gets_in(cli, "-s", name), gets_in(cli, name)) == (True, False)
    with lock.write():
        assert not gets_in(cli, "-s", name)


def test_shared_runs_hear_of_a_death_until_a_plain_run_has_ended(cli, name):
    cli.kill_a_run(name)
    told = [cli("run", flag, name, *python(ABANDONED)).stdout for flag in ("-s", "-s", "-x", "-s")]
    assert told == ["1\n", "1\n", "1\n", "0\n"]
    cli.kill_a_run("-s", name)
    assert cli("run", name, *python(ABANDONED)).stdout == "0\n"


def test_a_run_that_gives_up_behind_a_shared_one_keeps_the_report(cli, m, owner, name):
    owner.kill()
    until(lambda: not m.locked())
    holding(cli, "-s", name)
    assert cli("run", "-n", name, "-c", "exit 0").returncode == 1
    assert probe(m) is WaitResult.ABANDONED


def test_a_limit_shares_out_slots_with_the_library(cli, make, name):
    first = holding(cli, "--limit=2", name)
    assert cli("run", "--limit=2", name, *python(SLOT)).stdout == "1 0\n"
    with make(how=NamedSemaphore, limit=2).hold() as slot:
        assert slot.index == 1
        assert not gets_in(cli, "--limit=2", name)
        waiter = cli.start("run", "--limit=2", name, *python(SLOT))
        until(lambda: json.loads(cli("show", "--json", name).stdout)["waiters"] != 0)
        cli.finish(first)
        assert cli.finish(waiter).stdout == "0 0\n"


def test_another_limit_is_refused(cli, name):
    holding(cli, "--limit=2", name)
    done = cli("run", "--limit=3", name, "-c", "echo ran")
    assert (done.returncode, done.stdout) == (66, "")
    assert "limit 2" in done.stderr and "limit 3" in done.stderr and "every job" in done.stderr
    assert not PYTHON_ADVICE.search(done.stderr)


def test_the_next_run_in_a_slot_hears_of_a_death_or_failure(cli, name):
    cli.kill_a_run("--limit=2", name)
    words = ["run", "--limit=2", "--abandon-on-error", name]
    told = [cli(*words, *python(f"{SLOT}; exit({status})")).stdout for status in (1, 0, 0)]
    assert told == ["0 1\n", "0 1\n", "0 0\n"]
