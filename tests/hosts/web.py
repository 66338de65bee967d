"""Web servers on loopback, and their clients."""

import contextlib
import http.client
import re
from concurrent.futures import ThreadPoolExecutor

from ..support import PATIENCE, until
from .driver import require_packages

CLIENTS = 8
UVICORN = "uvicorn --host 127.0.0.1 --port 0 --no-access-log --timeout-worker-healthcheck 100"
GUNICORN = "gunicorn --bind 127.0.0.1:0 --no-control-socket"


class Server:
    def __init__(self, driver, command):
        require_packages(command.split()[0])
        self.program = driver.start(command)
        self._connections = []
        self._port = int(until(self._address)[1])
        until(self._answers)

    def _address(self):
        assert self.program.process.poll() is None, self.program.log()
        return re.search(r"http://127\.0\.0\.1:(\d+)\s", self.program.log())

    def _answers(self):
        with contextlib.suppress(ConnectionRefusedError):
            return self.get("/no-such-page") == 404

    def send(self, path):
        """Send a request on a new connection, and return that."""
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=PATIENCE)
        self._connections.append(connection)
        connection.request("GET", path)
        return connection

    def get(self, path):
        return status_of(self.send(path))

    def close(self):
        for connection in self._connections:
            connection.close()


def status_of(connection):
    """Read the whole response, and close the connection."""
    with contextlib.closing(connection), connection.getresponse() as response:
        response.read()
        return response.status


class Route:
    """A host for the driver's checks: each request for the path is one update."""

    def __init__(self, server, path):
        self.server = server
        self.path = path

    def add(self, count):
        with ThreadPoolExecutor(CLIENTS) as clients:
            statuses = list(clients.map(self.server.get, [self.path] * count))
        assert statuses == [200] * count

    def begin_one(self):
        self.server.send(self.path)


def leave_in_mid_stream(driver, server, path):
    """Read one line of a stream that owns the mutex, and hang up."""
    with contextlib.closing(server.send(path)) as connection, connection.getresponse() as response:
        assert response.readline().startswith(b"working")
        assert driver.mutex.locked()
