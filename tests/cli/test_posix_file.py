"""`run --file` beside flock(1), and when its processes are killed."""

import signal

import pytest

from ..posix.helpers import on_posix
from ..support import PATIENCE, until
from ..support.tools import require
from .launching import ABANDONED, SLEEP, STAY, is_gone, python
from .test_posix_signals import kill_with_the_guard_stopped

pytestmark = on_posix


@pytest.fixture
def flock(cli):
    """Whether flock(1) gets the lock at once."""
    require("flock")
    return lambda *words: cli.finish(cli.spawn(["flock", "-n", *words, "true"])).returncode == 0


@pytest.mark.parametrize("path", ["job.lock", "."])
def test_it_and_flock_wait_for_each_other(cli, flock, path):
    theirs = cli.spawn(["flock", path, *python(STAY)])
    cli.announced(theirs)
    assert cli("run", "-n", "--file", path, "true").returncode == 1
    ours = cli.start("run", "--file", path, *python(STAY))
    cli.finish(theirs)
    cli.announced(ours)
    assert not flock(path)
    assert cli.finish(ours).returncode == 0
    assert flock(path)


def test_giving_up_a_wait_for_flock_neither_abandons_nor_repairs(cli, flock):
    for before, told in [("false", "1\n"), ("true", "0\n")]:
        cli("run", "--abandon-on-error", "--file", "job.lock", before)
        theirs = cli.spawn(["flock", "job.lock", *python(STAY)])
        cli.announced(theirs)
        assert cli("run", "-w", "0.05", "--file", "job.lock", "true").returncode == 1
        waiter = cli.start("run", "--file", "job.lock", "true")
        until(lambda: " owned " in cli("list").stdout)
        waiter.terminate()
        assert waiter.wait(PATIENCE) == -signal.SIGTERM
        cli.finish(theirs)
        assert cli("run", "--file", "job.lock", *python(ABANDONED)).stdout == told


@pytest.mark.parametrize("options", [[], ["--close"]])
def test_the_file_stays_locked_while_a_killed_wrappers_command_lives(cli, flock, options):
    wrapper = cli.start("run", *options, "--file", "job.lock", *python(SLEEP))
    command = cli.announced(wrapper)
    guard = kill_with_the_guard_stopped(cli, wrapper)
    assert not flock("job.lock")
    guard.kill()
    until(lambda: is_gone(guard))
    assert flock("job.lock") == bool(options)
    command.kill()
    until(lambda: flock("job.lock"))


def test_a_daemon_does_not_keep_the_file_locked(cli, flock):
    wrapper = cli.start("run", "--file", "job.lock", "-c", "sleep 600 & echo $!")
    daemon = cli.announced(wrapper)
    assert wrapper.wait(PATIENCE) == 0
    assert flock("job.lock")
    assert not is_gone(daemon)


def test_a_shared_run_is_as_flocks(cli, flock):
    cli.announced(cli.start("run", "-s", "--file", "job.lock", *python(STAY)))
    assert (flock("-s", "job.lock"), flock("-x", "job.lock")) == (True, False)
