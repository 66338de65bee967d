"""Signals, and the death of each of `run`'s processes."""

import os
import random
import shlex
import signal
import time

import psutil
import pytest

from namedmutex import WaitResult

from ..posix.helpers import files_in, on_posix, table_of
from ..support import PATIENCE, probe, until
from .launching import NAMEDMUTEX, SLEEP, is_gone, python

pytestmark = on_posix
on_linux = pytest.mark.backends("linux")

SLEEPER = "sh -c 'echo $$ >&3; exec sleep 600'"
PIPELINE = f"exec 3>&1; {SLEEPER} | {SLEEPER}; touch went-on"
# A pipeline, an orphan, and a daemon in a session of its own that ignores polite requests.
BROOD = f"exec 3>&1; ({SLEEPER} &); (trap '' TERM HUP; setsid {SLEEPER} &); {PIPELINE}"


def guard_of(wrapper):
    (guard,) = psutil.Process(wrapper.pid).children()
    until(lambda: os.getsid(guard.pid) == guard.pid)
    return guard


def stop_process(process):
    process.suspend()
    until(lambda: process.status() == psutil.STATUS_STOPPED)


def kill_with_the_guard_stopped(cli, wrapper):
    guard = cli.track(guard_of(wrapper).pid)
    stop_process(guard)
    wrapper.kill()
    wrapper.wait()
    return guard


@pytest.mark.parametrize("which", ["HUP", "INT", "QUIT", "TERM", "USR1", "USR2", "ALRM", "WINCH"])
def test_a_signal_is_forwarded_and_the_mutex_held_until_the_command_ends(cli, m, name, which):
    number = signal.Signals[f"SIG{which}"]
    code = f"""import os, signal, sys
signal.signal({number:d}, lambda *_: None); signal.pthread_sigmask(signal.SIG_BLOCK, [{number:d}])
print(os.getpid(), flush=True); print(int(signal.sigwait([{number:d}])), flush=True)
sys.stdin.read(); sys.exit(9)"""
    wrapper = cli.start("run", name, *python(code), start_new_session=True)
    cli.announced(wrapper)
    wrapper.send_signal(number)
    assert int(wrapper.stdout.readline()) == number
    assert probe(m) is WaitResult.TIMEOUT
    assert cli.finish(wrapper).returncode == 9
    assert probe(m) is WaitResult.ACQUIRED


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_a_wait_and_leaves_no_trace(cli, m, owner, name, number):
    wrapper = cli.start("run", name, "echo", "ran")
    until(lambda: table_of(m))
    wrapper.send_signal(number)
    done = cli.finish(wrapper)
    assert (done.returncode, done.stdout, done.stderr) == (-number, "", "")
    assert table_of(m) == []
    owner("m.release()")
    assert probe(m) is WaitResult.ACQUIRED


def test_a_command_that_is_killed_abandons_the_mutex(cli, m, name):
    wrapper = cli.start("run", name, *python(SLEEP))
    cli.announced(wrapper).kill()
    assert cli.finish(wrapper).returncode == 137
    assert probe(m) is WaitResult.ABANDONED


def test_a_terminated_shell_takes_its_pipeline_along(cli, m, name):
    wrapper = cli.start("run", name, "-c", PIPELINE)
    stages = [cli.announced(wrapper) for _ in range(2)]
    wrapper.terminate()
    assert m.sync.acquire(timeout=PATIENCE) is WaitResult.ABANDONED
    assert all(map(is_gone, stages))
    m.release()
    assert wrapper.wait(PATIENCE) == 143


def test_what_a_killed_shell_leaves_may_clean_up_under_the_mutex(cli, m, name):
    code = """import os, signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]); print(os.getpid(), flush=True)
signal.sigwait([signal.SIGTERM]); print("cleaning", flush=True); sys.stdin.read(); print("done")"""
    wrapper = cli.start("run", name, "-c", f"{shlex.join(python(code))}; true")
    cli.announced(wrapper)
    wrapper.terminate()
    assert wrapper.stdout.readline() == "cleaning\n"
    assert probe(m) is WaitResult.TIMEOUT
    done = cli.finish(wrapper)
    assert (done.returncode, done.stdout) == (143, "done\n")


@on_linux
def test_what_ignores_the_request_to_end_is_killed(cli, name):
    hasty = "from namedmutex._cli import main, posix; posix.guard.GRACE = 0.05; exit(main())"
    wrapper = cli.spawn([*python(hasty), "run", name, "-c", BROOD])
    brood = [cli.announced(wrapper) for _ in range(4)]
    wrapper.terminate()
    assert wrapper.wait(PATIENCE) == 143
    assert all(map(is_gone, brood))


@on_linux
@pytest.mark.parametrize("victim", ["wrapper", "guard", "group"])
def test_the_next_owner_finds_nothing_running_after_a_kill(cli, m, name, victim):
    wrapper = cli.start("run", "--close", name, "-c", BROOD, process_group=0)
    brood = [cli.announced(wrapper) for _ in range(4)]
    guard = guard_of(wrapper)
    os.kill({"wrapper": wrapper.pid, "guard": guard.pid, "group": -wrapper.pid}[victim], 9)
    assert m.sync.acquire(timeout=PATIENCE) is WaitResult.ABANDONED
    assert all(map(is_gone, brood))
    m.release()
    assert wrapper.wait(PATIENCE) == (137 if victim == "guard" else -9)
    assert not (cli.directory / "went-on").exists()


