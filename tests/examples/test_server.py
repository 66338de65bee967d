"""The web server, unchanged, under real servers on loopback."""

import collections
import contextlib
import http.client
import json
import os
import re
import select
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from namedmutex import NamedMutex, list_mutexes

from ..docs.samples import samples_of
from ..support import PATIENCE, ROOT, Background, probe, until

pytestmark = pytest.mark.backends("linux" if sys.platform == "linux" else "portable")

WORKERS = 4
CLIENTS, MOST_REQUESTS = 8, 2000
UVICORN = "uvicorn observed:app --host 127.0.0.1 --port 0 --no-access-log --timeout-keep-alive 100"
COMMANDS = {
    "uvicorn": f"{UVICORN} --workers {WORKERS} --timeout-worker-healthcheck 100",
    "gunicorn": f"gunicorn observed:app --bind 127.0.0.1:0 --preload --workers {WORKERS} "
    "--worker-class uvicorn_worker.UvicornWorker --keep-alive 100 --no-control-socket",
}
# gunicorn reads this from its working directory. The workers then get a handle through fork.
OPEN_BEFORE_FORKING = """
def when_ready(_):
    import server
    with server.counters.hold("apples"): pass
"""


class Server:
    def __init__(self, command, folder, timeout):
        self.folder = folder
        self._log = folder / "server.log"
        path = [str(ROOT / "examples"), str(ROOT / "tests" / "examples")]
        path += [*filter(None, [os.environ.get("PYTHONPATH")])]
        env = {"COUNTERS_DIR": str(folder), "COUNTERS_TIMEOUT": str(timeout)}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", *command.split()],
                cwd=folder,
                env={**os.environ, **env, "PYTHONPATH": os.pathsep.join(path)},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._connections = []

    def wait_until_it_answers(self):
        def address():
            assert self.process.poll() is None, self.log()
            return re.search(r"http://127\.0\.0\.1:(\d+)\s", self.log())

        def answers():
            with contextlib.suppress(ConnectionRefusedError):
                return ask(self.connect(), "GET", "/openapi.json")

        self.port = int(until(address)[1])
        until(answers)

    def log(self):
        return self._log.read_text()

    def connect(self):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        self._connections.append(connection)
        return connection

    def connect_to_each_worker(self, count):
        """Connections by pid. A worker that has enough is paused, so the next goes elsewhere."""
        connections = collections.defaultdict(list)
        for _ in range(WORKERS * count):
            connection = self.connect()
            pid = ask(connection, "GET", "/health")["pid"]
            connections[pid].append(connection)
            if len(connections[pid]) == count:
                worker = psutil.Process(pid)
                worker.suspend()
                until(lambda: worker.status() == psutil.STATUS_STOPPED)  # noqa: B023
        for pid in connections:
            psutil.Process(pid).resume()
        return connections

    def mutex(self, key):
        return contextlib.closing(NamedMutex.open((self.folder / key).as_posix()))

    def kill(self):
        for connection in self._connections:
            connection.close()
        if self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


@pytest.fixture
def serve(backend, tmp_path):
    servers = []

    def serve(command=UVICORN, timeout=PATIENCE):
        servers.append(Server(command, tmp_path.resolve(), timeout))
        servers[-1].wait_until_it_answers()
        return servers[-1]

    (tmp_path / "gunicorn.conf.py").write_text(OPEN_BEFORE_FORKING)
    yield serve
    for server in servers:
        server.kill()


def answer(connection):
    response = connection.getresponse()
    assert response.status == 200, response.read()
    return json.load(response)


def ask(connection, method, path):
    connection.request(method, path)
    return answer(connection)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    except psutil.NoSuchProcess:
        return True


def add(connection, key):
    return ask(connection, "POST", f"/counters/{key}")["total"]


@contextlib.contextmanager
def stalled_update(server, key, trigger=lambda: None):
    """Stall the next update between its two writes, and yield the pid of its worker.

    The total becomes a FIFO, which the worker then reads without end. The total that is left
    for the others is empty, as after a death in mid-write.
    """

    def open_if_being_read():
        with contextlib.suppress(OSError):
            return os.open(total, os.O_WRONLY | os.O_NONBLOCK)

    total = server.folder / f"{key}.total"
    with server.mutex(key) as mutex:
        with mutex:
            total.unlink()
            os.mkfifo(total)
        trigger()
        writer = until(open_if_being_read)
        pid = mutex.owner().pid
    try:
        total.unlink()
        total.touch()
        yield pid
    finally:
        os.close(writer)


