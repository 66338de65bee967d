"""Ctrl-C and forks that land while the worker is busy for the process."""

import os
import signal
import subprocess
import sys

import pytest

from ..support import PATIENCE

pytestmark = pytest.mark.backends("postgres")

# Python runs a signal's handler when a function begins, and after a call of C code.
INTERRUPT_EVERYWHERE = """
import itertools

def interrupt(call, step):
    steps = itertools.count()

    def press(frame, event, _):
        if event in ("call", "c_return") and next(steps) == step:
            raise KeyboardInterrupt

    sys.setprofile(press)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)

def steps_survived(prepare, call):
    for step in itertools.count():
        prepare()
        if not interrupt(call, step):
            return step
        m.owner()  # the worker still answers
"""


@pytest.mark.parametrize("call", ["m.owner", "m.release"])
def test_ctrl_c_anywhere_in_a_call_leaves_the_worker_running(peer, call):
    program = peer()
    program(INTERRUPT_EVERYWHERE)
    assert program(f"steps_survived(lambda: m.owned() or m.sync.acquire(), {call})") > 10


GREEN_FORK = """
from gevent import monkey; monkey.patch_all()
import logging, os, sys, gevent
from namedmutex import NamedMutex

logging.basicConfig()
m = NamedMutex(sys.argv[1], location=sys.argv[2])
session = m._handle.state.lock.session
session.worker.submit(lambda: print("the job", flush=True))
if child := os.fork():
    status = os.waitpid(child, 0)[1]
else:
    gevent.idle()
with m:
    pass
sys.exit(child and status)
"""


def test_the_parents_green_worker_does_not_run_in_a_forked_child(name, cluster):
    """Unlike a thread, a green thread survives a fork."""
    pytest.importorskip("gevent")
    command = [sys.executable, "-W", "ignore", "-c", GREEN_FORK, name, cluster.url]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, start_new_session=True, **pipes) as program:
        try:
            printed = program.communicate(timeout=PATIENCE)[0]
        except subprocess.TimeoutExpired:
            os.killpg(program.pid, signal.SIGKILL)
            raise
    assert (printed, program.returncode) == ("the job\n", 0)
