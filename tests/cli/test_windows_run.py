"""What is particular to the command line on Windows."""

import os
import subprocess

import pytest

from namedmutex import WaitResult

from ..support import PATIENCE, probe
from .launching import SLEEP, is_gone, python

pytestmark = pytest.mark.backends("windows")


@pytest.mark.parametrize("status", [259, 70_000, 0x80004005, 0xFFFFFFFF])
def test_a_status_keeps_all_its_bits(cli, m, name, status):
    code = f"import ctypes; ctypes.windll.kernel32.ExitProcess(ctypes.c_uint({status}))"
    assert cli("run", name, *python(code)).returncode == status
    assert probe(m) is WaitResult.ACQUIRED


@pytest.mark.parametrize("status", [0xC0000005, 0xE0434352, 0xE06D7363], ids=["C", ".NET", "C++"])
def test_a_crash_ends_the_commands_children_and_abandons_the_mutex(cli, m, name, status):
    code = f"""import ctypes, subprocess, sys
child = subprocess.Popen({python(SLEEP)!r}); sys.stdin.read()
ctypes.windll.kernel32.ExitProcess(ctypes.c_uint({status}))"""
    wrapper = cli.start("run", name, *python(code))
    child = cli.announced(wrapper)
    wrapper.stdin.close()
    assert wrapper.wait(PATIENCE) == status
    assert is_gone(child)
    assert probe(m) is WaitResult.ABANDONED


def test_a_string_keeps_its_quotes_and_sees_the_variable(cli, name):
    line = subprocess.list2cmdline([*python("import sys; print(sys.argv[1:])"), "a b"])
    done = cli("run", name, "-c", f"{line} %NAMEDMUTEX_ABANDONED%")
    assert done.stdout == "['a b', '0']\n"


def test_the_wrapper_outlasts_a_ctrl_c_and_gives_the_commands_status(cli, m, name):
    """The event is raised inside the wrapper, since the tests may have no console of their own."""
    wrapper_code = """import os, signal, threading, time
from namedmutex._cli import start
def press():
    while not os.path.exists("started"): time.sleep(0.01)
    signal.raise_signal(signal.SIGINT); signal.raise_signal(signal.SIGBREAK)
    print("pressed", flush=True)
threading.Thread(target=press).start(); start()"""
    code = "import sys; open('started', 'w').close(); sys.stdin.read(); sys.exit(5)"
    wrapper = cli.spawn([*python(wrapper_code), "run", name, *python(code)])
    assert wrapper.stdout.readline() == "pressed\n"
    assert probe(m) is WaitResult.TIMEOUT
    done = cli.finish(wrapper)
    assert (done.returncode, done.stderr) == (5, "")
    assert probe(m) is WaitResult.ACQUIRED


def test_a_reader_that_has_gone_ends_the_output_quietly(cli, m):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed_pipe:
        done = cli("list", stdout=closed_pipe)
    assert (done.returncode, done.stderr) == (141, "")
