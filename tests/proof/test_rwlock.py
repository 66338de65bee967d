"""The read-write lock under Spin, and in a short storm."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from ..support import ROOT
from ..support.tools import require


def check(folder, *defines):
    require("spin", "cc")
    source = Path(__file__).with_name("rwlock.pml")
    subprocess.run(["spin", *defines, "-a", source], cwd=folder, check=True, capture_output=True)
    build = ["cc", "-O0" if defines else "-O1", "-w", "-DSAFETY", "-DNOFAIR", "-o", "pan", "pan.c"]
    subprocess.run(build, cwd=folder, check=True)
    report = subprocess.check_output(["./pan", "-n", "-m2000000", "-w22"], cwd=folder, text=True)
    assert "max search depth too small" not in report
    return report


def test_the_protocol_is_safe(tmp_path):
    report = check(tmp_path)
    assert "errors: 0" in report and "Search not completed" not in report, report
    assert int(re.search(r"(\d+) states, stored", report)[1]) > 100_000


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ("SIT_OUTSIDE_THE_DOOR", r"assertion violated .*(writes|torn)"),
        ("PATH_NOT_KEPT", r"assertion violated .*(writes|torn)"),
        ("NO_LOOK", r"assertion violated \(told\|\|"),
        ("LOOK_BY_TAKING", r"assertion violated \(torn\|\|"),
        ("DOOR_BEFORE_DATA", r"assertion violated .*torn"),
        ("DEAD_READER_STAYS", "pan:1: invalid end state"),
    ],
)
def test_the_check_fails_without_a_safeguard(fault, complaint, tmp_path):
    assert re.search(complaint, check(tmp_path, f"-D{fault}"))


def storm(*arguments, sabotage="pass"):
    code = f"""if True:
        from namedmutex._locks.rwlock.mutexes import Mutexes
        from tests.proof import rwlock_storm
        {sabotage}
        raise SystemExit(rwlock_storm.main())
    """
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_the_lock_stands_the_storm():
    done = storm("--kills=80")
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert re.search(r" told=[1-9]", done.stdout)


@pytest.mark.parametrize(
    ("fault", "victims", "sabotage"),
    [
        ("overlaps", "all", "Mutexes.find_seat = lambda *_: None"),
        ("untold", "all", "Mutexes.is_dirty = lambda _: False"),
        ("false_reports", "readers", "Mutexes.is_dirty = lambda _: True"),
    ],
)
def test_the_storm_notices_a_broken_lock(fault, victims, sabotage):
    done = storm("--kills=3000", "--path=portable", f"--victims={victims}", sabotage=sabotage)
    assert done.returncode == 1
    assert re.search(f" {fault}=[1-9]", done.stdout)
