"""examples/server.py under uvicorn with 4 workers: 16 clients on loopback add to counters."""

import asyncio
import contextlib
import itertools
import os
import random
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter as now
from types import SimpleNamespace

from ..support import ROOT, until
from .locks import OURS

PEER = "AsyncFileLock"
KINDS = [OURS, PEER]
NO_LOCK = "no lock"
WORKERS, CLIENTS, SECONDS = 4, 16, 2


def app():
    """The example, in a worker. For a peer, only the source of its locks is replaced."""
    import server

    if os.environ["BENCHMARK_LOCK"] == PEER:
        import filelock

        # One lock for each request: tasks that share an AsyncFileLock don't exclude each other.
        server.counters = SimpleNamespace(
            hold=lambda key, timeout: filelock.AsyncFileLock(server.FOLDER / f"{key}.lock", timeout)
        )
        server.MutexTimeoutError = filelock.Timeout
    elif os.environ["BENCHMARK_LOCK"] == NO_LOCK:
        server.counters = SimpleNamespace(hold=lambda key, timeout: contextlib.nullcontext())
    server.app.get("/health")(lambda: os.getpid())
    return server.app


async def _request(connection, line):
    reader, writer = connection
    writer.write(f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n".encode())
    head = await reader.readuntil(b"\r\n\r\n")
    length = int(head.lower().split(b"content-length:")[1].split()[0])
    return int(head.split()[1]), await reader.readexactly(length)


async def _connect_evenly(port):
    by_worker = {}
    async with asyncio.timeout(60):
        while sum(map(len, by_worker.values())) < CLIENTS:
            connection = await asyncio.open_connection("127.0.0.1", port)
            own = by_worker.setdefault((await _request(connection, "GET /health"))[1], [])
            if len(own) < CLIENTS // WORKERS:
                own.append(connection)
            else:
                connection[1].close()
                await asyncio.sleep(0.01)
    return list(itertools.chain(*by_worker.values()))


async def _load(port, keys):
    """With many keys, no two clients share one, so that the app is right even with no lock."""

    async def client(number, connection):
        own, dice = range(number % keys, keys, CLIENTS), random.Random(number)
        while (sent := now()) < start + SECONDS:
            status, _ = await _request(connection, f"POST /counters/key{dice.choice(own)}")
            delays.append(now() - sent)
            statuses.append(status)
        connection[1].close()

    connections, delays, statuses = await _connect_evenly(port), [], []
    start = now()
    await asyncio.gather(*itertools.starmap(client, enumerate(connections)))
    return statuses.count(200), now() - start, sorted(delays)


def _run(kind, path, keys=2):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", f"{__name__}:app", "--factory", f"--port={port}"]
    command += [f"--workers={WORKERS}", "--log-level=error", "--timeout-keep-alive=60"]
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        env = os.environ | {"BENCHMARK_LOCK": kind, "COUNTERS_DIR": folder}
        with subprocess.Popen([*command, "--app-dir=examples"], cwd=ROOT, env=env) as server:
            try:
                until(lambda: _is_listening(port))
                served, seconds, delays = asyncio.run(_load(port, keys))
            finally:
                server.terminate()
        counted = sum(int(file.read_text()) for file in Path(folder).glob("*.total"))
    assert counted == served, f"{kind} lost updates"
    return served / seconds, delays[len(delays) * 99 // 100]


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def throughput(kind, path):
    return _run(kind, path)[0]


def throughput_on_many_keys(kind, path):
    return _run(kind, path, 1000)[0]


def p99(kind, path):
    return _run(kind, path)[1]
