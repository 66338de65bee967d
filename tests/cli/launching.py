"""Starts the command line in real processes, and ends whatever a failed test leaves."""

import contextlib
import re
import subprocess
import sys

import psutil

from ..support import PATIENCE, until

NAMEDMUTEX = [sys.executable, "-m", "namedmutex"]
ABANDONED = "import os; print(os.environ['NAMEDMUTEX_ABANDONED'])"
PYTHON_ADVICE = re.compile(r"\w=[ .']|None|NamedMutex|PrivateNamespace|\bstr\b")
# Prints its pid, and runs until its input ends.
STAY = "import os, sys; print(os.getpid(), flush=True); sys.stdin.read()"
# Prints its pid, and runs until it is killed.
SLEEP = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"


def python(code):
    return [sys.executable, "-c", code]


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Launcher:
    def __init__(self, location, directory):
        self._location = [] if location is None else ["--location", location]
        self.directory = directory
        self._started = []
        self._seen = []

    def words(self, command, *arguments):
        return [*NAMEDMUTEX, command, *self._location, *map(str, arguments)]

    def spawn(self, words, **options):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        options = {**pipes, "text": True, "cwd": self.directory, **options}
        self._started.append(subprocess.Popen(words, **options))
        return self._started[-1]

    def start(self, *arguments, **options):
        return self.spawn(self.words(*arguments), **options)

    def finish(self, process, input=None):
        stdout, stderr = process.communicate(input, PATIENCE)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def __call__(self, *arguments, input=None, **options):
        return self.finish(self.start(*arguments, **options), input)

    def track(self, pid):
        """A process that one of ours started."""
        self._seen.append(psutil.Process(int(pid)))
        return self._seen[-1]

    def announced(self, process):
        """The next descendant to print its pid."""
        line = process.stdout.readline()
        assert line, process.stderr.read()
        return self.track(line)

    def kill_a_run(self, *arguments):
        """Kill the wrapper of a `run` while its command runs, and wait until that has ended."""
        wrapper = self.start("run", *arguments, *python(SLEEP))
        self.announced(wrapper)
        family = psutil.Process(wrapper.pid).children(recursive=True)
        wrapper.kill()
        wrapper.wait()
        until(lambda: all(map(is_gone, family)))

    def close(self):
        for process in self._started:
            if process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    self._seen += psutil.Process(process.pid).children(recursive=True)
                process.kill()
        for process in self._seen:
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in self._started:
            with contextlib.suppress(OSError), process:
                pass
        until(lambda: all(map(is_gone, self._seen)))
