"""Starts hosts, and makes the checks that every host must pass."""

import contextlib
import importlib.util
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from namedmutex import NamedMutex, WaitResult

from ..support import PATIENCE, Background, probe, until
from ..support.tools import missing
from .apps import counter

UPDATES = 48


def require_packages(*packages):
    for package in packages:
        if importlib.util.find_spec(package) is None:
            missing(package)


class Program:
    """`python -m …` in the working directory, with a log and a process group of its own."""

    def __init__(self, command, log, env):
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [sys.executable, "-m", *command.split()],
                env={**os.environ, **env},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )

    def log(self):
        return self._log.read_text()

    def finish(self):
        assert self.process.wait(PATIENCE) == 0, self.log()

    def kill(self):
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):  # only zombies are left
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


class Driver:
    """Runs the apps of the working directory, and watches their counter and mutex from outside.

    The checks take a *host*. Its `add(count)` has the app make that many updates, as many at once
    as it can, and returns when they are done. Its `begin_one()` starts one and does not wait.
    """

    def __init__(self):
        counter.TOTAL.write_text("0")
        counter.ABANDONMENTS.touch()
        self.mutex = NamedMutex("counter")
        self.programs = []

    def start(self, command, **env):
        self.programs.append(Program(command, Path(f"{len(self.programs)}.log").resolve(), env))
        return self.programs[-1]

    def close(self):
        for program in self.programs:
            program.kill()
            print(program.log())  # pytest shows it if the test has failed
        self.mutex.close()

    def check(self, host):
        self.check_the_counter(host)
        self.check_a_kill(host)

    def check_the_counter(self, host):
        assert self.lost_updates(host) == 0
        self.check_it_ends_free()

    def lost_updates(self, host):
        """Load the host, while this process makes updates too. Return how many went missing."""
        expected = counter.read() + UPDATES
        load = Background(host.add, UPDATES)
        try:
            while load.thread.is_alive():
                with self.mutex.hold(PATIENCE) as got:
                    counter.note(got)
                    counter.add_one()
                expected += 1
                time.sleep(counter.PAUSE)  # leave most turns to the host
        finally:
            load.result()
        return expected - counter.read()

    def check_it_ends_free(self, abandonments=0):
        with self.mutex.hold(PATIENCE) as got:  # a dependency's exit may follow the response
            assert got is WaitResult.ACQUIRED
        assert not self.mutex.locked()
        assert len(counter.ABANDONMENTS.read_text().split()) == abandonments

    def check_a_kill(self, host):
        """Kill a process of the host between its read and its write."""
        before = counter.read()
        counter.TRAP.touch()
        host.begin_one()
        (trapped,) = until(lambda: list(Path().glob("trapped.*")))
        victim = psutil.Process(int(trapped.suffix[1:]))
        assert os.getsid(victim.pid) in [program.process.pid for program in self.programs]
        assert probe(self.mutex) is WaitResult.TIMEOUT
        assert self.mutex.owner().pid == victim.pid
        victim.kill()
        until(lambda: _is_dead(victim))

        host.add(4)
        assert counter.read() == before + 4
        self.check_it_ends_free(abandonments=1)

    def check_a_time_limit(self, host, begin):
        """`begin` starts an update that hangs, until the host raises an exception in it."""
        counter.TRAP.touch()
        begin()
        until(lambda: list(Path().glob("trapped.*")))
        host.add(4)
        assert counter.read() == 4
        self.check_it_ends_free(abandonments=1)


def _is_dead(process):
    """Whether its last thread has gone, and its sockets with it."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
    except psutil.NoSuchProcess:
        return True
