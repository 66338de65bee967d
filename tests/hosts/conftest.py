import shutil
import sys
from pathlib import Path

import pytest

from .driver import Driver
from .web import Server

collect_ignore_glob = ["test_*.py"] if sys.platform == "win32" else []


@pytest.fixture
def driver(directory, tmp_path, monkeypatch):
    """A `Driver`, with copies of the apps in the working directory."""
    for app in Path(__file__).with_name("apps").glob("[!_]*.py"):
        shutil.copy(app, tmp_path)
    monkeypatch.chdir(tmp_path)
    driver = Driver()
    yield driver
    driver.close()


@pytest.fixture
def serve(driver):
    """Starts a web server from its command line."""
    servers = []

    def serve(command):
        servers.append(Server(driver, command))
        return servers[-1]

    yield serve
    for server in servers:
        server.close()
