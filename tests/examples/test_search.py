"""The search server, unchanged, under uvicorn on loopback."""

import contextlib
import http.client
import json
import os
import socket
import subprocess
import sys
import threading

import pytest

from ..support import PATIENCE, ROOT, Background, until

pytestmark = pytest.mark.backends("linux" if sys.platform == "linux" else "portable")

NAMES = [f"{number:02}.txt" for number in range(30)]


@pytest.fixture
def servers(backend, tmp_path):
    """Two processes with a port each, so that a test can choose who reads and who writes."""
    for name in NAMES:
        (tmp_path / name).write_text(f"apples and number{name[:2]}")
    with contextlib.ExitStack() as stack:
        ports = []
        for _ in range(2):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            command = f"-m uvicorn search:app --log-level error --fd {listener.fileno()}".split()
            process = subprocess.Popen(
                [sys.executable, *command, "--app-dir", ROOT / "examples"],
                env={**os.environ, "DOCUMENTS_DIR": str(tmp_path)},
                pass_fds=[listener.fileno()],
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            ports.append(listener.getsockname()[1])
        yield ports


def ask(port, method="GET", path="/search/apples"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        assert response.status == 200
        return json.load(response)


def test_readers_see_whole_indexes_through_rebuilds_and_a_kill(servers, tmp_path, peer):
    reading, writing = servers
    stop, answers = threading.Event(), []

    def search():
        while not stop.is_set():
            answers.append(ask(reading))

    ask(writing, "POST", "/rebuild")
    readers = [Background(search) for _ in range(3)]
    try:
        for _ in range(10):
            until(lambda before=len(answers): len(answers) > before)  # noqa: B008
            ask(writing, "POST", "/rebuild")
        index = (tmp_path / "index").resolve()
        writer = peer(f"NamedRWLock({index.as_posix()!r}).write().__enter__()")
        (index / "apples").unlink()
        writer.kill()
        assert ask(writing) == NAMES
    finally:
        stop.set()
    for reader in readers:
        reader.result()
    assert all(answer == NAMES for answer in answers)
