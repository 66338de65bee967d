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


# The exception strikes at each step of an exit in turn. It spares only the very start of a single
# mutex's exit, where no `try` can be open yet.
INTERRUPT_EXITS = """
import asyncio, contextlib, itertools, logging, trio, warnings
from namedmutex._locks.context import LockContext

logging.disable()
warnings.filterwarnings("ignore", "coroutine .* was never awaited")
n, local = NamedMutex(name + ".n", location=location), NamedMutex(name + ".local")
shared = NamedMutex(name, location=location, owned_by="process")
failing = NamedMutex(name + ".failing", location=location, abandon_on_error=True)
s, rw = NamedSemaphore(name, 2, location=location), NamedRWLock(name, location=location)
with rw.read():
    parts = [m, n, local, failing, *s._slots, *rw._mutexes.fixed, rw._readers.path[0].mutex]
starts = [getattr(LockContext, f"_{each}_slow").__code__ for each in ("exit", "aexit", "release")]

class TimeLimit(Exception):
    pass

def strike_at(step, kind, first=lambda: None):
    steps = itertools.count()

    def press(frame, event, _):
        if frame.f_code.co_name == "_until_done":  # from here the server decides the steps
            sys.setprofile(None)
        is_step = event == "c_return" or (event == "call" and frame.f_code not in starts)
        if is_step and "namedmutex" in frame.f_globals["__name__"] and next(steps) == step:
            struck.append(f"{frame.f_code.co_qualname}:{frame.f_lineno}")
            first()
            raise kind

    sys.setprofile(press)

def levels():
    return [
        (state.lock.owner, state.reentries, state.blocks, [*getattr(state.lock, "watchers", ())])
        for state in (part._handle.state for part in parts)
    ]

async def steps_survived(block, gate, around=contextlib.nullcontext(), kind=KeyboardInterrupt):
    global struck
    async with around:
        before = levels()
        for step in itertools.count():
            struck, caught = [], False
            try:
                await block(gate, lambda *first: strike_at(step, kind, *first))
            except kind:
                caught = True
            finally:
                sys.setprofile(None)
            assert (levels(), caught) == (before, bool(struck)), f"{block} {gate} {struck}"
            if not struck:
                break
    assert not any(part.locked() for part in parts)
    return step

async def plain(gate, arm):
    with gate:
        arm()

async def awaited(gate, arm):
    async with gate:
        arm()

async def by_hand(gate, arm):
    gate.sync.acquire()
    arm()
    gate.release()

async def of_another_task(gate, arm):
    def generator():
        with gate:
            yield
            arm()

    async def enter():
        next(running)
        entered.set()
        await asyncio.Event().wait()

    running, entered = generator(), asyncio.Event()
    owners.append(asyncio.create_task(enter()))
    await entered.wait()
    next(running, None)

async def failed(gate, arm):
    try:
        with contextlib.suppress(ZeroDivisionError), gate:
            arm()
            1 / 0
    finally:
        sys.setprofile(None)
        with gate as got:
            assert got.abandoned, struck

async def overtaken(gate, arm):
    taken = []
    try:
        with gate:
            arm(lambda: taken.append(gate.sync.acquire(False)))
    finally:
        sys.setprofile(None)
        if any(taken):
            gate.release()  # which raises if the exit has released the next ownership too

owners = []
"""


def test_an_interrupted_exit_releases_its_own_level_and_no_other(peer):
    program = peer()
    program(INTERRUPT_EXITS)
    several = ["hold_all([m, local, n])", "s.hold()", "rw.write()", "rw.read()"]
    nested = ["m, m", "hold_any([m]), hold_any([m])", "rw.write(), rw.write()"]
    cases = [f"plain, {each}, kind=TimeLimit" for each in ("m", "m, m", *several)]
    cases += [f"awaited, {each}" for each in ("m", "hold_all([m, local, n])", *nested)]
    cases += ["by_hand, m", "by_hand, m, m", "of_another_task, m"]
    cases += ["failed, failing", "overtaken, shared"]
    for case in cases:
        assert program(f"asyncio.run(steps_survived({case}))") > 5
    for gate in ("m, m", "s.hold()", "rw.read()"):  # trio objects to a cancel scope left open
        assert program(f"trio.run(steps_survived, awaited, {gate})") > 5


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
