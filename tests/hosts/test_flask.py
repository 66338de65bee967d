"""Flask under gunicorn's sync, gthread and gevent workers."""

import pytest

from ..support import until
from .driver import require_packages
from .web import GUNICORN, Route, leave_in_mid_stream

WORKERS = {"sync": "sync", "gthread": "gthread --threads 4", "gevent": "gevent"}


@pytest.fixture
def server(serve):
    def server(worker, options=""):
        require_packages("flask", *{worker} & {"gevent"})
        return serve(f"{GUNICORN} --workers 2 -k {WORKERS[worker]} {options} flask_app:app")

    return server


# With --preload the mutex is opened before the fork, and before gevent's monkey-patching.
@pytest.mark.parametrize("options", ["", "--preload"], ids=["plain", "preload"])
@pytest.mark.parametrize("worker", WORKERS)
def test_requests_take_turns_and_a_kill_is_reported(driver, server, worker, options):
    driver.check(Route(server(worker, options), "/view"))


@pytest.mark.parametrize("worker", WORKERS)
def test_streams_take_turns_and_a_client_that_leaves_frees_the_mutex(driver, server, worker):
    server = server(worker)
    leave_in_mid_stream(driver, server, "/stream/1000000")
    driver.check_it_ends_free()
    driver.check(Route(server, "/stream"))


def test_a_worker_timeout_abandons_on_error(driver, server):
    """gunicorn ends a worker that is late by SystemExit, which leaves the block in order."""
    server = server("sync", "--timeout 3")
    route = Route(server, "/strict")

    def hang():
        route.begin_one()
        until(lambda: "SystemExit" in server.program.log() and not driver.mutex.locked())

    driver.check_a_time_limit(route, hang)
    assert "WORKER TIMEOUT" in server.program.log()


def test_the_load_loses_updates_without_the_mutex(driver, server):
    assert driver.lost_updates(Route(server("sync"), "/unlocked")) > 0