class Load:
    """Clients that add to one key until they are told to stop."""

    def __init__(self, server, key):
        self.totals = []
        self.unanswered = []
        self._stop = threading.Event()
        self._clients = [Background(self._client, server.connect(), key) for _ in range(CLIENTS)]

    def _client(self, connection, key):
        for _ in range(MOST_REQUESTS):
            if self._stop.is_set():
                return
            try:
                self.totals.append(add(connection, key))
            except ConnectionError as error:
                self.unanswered.append(error)
                connection.close()

    def let_through(self, count):
        goal = len(self.totals) + count
        until(lambda: len(self.totals) >= goal)

    def stop(self):
        self._stop.set()
        for client in self._clients:
            client.result()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_worker_killed_inside_loses_no_update_and_is_repaired_once(serve, command):
    server = serve(COMMANDS[command])
    workers = server.connect_to_each_worker(2)
    totals = [add(first, "apples") for first, _ in workers.values()]
    assert totals == [1, 2, 3, 4]
    load = Load(server, "apples")
    load.let_through(100)

    with stalled_update(server, "apples") as victim:
        for waiting, _ in workers.values():
            waiting.request("POST", "/counters/apples")
        until(lambda: [info.waiters for info in list_mutexes()] == [WORKERS])
        for number, (pid, (_, other)) in enumerate(workers.items(), 1):
            assert ask(other, "GET", "/health") == {"pid": pid}
            assert add(other, "pears") == number
        assert select.select([w.sock for w, _ in workers.values()], [], [], 0)[0] == []
        del workers[victim]
        os.kill(victim, signal.SIGKILL)
        totals += [answer(waiting)["total"] for waiting, _ in workers.values()]

    load.let_through(100)
    load.stop()
    totals += load.totals
    last = add(server.connect(), "apples")
    assert len(load.unanswered) <= CLIENTS * 2
    # Each update got a total of its own. The one gap is the victim's, which the repair counted.
    assert len(set(totals)) == len(totals) == last - 2
    assert max(totals) < last
    assert (server.folder / "apples.journal").read_text() == "1\n" * last
    assert server.log().count("ended without releasing") == 1
    assert "Traceback" not in server.log()


@pytest.mark.parametrize("workers", [1, WORKERS])
def test_after_every_worker_is_killed_at_once_the_next_request_repairs(serve, workers):
    server = serve(COMMANDS["uvicorn"] if workers > 1 else UVICORN)
    connections = server.connect_to_each_worker(1).values() if workers > 1 else [[server.connect()]]
    for (connection,) in connections:
        add(connection, "apples")
    assert add(connection, "pears") == 1
    with stalled_update(server, "apples", lambda: connection.request("POST", "/counters/apples")):
        doomed = psutil.Process(server.process.pid).children()
        server.kill()
        until(lambda: all(map(has_ended, doomed)))

    server = serve()
    assert [add(server.connect(), "apples") for _ in range(2)] == [workers + 2, workers + 3]
    assert add(server.connect(), "pears") == 2
    assert server.log().count("ended without releasing") == 1


def test_a_busy_key_is_a_503_and_a_bad_key_a_422_and_neither_changes_anything(serve):
    server = serve(timeout=0.05)
    connection = server.connect()

    def refusal(key):
        connection.request("POST", f"/counters/{key}")
        response = connection.getresponse()
        response.read()
        return response.status, response.getheader("Retry-After")

    assert add(connection, "apples") == 1
    with server.mutex("apples") as mutex, mutex:
        assert refusal("apples") == (503, "1")
    assert refusal("a%5Cb") == refusal("a.b") == refusal("a%0A") == (422, None)
    assert add(connection, "apples") == 2


def serve_from_the_manual(serve, folder, mentioning, options=""):
    page = (ROOT / "docs" / "servers.md").read_text(encoding="utf-8")
    (sample,) = (sample for sample in samples_of(page) if mentioning in sample.code)
    (folder / "sample.py").write_text(sample.code)
    return serve(f"{UVICORN.replace('observed:app', 'sample:app')} {options}")


def test_the_manuals_blocking_dependency_releases_from_any_thread(serve, tmp_path):
    def client(connection):
        return {ask(connection, "POST", "/reports") for _ in range(10)}

    server = serve_from_the_manual(serve, tmp_path, "one_at_a_time")
    clients = [Background(client, server.connect()) for _ in range(CLIENTS)]
    assert all(client.result() == {"done"} for client in clients)
    with contextlib.closing(NamedMutex.open("myapp.reports")) as mutex:
        until(lambda: probe(mutex))
    assert "Traceback" not in server.log()


def test_the_manuals_background_job_moves_on_when_its_worker_dies(serve, tmp_path):
    def leaders():
        return [int(pid) for pid in re.findall(r"Worker (\d+) sends", server.log())]

    server = serve_from_the_manual(serve, tmp_path, "lifespan", "--workers 2")
    until(lambda: server.log().count("Application startup complete") == 2)
    (first,) = until(leaders)
    os.kill(first, signal.SIGKILL)
    (second,) = until(lambda: leaders()[1:])
    with contextlib.closing(NamedMutex.open("myapp.scheduler")) as mutex:
        assert mutex.owner().pid == second != first