@on_linux
def test_a_kill_at_any_moment_of_the_start_leaves_no_command_unguarded(cli, m, name):
    moments = random.Random(1)
    for _ in range(15):
        with m:
            wrapper = cli.start("run", "--close", name, "-c", "sleep 600 | cat; true")
            until(lambda: any(waiter.present for waiter in table_of(m)))
        time.sleep(moments.uniform(0, 0.012))  # the fork, the spawn and the shell's own forks
        wrapper.kill()
        wrapper.wait()
        with m.hold(PATIENCE):
            running = [
                process.info["name"]
                for process in psutil.process_iter(["name", "cwd"])
                if process.info["cwd"] == str(cli.directory)
            ]
        assert not {"sh", "bash", "sleep", "cat"} & set(running)
        assert cli.finish(wrapper).stderr == ""


def test_a_killed_wrappers_pipeline_ends_and_the_next_run_leaves_no_file(cli, name, directory):
    wrapper = cli.start("run", name, "-c", PIPELINE)
    stages = [cli.announced(wrapper) for _ in range(2)]
    guard = guard_of(wrapper)
    wrapper.kill()
    until(lambda: is_gone(guard))
    assert all(map(is_gone, stages))
    assert not (cli.directory / "went-on").exists()
    assert cli("run", name, "-c", "echo $NAMEDMUTEX_ABANDONED").stdout == "1\n"
    assert files_in(directory) == []


@on_linux
def test_the_mutex_stays_owned_while_a_slow_guard_has_work_to_do(cli, m, name):
    wrapper = cli.start("run", "--close", name, *python(SLEEP))
    command = cli.announced(wrapper)
    guard = kill_with_the_guard_stopped(cli, wrapper)
    assert probe(m) is WaitResult.TIMEOUT
    guard.resume()
    assert m.sync.acquire(timeout=PATIENCE) is WaitResult.ABANDONED
    assert is_gone(command)
    m.release()


@on_linux
@pytest.mark.parametrize("options", [[], ["--close"]])
def test_with_both_killed_the_command_keeps_the_mutex_unless_told_not_to(cli, make, name, options):
    wrapper = cli.start("run", *options, name, *python(SLEEP))
    command = cli.announced(wrapper)
    guard = kill_with_the_guard_stopped(cli, wrapper)
    guard.kill()
    until(lambda: is_gone(guard))
    m = make()
    assert not is_gone(command)
    if options:
        assert probe(m) is WaitResult.ABANDONED
        return
    assert probe(m) is WaitResult.TIMEOUT
    command.kill()
    assert m.sync.acquire(timeout=PATIENCE) is WaitResult.ABANDONED
    m.release()


@on_linux
def test_a_child_from_before_the_wrapper_is_not_the_commands(cli, name):
    line = f"sleep 600 & echo $!; exec {shlex.join([*NAMEDMUTEX, 'run', name, *python(SLEEP)])}"
    wrapper = cli.spawn(["sh", "-c", line])
    stranger, command = cli.announced(wrapper), cli.announced(wrapper)
    command.parent().kill()
    assert wrapper.wait(PATIENCE) == 137
    assert is_gone(command)
    assert not is_gone(stranger)


def test_a_killed_guards_pipeline_ends_before_the_mutex_is_free(cli, m, name):
    wrapper = cli.start("run", name, "-c", PIPELINE)
    stages = [cli.announced(wrapper) for _ in range(2)]
    guard_of(wrapper).kill()
    assert m.sync.acquire(timeout=PATIENCE) is WaitResult.ABANDONED
    assert all(map(is_gone, stages))
    m.release()
    assert wrapper.wait(PATIENCE) == 137


def test_a_daemon_holds_nothing_if_the_wrapper_dies_after_the_command(cli, m, name):
    wrapper = cli.start("run", name, "-c", "sleep 600 & echo $!; cat")
    daemon, guard = cli.announced(wrapper), guard_of(wrapper)
    stop_process(psutil.Process(wrapper.pid))
    wrapper.stdin.close()
    until(lambda: is_gone(guard))
    wrapper.kill()
    wrapper.wait()
    assert probe(m) is WaitResult.ABANDONED
    assert not is_gone(daemon)


def test_a_signal_that_a_finalizer_swallows_still_keeps_the_command_from_starting(cli, name):
    code = """import signal
from namedmutex._cli import run, start
class Unlucky:
    def __del__(self): signal.raise_signal(signal.SIGTERM); len("")
def acquire(*arguments, acquire=run._acquire): Unlucky(); return acquire(*arguments)
run._acquire = acquire; start()"""
    done = cli.finish(cli.spawn([*python(code), "run", name, "echo", "ran"]))
    assert (done.returncode, done.stdout) == (-signal.SIGTERM, "")


@on_linux
def test_the_command_is_killed_even_if_psutil_cannot_be_loaded(cli, m, name):
    code = "import sys; sys.modules['psutil'] = None; from namedmutex._cli import start; start()"
    wrapper = cli.spawn([*python(code), "run", name, *python(SLEEP)])
    command = cli.announced(wrapper)
    wrapper.kill()
    assert m.sync.acquire(timeout=PATIENCE) is WaitResult.ABANDONED
    assert is_gone(command)
    m.release()


def test_continuing_the_job_continues_a_guard_that_stopped_with_it(cli, name):
    wrapper = cli.start("run", name, "-c", "echo $$; cat")
    cli.announced(wrapper)
    stop_process(guard_of(wrapper))
    wrapper.send_signal(signal.SIGCONT)
    assert cli.finish(wrapper).returncode == 0


def test_an_ignored_sigchld_does_not_hide_the_status(cli, name):
    def ignore():
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)

    assert cli("run", name, "-c", "exit 6", preexec_fn=ignore).returncode == 6
