"""What `run` promises about signals, deaths and time holds for each of its forms."""

import json
import signal

import pytest

from namedmutex import NamedRWLock, WaitResult

from ..posix.helpers import NOBODY, as_root, become, files_in, on_posix
from ..releases.conftest import old_site as old_site
from ..releases.installing import environment_with
from ..support import PATIENCE, probe, until
from .launching import SLEEP, is_gone, python
from .test_forms import gets_in, holding
from .test_posix_signals import kill_with_the_guard_stopped

# The options of a run, and of one that it keeps out.
forms = pytest.mark.parametrize(
    ("options", "rival"), [("-s", "-x"), ("-x", "-s"), ("--limit=1", "--limit=1")]
)


@forms
@pytest.mark.backends("linux", "postgres")
def test_a_killed_wrappers_rival_waits_until_the_command_is_dead(cli, name, options, rival):
    wrapper = cli.start("run", "--close", options, name, *python(SLEEP))
    command = cli.announced(wrapper)
    guard = kill_with_the_guard_stopped(cli, wrapper)
    assert not gets_in(cli, rival, name)
    guard.resume()
    done = cli("run", rival, name, "-c", "echo $NAMEDMUTEX_ABANDONED")
    assert done.stdout == ("0\n" if options == "-s" else "1\n")
    assert is_gone(command)


@pytest.mark.backends("linux")
@pytest.mark.parametrize(("options", "rival"), [("-s", "-x"), ("--limit=2", "--limit=3")])
def test_with_both_killed_the_command_keeps_its_place_behind_another(cli, name, options, rival):
    first = holding(cli, options, name)
    wrapper = cli.start("run", options, name, *python(SLEEP))
    command = cli.announced(wrapper)
    guard = kill_with_the_guard_stopped(cli, wrapper)
    guard.kill()
    until(lambda: is_gone(guard))
    cli.finish(first)
    assert cli("run", "-n", rival, name, "true").returncode == (1 if options == "-s" else 66)
    command.kill()
    until(lambda: is_gone(command))
    assert gets_in(cli, rival, name)


@forms
@on_posix
def test_a_signal_ends_a_wait_without_a_trace_and_then_a_command(
    cli, directory, name, options, rival
):
    wrapper = cli.start("run", options, name, "-c", "trap 'exit 7' TERM; echo $$; read line")
    cli.announced(wrapper)
    waiter = cli.start("run", rival, name, "echo", "ran")
    until(lambda: any(lock["waiters"] for lock in json.loads(cli("list", "--json").stdout)))
    waiter.terminate()
    done = cli.finish(waiter)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, "", "")
    wrapper.terminate()
    assert wrapper.wait(PATIENCE) == 7
    assert files_in(directory) == []


@pytest.mark.backends("linux")
def test_one_timeout_covers_the_wait_for_the_mutex_and_for_shared_runs(cli, m, make, name):
    code = """from namedmutex._cli import run, start
def acquire(lock, name, timeout, acquire=run._acquire):
    print(timeout, flush=True); return acquire(lock, name, timeout)
run._acquire = acquire; start()"""
    with make(how=NamedRWLock).read():
        with m:
            wrapper = cli.spawn([*python(code), "run", "-w", "600", name, "true"])
            first = float(wrapper.stdout.readline())
            assert cli("run", "-w", "0.1", name, "true").returncode == 1  # so this time passes
        assert float(wrapper.stdout.readline()) <= first - 0.1
    assert cli.finish(wrapper).returncode == 0


@pytest.mark.backends("postgres")
@pytest.mark.parametrize("options", ["-s", "--limit=2"])
def test_losing_the_connection_kills_the_command(cli, cluster, name, options):
    wrapper = cli.start("run", options, name, *python(SLEEP))
    command = cli.announced(wrapper)
    for session in cluster.sessions(wrapper.pid):
        cluster.sql("SELECT pg_terminate_backend(%s)", (session,))
    done = cli.finish(wrapper)
    assert (done.returncode, done.stderr.count("namedmutex: ")) == (75, 1), done.stderr
    assert "Traceback" not in done.stderr
    assert is_gone(command)


@pytest.mark.backends("linux", "postgres")
def test_a_plain_run_and_the_first_releases_exclude_each_other(cli, m, name, old_site):
    old = {"env": environment_with(old_site)}
    assert "--shared" not in cli("run", "--help", **old).stdout
    for holder, rival in [(old, {}), ({}, old)]:
        wrapper = cli.start("run", name, "-c", "echo $$; cat", **holder)
        cli.announced(wrapper)
        assert cli("run", "-n", name, "true", **rival).returncode == 1
        assert cli.finish(wrapper).returncode == 0
    assert probe(m) is WaitResult.ACQUIRED


def as_user(cli, uid, *words):
    code = f"""import os, namedmutex._security.models, namedmutex._cli.allowing
from namedmutex._cli import start
{become(uid)}
start()"""
    return cli.spawn([*python(code), *words], cwd="/")


@as_root
@on_posix
def test_whoever_may_use_a_mutex_may_run_after_anothers_killed_run(cli, make, name):
    name = f"Global\\{name}"
    make(
        name, security={"descriptor": {"dacl": [{"trustee": "everyone", "access": "synchronize"}]}}
    )
    cli.kill_a_run(name)
    done = cli.finish(as_user(cli, NOBODY, "run", name, "sh", "-c", "echo $NAMEDMUTEX_ABANDONED"))
    assert (done.returncode, done.stdout) == (0, "1\n"), done.stderr


@as_root
@on_posix
def test_only_root_sees_every_users_locks(cli, m, name):
    wrapper = as_user(cli, NOBODY, "run", "-s", name, "sh", "-c", "echo $$; cat")
    cli.announced(wrapper)

    def seen(done):
        return [(lock["kind"], lock["other_user"]) for lock in json.loads(done.stdout)]

    assert seen(cli("list", "--json")) == [("mutex", None)]
    assert seen(cli("list", "--json", "--all")) == [("mutex", None), ("rwlock", "nobody")]
    assert "OTHER-USER" in cli("list", "--all").stdout
    assert f"process {wrapper.pid} " in cli("show", "--all", name).stdout
    done = cli.finish(as_user(cli, NOBODY, "list", "--json", "--all"))
    assert seen(done) == [("rwlock", None)]
    assert "only root" in done.stderr
