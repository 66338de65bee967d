"""Under gevent, the green threads of one thread wait for each other."""

import subprocess
import sys
import textwrap

import pytest

from namedmutex import WaitResult

from ..support import PATIENCE, ROOT, probe, until

pytest.importorskip("gevent")

PATCH = "from gevent import monkey; monkey.patch_all()"
OPEN = "from namedmutex import *; m = NamedMutex(name, location=location)"
ORDERS = {"patch first": [PATCH, OPEN], "patch last": [OPEN, PATCH], "no patch": [OPEN]}


@pytest.fixture(params=ORDERS)
def start(request, backend, name):
    """Starts a program with the handle `m`. gunicorn's `--preload` patches after the import."""
    if backend.id == "postgres" and request.param == "patch last":
        pytest.skip("gevent can't patch a process whose connection has its thread already")

    def start(code):
        lines = [f"name, location = {name!r}, {backend.location!r}", *ORDERS[request.param]]
        lines += [f"import gevent, sys; sys.path.insert(0, {str(ROOT)!r})"]
        lines += ["from tests.support import waiting", textwrap.dedent(code)]
        command = [sys.executable, "-c", "\n".join(lines)]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return started[-1]

    started = []
    yield start
    for process in started:
        with process:
            process.kill()


def output_of(process):
    printed = process.communicate(timeout=PATIENCE)[0]
    assert process.returncode == 0
    return printed.split()


def test_green_threads_take_turns_in_order(start):
    program = start("""
        def visit(number):
            with m:
                print(number)
                gevent.sleep(0.001)
                print(number)

        visits = []
        with m:
            for number in range(10):
                visits.append(gevent.spawn(visit, number))
                while waiting(m) <= number:
                    gevent.sleep(0.001)
        gevent.joinall(visits, raise_error=True)
    """)
    assert output_of(program) == [str(number // 2) for number in range(20)]


def test_other_green_threads_run_while_one_waits_for_another_process(m, start):
    with m:
        program = start("""
            waiter = gevent.spawn(m.hold()(m.owned))
            while not waiting(m):
                gevent.sleep(0.001)
            print("running", flush=True)
            print(waiter.get())
        """)
        assert program.stdout.readline() == "running\n"
    assert output_of(program) == ["True"]


@pytest.mark.backends("linux", "portable")
def test_a_release_wakes_a_green_thread_without_its_tick(m, start):
    with m:
        program = start("""
            from namedmutex._waiting.sleepers import _GreenSleeper
            from tests.posix.helpers import table_of

            def stay_present(ticket):  # a release wakes no other
                while ticket.source:
                    ticket._lock.report(ticket._slot, ticket._since, ticket.source.number, 500)
                    gevent.sleep(0.01)

            def without_a_tick(self, tickets, seconds, sleep=_GreenSleeper.sleep):
                gevent.spawn(stay_present, *tickets)
                sleep(self, tickets, 1000)

            _GreenSleeper.sleep = without_a_tick
            waiter = gevent.spawn(m.hold()(m.owned))
            while not table_of(m):
                gevent.sleep(0.001)
            print("asleep", flush=True)
            print(waiter.get())
        """)
        assert program.stdout.readline() == "asleep\n"
    assert output_of(program) == ["True"]


def test_the_handler_of_a_long_waits_warning_may_take_the_mutex(start):
    program = start("""
        import logging, namedmutex._waiting.algorithm as algorithm

        class Handler(logging.Handler):
            def emit(self, record):
                with m:
                    print("logged")

        algorithm._LONG_WAIT = 0.01
        logging.getLogger("namedmutex").addHandler(Handler())
        with m:
            waiter = gevent.spawn(m.hold()(m.owned))
            while waiting(m) < 2:
                gevent.sleep(0.001)
        print(waiter.get())
    """)
    assert output_of(program) == ["logged", "True"]


def test_a_green_thread_that_is_killed_or_times_out_takes_nothing(m, start):
    program = start("""
        with m:
            killed = gevent.spawn(m.sync.acquire)
            while not waiting(m):
                gevent.sleep(0.001)
            print(gevent.spawn(m.sync.acquire, timeout=0.01).get())
            killed.kill()
            print(waiting(m))
    """)
    assert output_of(program) == ["TIMEOUT", "0"]
    assert until(lambda: probe(m)) is WaitResult.ACQUIRED


def test_blocking_the_green_thread_that_runs_the_owning_task_is_still_a_deadlock(start):
    program = start("""
        import asyncio

        async def intruder():
            try:
                with m:
                    pass
            except DeadlockError as error:
                print(error.code)

        async def main():
            async with m:
                await asyncio.create_task(intruder())

        gevent.spawn(lambda: asyncio.run(main())).get()
    """)
    assert output_of(program) == ["1131"]
