"""How long `namedmutex run` takes, start to end, around a command that does nothing."""

import os
import statistics
import subprocess
import sys
from pathlib import Path
from time import perf_counter as now

from .locks import OURS

BARE = "argparse and subprocess"
AS_MODULE = "python -m namedmutex"
KINDS = [OURS, BARE, AS_MODULE, "flock(1)"]

_SCRIPTS = {
    OURS: "import re, sys; from namedmutex._cli import start; start()",  # the console script
    BARE: """import argparse, subprocess, sys
parser = argparse.ArgumentParser()
parser.add_argument("verb")
parser.add_argument("name")
parser.add_argument("command", nargs=argparse.REMAINDER)
sys.exit(subprocess.call(parser.parse_args().command))
""",
}


def run_once(kind, path):
    if kind in _SCRIPTS:
        script = Path(f"{path}-script.py")
        script.write_text(_SCRIPTS[kind])
        words = [sys.executable, script, "run"]
    else:
        words = [sys.executable, "-m", "namedmutex", "run"] if kind == AS_MODULE else ["flock"]
    # An installed package has its bytecode, which the first run writes if need be.
    env = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    name = path if kind == "flock(1)" else "benchmark"
    times = []
    for _ in range(7):
        start = now()
        subprocess.run([*words, name, "true"], check=True, env=env)
        times.append(now() - start)
    return statistics.median(times)
