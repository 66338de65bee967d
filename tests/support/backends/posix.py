import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from . import Backend

IDS = {"linux": ["linux", "portable"], "win32": []}.get(sys.platform, ["portable"])


@pytest.fixture
def directory(monkeypatch):
    """An empty stand-in for the machine's default directory, in TEST_DIRECTORY if that is set."""
    default = "/dev/shm" if sys.platform == "linux" else None
    path = tempfile.mkdtemp(prefix="nm-", dir=os.environ.get("TEST_DIRECTORY", default))
    os.chmod(path, 0o1777)
    monkeypatch.setenv("NAMEDMUTEX_DIR", path)
    yield Path(path)
    shutil.rmtree(path)


@pytest.fixture
def linux_backend(directory, monkeypatch):
    monkeypatch.delenv("NAMEDMUTEX_PORTABLE", raising=False)
    return Backend("linux")


@pytest.fixture
def portable_backend(directory, monkeypatch):
    monkeypatch.setenv("NAMEDMUTEX_PORTABLE", "1")
    return Backend("portable", lacks={"lease": "the portable path has no kernel lease"})
