"""FastAPI under uvicorn."""

import pytest

from namedmutex import list_mutexes

from ..support import until
from .apps import counter
from .driver import require_packages
from .web import UVICORN, Route, leave_in_mid_stream, status_of

POOL_THREADS = 40  # anyio's default
CROWD = 60


@pytest.fixture
def server(serve):
    require_packages("fastapi")
    return lambda workers=1, app="app": serve(f"{UVICORN} --workers {workers} fastapi_app:{app}")


@pytest.mark.parametrize(
    "path",
    [
        "/def-endpoint",
        "/def-dependency/def-endpoint",
        "/def-dependency/async-endpoint",
        "/async-dependency/def-endpoint",
        "/async-dependency/async-endpoint",
        "/def-stream",
        "/async-stream",
        "/async-stream/peeked",
    ],
)
def test_requests_take_turns_and_a_kill_is_reported(driver, server, path):
    driver.check(Route(server(workers=2), path))


@pytest.mark.parametrize("app", ["app", "with_middleware"])
@pytest.mark.parametrize("path", ["/def-stream", "/async-stream", "/async-dependency/def-stream"])
def test_a_client_that_leaves_in_mid_stream_frees_the_mutex(driver, server, path, app):
    server = server(app=app)
    for _ in range(3):
        leave_in_mid_stream(driver, server, f"{path}?lines=1000000")
        driver.check_it_ends_free()
    driver.check_the_counter(Route(server, path))


def send_a_crowd(driver, server, path, waiters):
    """Send more requests than the pool has threads, let them in at once, and return statuses."""
    with driver.mutex:
        connections = [server.send(path) for _ in range(CROWD)]
        assert server.get("/no-such-page") == 404  # it has read them all, and its loop still runs
        until(lambda: [info.waiters for info in list_mutexes()] == [waiters])
    return [status_of(connection) for connection in connections]


@pytest.mark.parametrize(
    ("path", "waiters"),
    [
        ("/def-endpoint", POOL_THREADS),
        ("/def-dependency/async-endpoint", POOL_THREADS),
        ("/async-dependency/def-endpoint", 1),  # the tasks of one loop count as one
    ],
)
def test_a_crowd_is_served_if_the_owner_and_the_waiters_do_not_both_need_threads(
    driver, server, path, waiters
):
    assert send_a_crowd(driver, server(), path, waiters) == [200] * CROWD
    assert counter.read() == CROWD
    driver.check_it_ends_free()


def test_a_timeout_ends_the_jam_when_waiters_fill_the_pool_that_the_owner_needs(driver, server):
    """The owner's endpoint gets a thread only when a waiter gives up, as with any blocking lock."""
    path = "/def-dependency-with-timeout/def-endpoint"
    statuses = send_a_crowd(driver, server(), path, POOL_THREADS)
    assert set(statuses) == {200, 503}
    assert counter.read() == statuses.count(200)
    driver.check_it_ends_free()
