import subprocess
import sys

import pytest

from ..support import ROOT
from ..support.backends.posix import IDS


def storm(*arguments, sabotage="pass", module="storm"):
    code = f"{sabotage}\nfrom tests.proof import {module}\nraise SystemExit({module}.main())"
    command = [sys.executable, "-c", code, "--kills=150", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    fields = (field.split("=") for field in done.stdout.split()[2:])
    return done, {key: int(value) for key, value in fields}


@pytest.mark.parametrize("handles", ["kept", "churned", "remembered"])
@pytest.mark.parametrize("path", [*IDS, "mixed"])
def test_the_mutex_stands_the_storm(path, handles):
    done, counts = storm(f"--path={path}", f"--handles={handles}")
    assert (done.returncode, done.stderr) == (0, ""), counts
    assert counts["sections"] > counts["told"] > 0


@pytest.mark.parametrize(
    ("fault", "sabotage"),
    [
        ("overlaps", "lock.liveness.is_alive = lambda *_: False"),
        ("untold", "lock.WAS_ABANDONED = lock.ACQUIRED"),
        ("hung", "lock.liveness.is_alive = lambda *_: True; storm.PATIENCE = 1"),
    ],
)
def test_the_storm_notices_a_broken_mutex(fault, sabotage):
    setup = "from namedmutex._backends.posix.page import lock; from tests.proof import storm"
    arguments = "--path=portable", "--handles=kept", "--kills=60"
    done, counts = storm(*arguments, sabotage=f"{setup}; {sabotage}")
    assert done.returncode == 1
    assert counts[fault]


def test_the_storm_notices_sockets_that_are_left():
    sabotage = """
from namedmutex._backends.posix import _core
from tests.proof import storm
storm.PATIENCE = 3
def leave_a_file(number, address=_core.bell_address):
    open(address(number) + b"-left", "w").close()
    return address(number)
_core.bell_address = leave_a_file
"""
    done, counts = storm("--path=portable", "--handles=kept", "--kills=60", sabotage=sabotage)
    assert done.returncode == 1
    assert counts["left"]


def test_the_storm_notices_a_mutex_that_forgets():
    sabotage = "from namedmutex._backends.posix.page import layout; layout.YES = bytes(8)"
    done, counts = storm("--path=portable", "--handles=remembered", sabotage=sabotage)
    assert done.returncode == 1
    assert counts["untold"]
