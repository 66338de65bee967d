import sys

import pytest

from ..support.tools import missing

LOCAL = pytest.mark.backends({"linux": "linux", "win32": "windows"}.get(sys.platform, "portable"))


@pytest.fixture
def path(backend, tmp_path):
    return str(tmp_path / "data.lock")


@pytest.fixture
def real():
    try:
        import filelock
    except ImportError:
        missing("filelock")
    return filelock
