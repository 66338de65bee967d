"""`run --file`, beside the other programs that lock files."""

import filelock
import pytest

import namedmutex.filelock

from .launching import ABANDONED, STAY, python

pytestmark = pytest.mark.backends("linux", "windows")


@pytest.mark.parametrize("module", [namedmutex.filelock, filelock], ids=["ours", "filelock"])
def test_it_and_a_file_lock_exclude_each_other(cli, module):
    lock = module.FileLock(cli.directory / "new" / "job.lock", timeout=0)
    wrapper = cli.start("run", "--file", "./new/job.lock", *python(STAY))
    cli.announced(wrapper)
    with pytest.raises(module.Timeout):
        lock.acquire()
    assert cli.finish(wrapper).stderr == ""
    with lock:
        for patience in ("-n", "-w0.05"):
            done = cli("run", patience, "--file", "new/job.lock", "-c", "echo ran")
            assert (done.returncode, done.stdout, done.stderr) == (1, "", "")


def test_a_death_is_reported_under_another_spelling_and_to_a_file_lock(cli):
    path = cli.directory / "job.lock"
    cli.kill_a_run("--file", "job.lock")
    failing = python(f"{ABANDONED}; exit(1)")
    assert cli("run", "--file", "--abandon-on-error", path, *failing).stdout == "1\n"
    with (lock := namedmutex.filelock.FileLock(path)):
        assert lock.abandoned
    assert cli("run", "--file", path, *python(ABANDONED)).stdout == "0\n"


def test_a_path_that_cannot_be_opened_is_named(cli):
    (cli.directory / "plain").touch()
    done = cli("run", "--file", "plain/job.lock", "-c", "echo ran")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (66, "", 1)
    assert "plain" in done.stderr


def test_shared_runs_overlap_hear_of_a_death_and_keep_a_file_lock_out(cli):
    cli.kill_a_run("--file", "job.lock")
    lock = filelock.FileLock(cli.directory / "job.lock", timeout=0)
    wrapper = cli.start("run", "-s", "--file", "job.lock", *python(STAY))
    cli.announced(wrapper)
    assert cli("run", "-ns", "--file", "job.lock", *python(ABANDONED)).stdout == "1\n"
    with pytest.raises(filelock.Timeout):
        lock.acquire()
    cli.finish(wrapper)
    with lock:
        assert cli("run", "-ns", "--file", "job.lock", "-c", "exit 0").returncode == 1
